"""What the models take from a study's extras: parts of results, known errors, and blocks."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary

import numpy as np

from botorch_qhsri._loop.state import Snapshot
from botorch_qhsri._problem.parameters import is_number
from botorch_qhsri._problem.stated.problem import stored_problem

if TYPE_CHECKING:
    from botorch_qhsri._campaign.ledger import Ledger

# Of each ledger, a revision and the offsets of its runs then.
_OFFSETS: "WeakKeyDictionary[Ledger, tuple[int, np.ndarray]]" = WeakKeyDictionary()


def with_measurements(state: Snapshot, ledger: "Ledger") -> Snapshot:
    """`state`, with the `Yvar` and `partial` of the ledger's extras, less its blocks' offsets."""
    study = ledger.statement.get("study")
    if not ledger.extras or study is None or "observed" in study:
        return state
    problem, rows, extras = stored_problem(study), ledger.rows, ledger.extras
    errors = [problem.errors[name] if problem.noisy else [] for name in problem.columns]
    ids = rows["id"][~rows["failed"]].tolist()
    if any(name in ledger.extra_names for names in errors for name in names):
        state = replace(state, Yvar=_numbers(errors, (extras.get(id, {}) for id in ids)) ** 2)
    others = [id for id in (*rows["id"][rows["failed"]].tolist(), *ledger.waiting) if id in extras]
    Y = _numbers([[name] for name in problem.columns], map(extras.__getitem__, others))
    has_some = ~np.isnan(Y).all(1)
    others, Y = list(itertools.compress(others, has_some)), Y[has_some]
    X = np.array(list(map(ledger.design_of, others))).reshape(-1, ledger.shape[0])
    if problem.block in ledger.extra_names and ids:
        if _OFFSETS.get(ledger, (None,))[0] != ledger.revision:
            from botorch_qhsri._campaign.offsets import block_offsets  # which imports torch

            labels = [_label(extras.get(id, {}).get(problem.block, "")) for id in (*ids, *others)]
            blocks = np.unique(labels, return_inverse=True)[1]
            runs = np.vstack([state.X, X]), np.vstack([state.Y, Y])
            offsets = block_offsets(*runs, blocks, problem.space.keywords())
            _OFFSETS[ledger] = ledger.revision, offsets[blocks]
        whole, rest = np.split(_OFFSETS[ledger][1], [len(ids)])
        state, Y = replace(state, Y=state.Y - whole), Y - rest
    if others:
        state = replace(
            state, partial=(X, Y, _numbers(errors, map(extras.__getitem__, others)) ** 2)
        )
    return state


def _label(block: Any) -> str:
    """Equal for 3, 3.0 and "3", as different sheets may give them."""
    return str(int(block) if is_number(block) and not block % 1 else block).strip().casefold()


def _numbers(names: Sequence[Sequence[str]], extras: Iterable[Mapping[str, Any]]) -> np.ndarray:
    """`n x m`: in each of `n` extras, the first number under each of `m` lists of names, or NaN."""
    rows = [
        [next((each[name] for name in own if is_number(each.get(name))), np.nan) for own in names]
        for each in extras
    ]
    return np.array(rows, dtype=float).reshape(len(rows), len(names))
