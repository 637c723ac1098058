"""The arguments of `Optimizer.tell`, checked."""

from typing import Any

import numpy as np

from botorch_qhsri._campaign.evaluation import as_numbers, judged
from botorch_qhsri._campaign.ledger import Outcome
from botorch_qhsri._checks import show
from botorch_qhsri._problem.domain import Domain
from botorch_qhsri._problem.objectives import Objectives


def read_results(
    X: Any, Y: Any, domain: Domain, objectives: Objectives
) -> tuple[np.ndarray, list[Outcome]]:
    """The arguments of `tell` as `n x d` designs and `n` outcomes."""
    d, m = domain.d, objectives.num_outputs
    designs = _numbers("X", X)
    if designs.ndim <= 1 and (designs.size in (0, d) or d == 1):
        designs = designs.reshape(-1, d)
    designs = domain.read("X", designs).double().cpu().numpy()
    n = len(designs)
    if isinstance(Y, list | tuple) and m > 1 and any(_numbers("Y", row).ndim for row in Y):
        Y = [[None] * m if _is_missing(row) else row for row in Y]
        rows = [_numbers("Y", row) for row in Y] if objectives.observations is not None else []
        if len(rows) == n and any(row.shape == (m,) for row in rows):  # a series may end early
            return designs, [
                judged(row.tolist(), domain.bounds.dtype)
                if row.shape == (m,)
                else f"The run has {row.size} outputs, but {m} are expected."
                for row in rows
            ]
    values = _numbers("Y", Y)
    if n == 1 and values.size == 1 and np.isnan(values).all():
        values = np.full((1, m), np.nan)
    if values.ndim <= 1 and values.size == n * m and min(n, m) <= 1:
        values = values.reshape(n, m)
    if values.shape != (n, m):
        raise ValueError(
            f"Y must have shape {n} x {m}: a row for each row of X, and of columns "
            f"{objectives.describe_outputs()}. It has shape {values.shape}."
        )
    return designs, [judged(row, domain.bounds.dtype) for row in values.tolist()]


def _is_missing(row: Any) -> bool:
    return row is None or (isinstance(row, float) and np.isnan(row))


def _numbers(name: str, value: Any) -> np.ndarray:
    try:
        return as_numbers(value)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be an array of numbers, got {show(value)}.") from error
