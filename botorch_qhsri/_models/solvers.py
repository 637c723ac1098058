"""The two ways in which a `SummaryGP` turns an output's estimate into predictions."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from botorch.models import SingleTaskGP
from linear_operator.operators import LinearOperator
from torch import Tensor

from botorch_qhsri._models.data import Runs, to_unit_cube
from botorch_qhsri._models.estimate import Estimate
from botorch_qhsri._models.kriging import LocalKriging
from botorch_qhsri._models.likelihood import JITTER
from botorch_qhsri._models.stock import exact_jitter, single_task_gp

# One output at `... x q` points: mean, variance, and a function that builds the covariance.
Prediction = tuple[Tensor, Tensor, Callable[[], Tensor | LinearOperator]]


class ExactSolver:
    """From all the designs, in their own dtype."""

    jitter = staticmethod(exact_jitter)

    def solve(self, runs: Runs, estimate: Estimate) -> SingleTaskGP:
        return single_task_gp(runs, estimate, fixed_noise=True)

    def predict(self, gp: Any, X: Tensor, bounds: Tensor, scale: float) -> Prediction:
        if X.dtype != bounds.dtype:
            raise TypeError(f"X has dtype {X.dtype}, but the model has {bounds.dtype}.")
        normal = gp.posterior(X).distribution
        covariance, least = normal.lazy_covariance_matrix, torch.finfo(X.dtype).eps * scale**2
        variance = covariance.diagonal(dim1=-2, dim2=-1).clamp_min(least)
        return normal.mean, variance.expand_as(normal.mean), lambda: covariance


@dataclass(frozen=True)
class LocalSolver:
    """From a trend and each point's nearest designs, in float64."""

    num_neighbors: int
    num_knots: int

    def jitter(self, runs: Runs) -> float:
        return JITTER[torch.float64]

    def solve(self, runs: Runs, estimate: Estimate) -> LocalKriging:
        return LocalKriging(runs, estimate, self.num_neighbors, self.num_knots)

    def predict(self, local: Any, X: Tensor, bounds: Tensor, scale: float) -> Prediction:
        q, d = X.shape[-2:]
        U = to_unit_cube(X, bounds).reshape(-1, d)
        mean, variance, weights, index = local.predict(U)
        mean, variance = local.offset + scale * mean, scale**2 * variance

        def covariance() -> Tensor:
            if q == 1:
                return variance.reshape(*X.shape[:-1], 1).to(X)
            parts = (part.unflatten(0, (-1, q)) for part in (U, weights, index))
            return (scale**2 * local.error_covariance(*parts)).reshape(*X.shape[:-1], q).to(X)

        return mean.reshape(X.shape[:-1]).to(X), variance.reshape(X.shape[:-1]).to(X), covariance
