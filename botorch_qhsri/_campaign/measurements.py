"""What the models take from a study's extras: outcomes that came without the others, and errors."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from botorch_qhsri._loop.state import Snapshot
from botorch_qhsri._problem.parameters import is_number
from botorch_qhsri._problem.stated.problem import stored_problem

if TYPE_CHECKING:
    from botorch_qhsri._campaign.ledger import Ledger


def with_measurements(state: Snapshot, ledger: "Ledger") -> Snapshot:
    """`state`, with the `Yvar` and `partial` that the ledger's extras give."""
    study = ledger.statement.get("study")
    if not ledger.extras or study is None or "observed" in study:
        return state
    problem, rows, extras = stored_problem(study), ledger.rows, ledger.extras
    errors = [problem.errors[name] if problem.noisy else [] for name in problem.columns]
    if any(name in ledger.extra_names for names in errors for name in names):
        whole = (extras.get(id, {}) for id in rows["id"][~rows["failed"]].tolist())
        state = replace(state, Yvar=_numbers(errors, whole) ** 2)
    ids = [id for id in (*rows["id"][rows["failed"]].tolist(), *ledger.waiting) if id in extras]
    Y = _numbers([[name] for name in problem.columns], map(extras.__getitem__, ids))
    if (has_some := ~np.isnan(Y).all(1)).any():
        ids = np.array(ids)[has_some].tolist()
        X = np.array(list(map(ledger.design_of, ids)))
        Yvar = _numbers(errors, map(extras.__getitem__, ids)) ** 2
        state = replace(state, partial=(X, Y[has_some], Yvar))
    return state


def _numbers(names: Sequence[Sequence[str]], extras: Iterable[Mapping[str, Any]]) -> np.ndarray:
    """`n x m`: in each of `n` extras, the first number under each of `m` lists of names, or NaN."""
    rows = [
        [next((each[name] for name in own if is_number(each.get(name))), np.nan) for own in names]
        for each in extras
    ]
    return np.array(rows, dtype=float).reshape(len(rows), len(names))
