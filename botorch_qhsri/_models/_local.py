"""A GP that predicts each point from its nearest designs."""

from collections.abc import Iterable
from typing import Any, Self

import numpy as np
import torch
from botorch.models.model import Model
from scipy.spatial import KDTree
from torch import Tensor, nn

from botorch_qhsri._checks import as_count, as_flag
from botorch_qhsri._models._base import Prediction, SummaryGP
from botorch_qhsri._models._data import Runs, read_runs, to_unit_cube
from botorch_qhsri._models._estimate import Estimate, estimate_outputs
from botorch_qhsri._models._kernel import squared_distance
from botorch_qhsri._models._likelihood import JITTER

NUM_NEIGHBORS = 32
_CPU_ELEMENTS, _GPU_ELEMENTS = 2**18, 2**25  # in the largest tensor of one chunk
_MAX_TREE_DIMENSION = 12
_MIN_TREE_QUERIES = 256


class _LocalOutput(nn.Module):
    """One output's designs on the unit cube. All of its arithmetic is in float64."""

    U: Tensor
    residual: Tensor
    variance: Tensor
    searched: Tensor

    def __init__(self, runs: Runs, estimate: Estimate, num_neighbors: int) -> None:
        super().__init__()
        self.prior, self.offset, self.scale = estimate.prior, estimate.offset, estimate.scale
        self.k = min(num_neighbors, len(estimate.design))
        U = to_unit_cube(runs.designs[estimate.design], runs.bounds)
        # On a grid many designs are equally near. A fixed nudge makes every search agree.
        nudge = np.random.default_rng(0).uniform(-1e-7, 1e-7, U.shape)
        nudge[:, list(self.prior.cat_dims)] = 0
        self.register_buffer("U", U)
        self.register_buffer("searched", U + U.new_tensor(nudge))
        self.register_buffer("residual", estimate.y - self.prior.mean)
        self.register_buffer("variance", estimate.y_variance)

    def neighbors(self, U: Tensor) -> Tensor:
        """Indices (`N x k`) of the designs most correlated with each of `N x d` points."""
        U, designs, cat_dims = U.detach(), self.searched.double(), self.prior.cat_dims
        lengthscale = self.prior.lengthscale_like(U)
        suits_tree = U.is_cpu and not cat_dims and U.shape[1] <= _MAX_TREE_DIMENSION
        if suits_tree and len(U) >= _MIN_TREE_QUERIES:
            tree = KDTree((designs / lengthscale).numpy(), leafsize=32, balanced_tree=False)
            points = (U / lengthscale).nan_to_num(0.0, 0.0, 0.0).numpy()
            found = tree.query(points, self.k, workers=torch.get_num_threads())[1]
            return torch.from_numpy(found).reshape(len(U), self.k)
        nearest = [
            squared_distance(chunk, designs, lengthscale, cat_dims).topk(self.k, largest=False)[1]
            for chunk in U.split(max(64, _rows_per_chunk(U, len(designs))))
        ]
        return torch.cat(nearest)

    def solve(self, U: Tensor, index: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Mean and variance (`N`) in the outcomes' units, and the neighbours' weights (`N x k`)."""
        near = self.U[index].double()
        covariance = self.prior.covariance(near, near)
        covariance.diagonal(dim1=-2, dim2=-1).add_(self.variance[index])
        cross = self.prior.covariance(U.unsqueeze(-2), near).mT
        factor = torch.linalg.cholesky(covariance)
        white = torch.linalg.solve_triangular(factor, cross, upper=False)
        weights = torch.linalg.solve_triangular(factor.mT, white, upper=True).squeeze(-1)
        mean = self.prior.mean + (weights * self.residual[index]).sum(-1)
        variance = self.prior.variance - white.square().sum((-2, -1))
        variance = variance.clamp_min(1e-15 * self.prior.variance)
        return self.offset + self.scale * mean, self.scale**2 * variance, weights

    def predict(self, U: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """What `solve` gives, chunk by chunk, followed by the neighbours' indices."""
        index = self.neighbors(U)
        rows = _rows_per_chunk(U, self.k * max(self.k, U.shape[1]))
        chunks = map(self.solve, U.split(rows), index.split(rows))
        mean, variance, weights = (torch.cat(parts) for parts in zip(*chunks, strict=True))
        return mean, variance, weights, index

    def error_covariance(self, U: Tensor, weights: Tensor, index: Tensor) -> Tensor:
        """The covariance (`b x q x q`) of the errors of the predictions at `b x q x d` points.

        Each error is a linear combination of the function at a point and of its neighbours'
        observations. So the result is positive semi-definite, with `solve`'s variances on its
        diagonal, however the neighbourhoods overlap.
        """
        b, q, terms = *U.shape[:2], self.k + 1
        points = torch.cat([U.unsqueeze(-2), self.U[index].double()], -2).flatten(1, 2)
        signed = nn.functional.pad(-weights, (1, 0), value=1.0)
        noise = nn.functional.pad(self.variance[index], (1, 0)).reshape(b, 1, -1)
        label = nn.functional.pad(index, (1, 0), value=-1).reshape(b, -1)
        rows, strips = _rows_per_chunk(U, b * q * terms**2), []
        for start in range(0, q, rows):
            part = slice(start * terms, (start + rows) * terms)
            joint = self.prior.covariance(points[:, part], points)
            joint = joint + noise * (label[:, part, None] == label[:, None])
            left = signed[:, start : start + rows].unsqueeze(-2)
            strip = left @ joint.reshape(b, -1, terms, q * terms)
            strips.append((strip.reshape(b, -1, q, terms) * signed.unsqueeze(1)).sum(-1))
        covariance = torch.cat(strips, 1)
        return self.scale**2 * (covariance + covariance.mT) / 2


def _rows_per_chunk(like: Tensor, elements_per_row: int) -> int:
    return max(1, (_CPU_ELEMENTS if like.is_cpu else _GPU_ELEMENTS) // max(1, elements_per_row))


class LocalGP(SummaryGP):
    """A GP for very many designs, which predicts each point from the nearest few.

    Runs are reduced and their noise is learnt as in `ReplicatedGP`. All points share one set of
    hyperparameters, and nearness is measured in its lengthscales. The model is fitted on
    construction, in time and memory about proportional to the data. With as many neighbours as
    designs it is the exact GP; with fewer, predictions jump a little where the neighbours change.

    Args:
        train_X: `N x d` designs, one row for each run.
        train_Y: `N x m` outcomes, NaN where one is missing.
        train_Yvar: `N x m` known variances of the runs, NaN where the noise is to be learnt.
        bounds: `2 x d`, the scale of each variable. By default, the range of `train_X`.
        noisy: False if a design always gives the same outcome.
        num_neighbors: The designs behind each prediction, `k`. A point costs O(k³).
        kernel: As in `fit_gp`.
        cat_dims: As in `fit_gp`.
        warm_start: As in `fit_gp`.
        seed: As in `fit_gp`.

    Attributes:
        designs: The `n x d` distinct designs, in order of first appearance.
        counts: The `n` numbers of runs that gave at least one outcome.

    Example:
        >>> X = torch.linspace(0, 3, 100, dtype=torch.float64).unsqueeze(-1)
        >>> model = LocalGP(X, X.square(), noisy=False, num_neighbors=20)
        >>> mean, variance = model.marginal_moments(X.new_tensor([[1.5]]))
        >>> round(mean.item(), 2)
        2.25
    """

    def __init__(
        self,
        train_X: Tensor,
        train_Y: Tensor,
        train_Yvar: Tensor | None = None,
        *,
        bounds: Any = None,
        noisy: bool = True,
        num_neighbors: int = NUM_NEIGHBORS,
        kernel: str = "auto",
        cat_dims: Iterable[int] | None = None,
        warm_start: Model | None = None,
        seed: int | None = None,
    ) -> None:
        noisy, k = as_flag("noisy", noisy), as_count("num_neighbors", num_neighbors)
        runs = read_runs(train_X, train_Y, train_Yvar, bounds, cat_dims, prefix="train_")
        jitter = JITTER[torch.float64]
        self._assemble(runs, estimate_outputs(runs, noisy, kernel, warm_start, seed, jitter), k)

    def _assemble(self, runs: Runs, estimates: list[Estimate], num_neighbors: int) -> Self:
        latent = [_LocalOutput(runs, estimate, num_neighbors) for estimate in estimates]
        super().__init__(runs, estimates, latent)
        self.num_neighbors = num_neighbors
        return self

    @property
    def prior_variance(self) -> Tensor:
        """The `m` variances far from all designs, in the outcomes' units."""
        pairs = zip(self._fitted_priors, self._scales, strict=True)
        return self.designs.new_tensor([prior.variance * scale**2 for prior, scale in pairs])

    def marginal_moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The noise-free mean and variance, each `N x m`, at `N x d` points. Differentiable."""
        posterior = self.posterior(X)
        return posterior.mean, posterior.variance

    def _predict(self, output: int, X: Tensor) -> Prediction:
        local: Any = self._latent[output]
        q, d = X.shape[-2:]
        U = to_unit_cube(X, self.bounds).reshape(-1, d)
        mean, variance, weights, index = local.predict(U)

        def covariance() -> Tensor:
            if q == 1:
                return variance.reshape(*X.shape[:-1], 1).to(X)
            parts = (part.unflatten(0, (-1, q)) for part in (U, weights, index))
            return local.error_covariance(*parts).reshape(*X.shape[:-1], q).to(X)

        return mean.reshape(X.shape[:-1]).to(X), variance.reshape(X.shape[:-1]).to(X), covariance
