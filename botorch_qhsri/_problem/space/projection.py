"""Moving many points onto the constraints at once."""

import torch
from torch import Tensor

from botorch_qhsri._problem.space.linear import Linear
from botorch_qhsri._problem.space.nonlinear import Nonlinear

_STEPS = 12
_CHUNK = 2**22  # Jacobian entries held at once


class Projection:
    """Least-norm Newton steps in the unit cube.

    A constraint that was broken, or a bound that was reached, stays active. That is the exact
    projection for one linear constraint, a simplex included, and a near one otherwise. A row
    may come back infeasible, so callers check.
    """

    def __init__(
        self, lower: Tensor, upper: Tensor, linear: Linear | None, nonlinear: Nonlinear | None
    ) -> None:
        self.lower, self.upper, self.width = lower, upper, upper - lower
        self.linear, self.nonlinear = linear, nonlinear
        self.count = (len(linear.b) if linear else 0) + (
            len(nonlinear.functions) if nonlinear else 0
        )

    def __call__(self, X: Tensor, movable: Tensor) -> Tensor:
        """Project `X` (`n x d`, within the bounds), changing the `movable` (`d`) columns only."""
        if len(X) == 0:
            return X
        rows = _CHUNK // (self.count * max(X.shape[1], self.count)) + 1
        return torch.cat([self._project(part, movable) for part in X.split(rows)])

    def _project(self, X: Tensor, movable: Tensor) -> Tensor:
        result = X.clone()
        rows = torch.arange(len(X), device=X.device)
        free = movable.expand_as(X)
        active = X.new_zeros(len(X), self.count, dtype=torch.bool)
        ridge = 1e-14 * torch.eye(self.count, dtype=X.dtype, device=X.device)
        for _ in range(_STEPS):
            shortfall, broken, held, J = self._linearise(X)
            todo = (broken.any(-1) & ((J != 0).any(-2) & free).any(-1)).nonzero()[:, 0]
            if len(todo) == 0:
                break
            active = (active | broken | held)[todo]
            X, rows, free, J = X[todo], rows[todo], free[todo], J[todo] * self.width
            norm = J.norm(dim=-1).clamp_min(1e-150)
            J = J / norm[..., None] * (active[..., None] & free[:, None])
            target = (shortfall[todo] / norm).clamp(-1e3, 1e3) * active
            multipliers = torch.linalg.solve_ex(J @ J.mT + ridge, target).result
            moved = X + (multipliers[..., None] * J).sum(-2).nan_to_num(0, 0, 0) * self.width
            X = moved.clamp(self.lower, self.upper)
            free = free & (moved == X)
            result[rows] = X
        return result

    def _linearise(self, X: Tensor) -> list[Tensor]:
        """Shortfall, is-broken and is-equality (each `n x k`), and the Jacobian (`n x k x d`)."""
        parts = []
        if linear := self.linear:
            # Inequalities are met with a margin, so that they survive rounding to the dtype.
            shortfall = linear.b + linear.rounding * ~linear.is_equality - X @ linear.A.T
            miss = torch.where(linear.is_equality, 16 * shortfall.abs(), shortfall)
            held = linear.is_equality.expand_as(miss)
            parts.append((shortfall, miss > linear.rounding, held, linear.A.expand(len(X), -1, -1)))
        if self.nonlinear:
            values, J = self.nonlinear.linearise(X)
            inset = max(1e-6, 16 * torch.finfo(self.nonlinear.dtype).eps)
            shortfall = inset * (J * self.width).norm(dim=-1) - values
            parts.append((shortfall, values < 0, torch.zeros_like(values < 0), J))
        return [torch.cat(pieces, 1) for pieces in zip(*parts, strict=True)]
