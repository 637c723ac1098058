"""What a copy of an `Optimizer` holds: its arguments and its ledger, and nothing derived.

So a pickle outlives changes to the code. Version 1, of release 8259783, held the derived objects.
"""

import copy
from typing import Any

from botorch_qhsri._campaign.ledger import Ledger
from botorch_qhsri._campaign.matching import Matcher
from botorch_qhsri._loop.planner import Planner
from botorch_qhsri._loop.settings import Settings
from botorch_qhsri._problem.domain import Domain
from botorch_qhsri._problem.objectives import Objectives
from botorch_qhsri._problem.request import Request

VERSION = 2


def packed_state(attributes: dict[str, Any]) -> dict[str, Any]:
    """The state to pickle, from an optimizer's attributes."""
    state: dict[str, Any] = attributes | {"version": VERSION, "_is_running": False}
    del state["_matcher"]
    ledger, planner = state["_ledger"], state["_planner"]
    if ledger.journal is not None:
        state["_read_from"], state["_ledger"] = ledger.journal.path, copy.copy(ledger)
        state["_ledger"].journal = None
    state["_planner"] = _arguments(
        planner.domain, planner.objectives, planner.settings, planner.seed
    )
    return state


def unpacked_state(state: dict[str, Any]) -> dict[str, Any]:
    """An optimizer's attributes, from the state of this or an earlier version."""
    state = dict(state)
    if (version := state.pop("version", 1)) > VERSION:
        raise ValueError(f"This pickle has version {version}; this release reads up to {VERSION}.")
    if version == 1:
        old, ledger = state["_ledger"], Ledger(state["_ledger"].statement, state["_ledger"].seed)
        vars(ledger).update(vars(old), told=list(old.places))
        state |= {"_ledger": ledger, "_planner": _arguments(*state["_planner"])}
    (bounds, choices, request), stated, settings, seed = state["_planner"]
    domain = Domain(bounds, choices, Request(**request))
    planner = Planner(domain, Objectives(domain.bounds, *stated), Settings(**settings), seed)
    return state | {"_planner": planner, "_matcher": Matcher(domain)}


def _arguments(domain: Domain, objectives: Objectives, settings: Settings, seed: int) -> tuple:
    reference = objectives.keywords.get("ref_point")
    stated = (
        objectives.num_objectives,
        objectives.maximize,
        objectives.limits,
        objectives._transform,
        None if reference is None else reference * objectives._directions,
        getattr(objectives, "observations", None),
    )
    return (domain.bounds, domain.choices, vars(domain.request)), stated, vars(settings), seed
