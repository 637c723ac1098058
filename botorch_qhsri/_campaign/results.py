"""Results on their way in from `tell`, and on their way out to the user."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from botorch_qhsri._campaign.evaluation import as_numbers, judged
from botorch_qhsri._campaign.ledger import Ledger, Outcome
from botorch_qhsri._checks import as_count, show
from botorch_qhsri._core.dominance import pareto_rank
from botorch_qhsri._errors import NoResultError
from botorch_qhsri._loop.planner import Planner
from botorch_qhsri._problem.domain import Domain
from botorch_qhsri._problem.objectives import Objectives


@dataclass(frozen=True)
class History:
    """All `n` finished evaluations in order of finishing, failed ones included.

    Attributes:
        X: `n x d` designs.
        Y: `n x m` outputs, NaN where an evaluation failed.
        objectives: `n x k` objectives, in the directions of `Optimizer.maximize`.
        failed: `n` flags.
        feasible: `n` flags: it succeeded, and its outputs meet the outcome constraints.
        time: `n` moments at which the results were recorded, in float64 seconds since 1970.
        errors: `n` texts that say why an evaluation failed, or None.
    """

    X: Tensor
    Y: Tensor
    objectives: Tensor
    failed: Tensor
    feasible: Tensor
    time: Tensor
    errors: list[str | None]


class Results:
    """The half of `Optimizer` that only looks. Every tensor that it gives is a copy."""

    _ledger: Ledger
    _planner: Planner
    _missing_transform: str | None = None  # a user's class, which a journal cannot hold

    @property
    def bounds(self) -> Tensor:
        """`2 x d` lower and upper bounds."""
        return self._planner.domain.bounds.clone()

    @property
    def maximize(self) -> tuple[bool, ...]:
        """The direction of each objective."""
        return self._planner.objectives.maximize

    @property
    def outcome_constraints(self) -> dict[int, tuple[float | None, float | None]]:
        """The lower and upper limit of each constrained output."""
        return dict(self._planner.objectives.limits)

    @property
    def noisy(self) -> bool:
        """Whether two runs of one design can differ."""
        return self._planner.settings.noisy

    @property
    def X(self) -> Tensor:
        """`n x d` designs of the successful evaluations, in order of finishing."""
        return self._column("x", failed=False)

    @property
    def Y(self) -> Tensor:
        """`n x m` outputs that belong to `X`."""
        return self._column("y", failed=False)

    @property
    def X_failed(self) -> Tensor:
        """`f x d` designs of the failed evaluations. `history` has their errors."""
        return self._column("x", failed=True)

    @property
    def X_pending(self) -> Tensor:
        """`p x d` designs that were asked for and not yet told, one row for each run."""
        return self._planner.domain.tensor(self._ledger.pending_designs())

    def history(self) -> History:
        """Every finished evaluation, with its time and, if it failed, its error."""
        rows, domain, objectives = self._ledger.rows, self._planner.domain, self._planner.objectives
        Y = domain.tensor(rows["y"])
        return History(
            X=domain.tensor(rows["x"]),
            Y=Y,
            objectives=objectives.values(Y),
            failed=Y.isnan().any(-1),
            feasible=objectives.feasible(Y),
            time=torch.from_numpy(rows["time"].copy()).to(Y.device),
            errors=rows["error"].tolist(),
        )

    def predict(self, X: Any) -> tuple[Tensor, Tensor]:
        """The model's mean and variance (each `n x m`, without noise) at `X` (`n x d`)."""
        designs = self._planner.domain.read("X", X)
        self._check_has_data()
        return self._planner.predict(self._ledger.snapshot(), designs)

    def best(self, top: int = 1) -> tuple[Tensor, Tensor]:
        """The best evaluated design, or with several objectives the Pareto set.

        With `noisy=True` the values are the model's estimates, which also decide what is
        feasible: the luckiest observation would flatter its design.

        Args:
            top: how many designs to give, or with several objectives how many successive fronts.

        Returns:
            `k x d` designs and their `k x m` outputs, from best to worst in the first objective.

        Raises:
            ValueError: if no evaluation so far is feasible.
        """
        top = as_count("top", top)
        self._check_has_data()
        if self._missing_transform is not None:
            raise NoResultError(
                f"The objective comes from a {self._missing_transform}, which a journal cannot "
                "hold. Open the journal with Optimizer and that posterior_transform."
            )
        domain, objectives, state = (
            self._planner.domain,
            self._planner.objectives,
            self._ledger.snapshot(),
        )
        designs, group, runs = np.unique(state.X, axis=0, return_inverse=True, return_counts=True)
        X = domain.tensor(designs)
        if self.noisy:
            Y, _ = self._planner.predict(state, X)
        else:
            means = np.zeros((len(designs), objectives.num_outputs))
            np.add.at(means, group.ravel(), state.Y)
            Y = domain.tensor(means / runs[:, None])
        allowed = objectives.feasible(Y) & domain.space.contains(X)
        if not allowed.any():
            raise NoResultError(
                f"None of the {len(X)} evaluated designs meets the bounds and constraints."
            )
        X, Y = X[allowed], Y[allowed]
        gains = objectives.gains(Y)
        order = gains[:, 0].argsort(descending=True, stable=True)
        chosen = order[:top] if gains.shape[1] == 1 else order[pareto_rank(gains)[order] < top]
        return X[chosen], Y[chosen]

    def _column(self, name: str, failed: bool) -> Tensor:
        rows = self._ledger.rows
        return self._planner.domain.tensor(rows[name][rows["failed"] == failed])

    def _check_has_data(self) -> None:
        if self._ledger.finished == self._ledger.failures:
            raise NoResultError("No evaluation has succeeded yet.")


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
    values = _numbers("Y", Y)
    if n == 1 and values.size == 1 and np.isnan(values).all():
        values = np.full((1, m), np.nan)
    if values.ndim <= 1 and values.size == n * m and min(n, m) <= 1:
        values = values.reshape(n, m)
    if values.shape != (n, m):
        raise ValueError(
            f"Y must have shape {n} x {m}: a row for each row of X, and a column for each "
            f"objective and outcome constraint. It has shape {values.shape}."
        )
    return designs, [judged(row, domain.bounds.dtype) for row in values.tolist()]


def _is_missing(row: Any) -> bool:
    return row is None or (isinstance(row, float) and np.isnan(row))


def _numbers(name: str, value: Any) -> np.ndarray:
    try:
        return as_numbers(value)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be an array of numbers, got {show(value)}.") from error
