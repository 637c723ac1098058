"""A journal's header: the problem that its evaluations belong to."""

import hashlib
from pathlib import Path
from typing import Any

import numpy as np
import torch
from botorch.acquisition.objective import ScalarizedPosteriorTransform

from botorch_qhsri._campaign.journal import Record
from botorch_qhsri._checks import show
from botorch_qhsri._errors import JournalError
from botorch_qhsri._problem.domain import Domain
from botorch_qhsri._problem.stated.problem import stored_problem

_DTYPES = {"float32": torch.float32, "float64": torch.float64}
_LEVELS = ("discrete_dims", "cat_dims")
_OBSERVED = ("observed", "observed_sd")
_MOST_LISTED = 16  # evenly spaced levels; more are stored as a range


def describe_domain(domain: Domain) -> Record:
    given = domain.request.constraints
    linear = {
        name: [[_listed(i), _listed(c), float(rhs)] for i, c, rhs in given[name] or ()]
        for name in ("inequality_constraints", "equality_constraints")
    }
    by_column = {
        name: sorted(
            [int(column) % domain.d, sorted(_listed(values))]
            for column, values in (given[name] or {}).items()
        )
        for name in ("fixed_features", "discrete_dims", "cat_dims")
    }
    digest = None
    if domain.choices is not None:
        rows = domain.choices.double().cpu().numpy().astype("<f8")
        digest = hashlib.sha256(rows.tobytes()).hexdigest()
    return _compact(
        {
            "bounds": domain.bounds.tolist(),
            "dtype": str(domain.bounds.dtype).removeprefix("torch."),
            **linear,
            **by_column,
            "nonlinear_inequality_constraints": len(
                given["nonlinear_inequality_constraints"] or ()
            ),
            "post_processing_func": given["post_processing_func"] is not None,
            "choices": digest,
        }
    )


def is_wider(path: Path, statement: Record, problem: Record, widen: bool) -> bool:
    """Whether `problem` widens the journal's, which `widen` allows, or has other observed values.

    Other differences raise.
    """
    if "study" in statement:
        raise JournalError(
            f"Journal {path} belongs to a study. Continue it with Campaign or the study file, "
            "or look at it with Optimizer.read."
        )
    try:
        stored = _compact(statement["problem"])
        problem = dict.fromkeys(_OBSERVED) | problem
        changed = [
            name
            for name, value in problem.items()
            if stored.get(name) != value and not (name == "name" and value is None)
        ]
        wider = [name for name in changed if _widens(name, stored.get(name), problem[name])]
        before, now = ([*map(len, each.get("observed") or ())] for each in (stored, problem))
    except (KeyError, TypeError, ValueError) as error:
        raise incomplete(path, error) from error
    lasting = [name for name in changed if name not in _OBSERVED or before != now]
    if refused := [name for name in lasting if not (widen and name in wider)]:
        differences = [
            f"{name} is {_shown(stored.get(name))} there and {_shown(problem[name])} here"
            for name in refused
        ]
        hint = (
            " To keep everything and widen it, pass widen=True (--widen)."
            if wider == lasting
            else ""
        )
        raise JournalError(
            f"Journal {path} belongs to another problem: {'; '.join(differences)}. It was left "
            f"untouched. Repeat the original settings, or name a new journal.{hint}"
        )
    return bool(changed)


def stored_arguments(statement: Record) -> dict[str, Any]:
    """The arguments of `Optimizer` that a journal holds; callables and choices are not stored."""
    if "study" in statement:
        return stored_problem(statement["study"]).keywords()
    return _arguments(statement["problem"])


def incomplete(path: Path, error: Exception) -> JournalError:
    """The error for a problem that cannot be read."""
    return JournalError(
        f"Journal {path} is damaged at line 1, or where it restates its problem: {error!r}. It "
        "was left untouched. Restore it from a copy."
    )


def _widens(name: str, old: Any, new: Any) -> bool:
    if name == "bounds":
        old, new = np.array(old), np.array(new)
        return old.shape == new.shape and (new[0] <= old[0]).all() and (new[1] >= old[1]).all()
    if name not in _LEVELS or dict(old).keys() != dict(new).keys():
        return False
    for before, after in zip(_levels(old).values(), _levels(new).values(), strict=True):
        slack = 1e-12 * np.abs(after).max()
        above = np.searchsorted(after, before - slack).clip(max=len(after) - 1)
        if (np.abs(after[above] - before) > slack).any():
            return False
    return True


def _compact(problem: Record) -> Record:
    """`problem` with its long, evenly spaced lists of levels as ranges."""

    def short(values: Any) -> Any:
        if not isinstance(values, list) or len(values) <= _MOST_LISTED:
            return values
        even = np.linspace(values[0], values[-1], len(values))
        kind = np.dtype(problem["dtype"])
        # A step of 0.1 comes out a little differently each way, which in float64 matters nowhere.
        slack = 4 * np.spacing(np.abs(even).max()) if kind == np.float64 else 0
        if np.abs(even.astype(kind) - np.array(values, kind)).max() > slack:
            return values
        return {"first": values[0], "last": values[-1], "count": len(values)}

    return problem | {name: [[j, short(v)] for j, v in problem[name]] for name in _LEVELS}


def _levels(stored: list) -> dict[int, np.ndarray]:
    return {
        j: np.linspace(v["first"], v["last"], v["count"]) if isinstance(v, dict) else np.array(v)
        for j, v in stored
    }


def _arguments(problem: Record) -> dict[str, Any]:
    bounds = torch.tensor(problem["bounds"], dtype=_DTYPES[problem["dtype"]], device="cpu")
    limits = {output: (lower, upper) for output, lower, upper in problem["outcome_constraints"]}
    merged = sum(map(len, problem.get("observed", [[0]]))) - 1  # outputs that share the misfit
    arguments = {
        **{name: problem[name] for name in _OBSERVED if name in problem},
        "bounds": bounds,
        "num_objectives": problem["num_outputs"] - len(limits) - merged,
        "noisy": problem["noisy"],
        "maximize": problem["maximize"],
        "name": problem["name"],
        "outcome_constraints": limits,
        "fixed_features": {column: value for column, (value,) in problem["fixed_features"]},
        "discrete_dims": _levels(problem["discrete_dims"]) or None,
        "cat_dims": _levels(problem["cat_dims"]) or None,
        "inequality_constraints": problem["inequality_constraints"],
        "equality_constraints": problem["equality_constraints"],
    }
    transform = problem["posterior_transform"]
    if isinstance(transform, dict):
        weights = bounds.new_tensor(transform["weights"])
        arguments["num_objectives"] = 1
        arguments["posterior_transform"] = ScalarizedPosteriorTransform(
            weights, transform["offset"]
        )
    elif transform is not None:  # the user's own class: its inputs stand in as objectives
        arguments["maximize"] = True
    return arguments


def _listed(values: Any) -> list[Any]:
    return np.ravel(values.tolist() if isinstance(values, torch.Tensor) else values).tolist()


def _shown(value: Any) -> str:
    text = repr(value)
    return text if len(text) <= 400 else show(value)
