"""Kriging from a point's nearest designs, on top of a low-rank trend that all designs inform.

The prior splits into a trend, spanned by the function's values at inducing points, and a remainder
of short range. The trend's coefficients are learnt from all designs, with the remainder independent
between blocks of neighbours. A point's remainder is then predicted from its nearest designs.
Neighbours alone would ignore most of what noisy runs say about a smooth function.

In many variables even that misses much. But the exact mean is linear in the outcomes: for any
weights w, it is k(x, designs) w plus the exact mean of the residuals y - (K + noise) w. So rough
weights come from an iterative solve, and only their small residuals are kriged locally. The
variance takes no credit for this, and errs on the high side.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from botorch_qhsri._core.chunks import rows_per_chunk
from botorch_qhsri._models.blocks import partition, shuffled
from botorch_qhsri._models.data import Runs, to_unit_cube
from botorch_qhsri._models.estimate import Estimate
from botorch_qhsri._models.iterative import kernel_sums, own_kernel_sums, rough_weights
from botorch_qhsri._models.kernel import DoubleModule, inverse_root
from botorch_qhsri._models.neighbors import NeighborIndex

_MAX_CENTRES = 12_288  # of the exact mean: their float32 matrix takes 0.3 GB
_MAX_PAIRS = 3 * 10**8  # of a centre and a design, each of which costs one kernel value
_LEAST_ROWS = 16


class Solution(NamedTuple):
    """Predictions at `N` points, for standardised outcomes."""

    mean: Tensor  # N
    variance: Tensor  # N
    weights: Tensor  # N x k, of the neighbours
    neighbours: Tensor  # N x k indices


class LocalKriging(DoubleModule):
    """One standardised output on the unit cube."""

    U: Tensor
    variance: Tensor
    inducing: Tensor
    whiten: Tensor
    basis: Tensor  # n x r, the trend's basis functions at the designs
    coefficients: Tensor  # their posterior mean; they are standard normal a priori
    spread: Tensor  # spread @ spread.T is their posterior covariance
    remainder: Tensor
    centres: Tensor
    weights: Tensor  # of the kernels at the centres, in the rough exact mean
    fitted: Tensor  # a cheap estimate of the mean at the designs

    def __init__(self, runs: Runs, estimate: Estimate, num_neighbors: int, num_knots: int) -> None:
        super().__init__()
        self.prior = prior = estimate.prior
        self.offset = estimate.offset
        U = to_unit_cube(runs.designs[estimate.design], runs.bounds)
        self.k = min(num_neighbors, len(U))
        self.index = NeighborIndex(U, prior)
        self.register_buffer("U", U)
        self.register_buffer("variance", estimate.y_variance)

        # If every design is a neighbour, a trend has nothing to add.
        inducing = U[shuffled(len(U), 0, U.device)[: num_knots if self.k < len(U) else 0]]
        covariance = prior.covariance(inducing, inducing)
        covariance.diagonal().add_(1e-6 * prior.variance)
        self.register_buffer("inducing", inducing)
        self.register_buffer("whiten", inverse_root(covariance))
        self.register_buffer("basis", U.new_empty(len(U), len(inducing)))
        for rows, basis in zip(U.split(4096), self.basis.split(4096), strict=True):
            basis.copy_(self._basis_at(rows))

        y, size = estimate.y - prior.mean, min(_MAX_CENTRES, _MAX_PAIRS // len(U))
        order = shuffled(len(U), 0, U.device)
        rows, others = order.tensor_split([size if len(inducing) else 0])
        weights = y[rows]
        if len(rows):
            weights = rough_weights(prior, U[rows], y[rows], self.variance[rows], self.basis[rows])
        self.register_buffer("centres", U[rows])
        self.register_buffer("weights", weights)
        rough = torch.empty_like(y)
        rough[rows] = own_kernel_sums(prior, self.centres, weights)
        rough[others] = kernel_sums(prior, U[others], self.centres, weights)
        residual = y - rough
        residual[rows] -= self.variance[rows] * weights
        self._learn_trend(residual)
        unspanned = (prior.variance - self.basis.norm(dim=-1).square()).clamp_min(0)
        noise = self.remainder * self.variance / (self.variance + unspanned)
        self.register_buffer("fitted", prior.mean + rough + residual - noise)

    def _learn_trend(self, y: Tensor) -> None:
        r = len(self.inducing)
        gram = y.new_zeros(r + 1, r + 1)
        for index in partition(self.U).split(8) if r else ():
            padding = index < 0
            factor, basis = self._factor(index, self.variance[index].masked_fill(padding, 1e30))
            both = torch.cat([basis, y[index].unsqueeze(-1)], -1)
            white = torch.linalg.solve_triangular(factor, both, upper=False).flatten(0, 1)
            gram.addmm_(white.T, white)
        precision = gram[:r, :r]
        precision.diagonal().mul_(1 + 1e-12).add_(1)
        self.register_buffer("spread", inverse_root(precision))
        self.register_buffer("coefficients", self.spread @ (self.spread.T @ gram[:r, r]))
        self.register_buffer("remainder", y - self.basis @ self.coefficients)

    def _basis_at(self, U: Tensor) -> Tensor:
        return self.prior.covariance(U, self.inducing) @ self.whiten

    def _factor(self, index: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """For sets of designs, the Cholesky factor of their noisy remainders, and their basis."""
        near, basis = self.U[index], self._rows(index)
        covariance = torch.baddbmm(self.prior.covariance(near, near), basis, basis.mT, alpha=-1)
        covariance.diagonal(dim1=-2, dim2=-1).add_(noise)
        return torch.linalg.cholesky(covariance), basis

    def _rows(self, index: Tensor) -> Tensor:
        return self.basis.index_select(0, index.flatten() % len(self.U)).unflatten(0, index.shape)

    def predict(self, U: Tensor) -> Solution:
        """Predictions at `N x d` points, chunk by chunk."""
        rows = rows_per_chunk(
            U, self.k * max(self.k, U.shape[1], len(self.inducing)) // 4, _LEAST_ROWS
        )
        chunks = map(self._solve, U.split(rows), self.index.nearest(U, self.k).split(rows))
        mean, *rest = (torch.cat(parts) for parts in zip(*chunks, strict=True))
        return Solution(mean + kernel_sums(self.prior, U, self.centres, self.weights), *rest)

    def _solve(self, U: Tensor, index: Tensor) -> Solution:
        factor, basis = self._factor(index, self.variance[index])
        own = self._basis_at(U).unsqueeze(-2)
        cross = (self.prior.covariance(U.unsqueeze(-2), self.U[index]) - own @ basis.mT).mT
        white = torch.linalg.solve_triangular(factor, cross, upper=False)
        weights = torch.linalg.solve_triangular(factor.mT, white, upper=True).mT
        exposure = (own - weights @ basis).squeeze(-2)  # to errors in the trend's coefficients
        own, weights = own.squeeze(-2), weights.squeeze(-2)
        mean = self.prior.mean + own @ self.coefficients + (weights * self.remainder[index]).sum(-1)
        variance = self.prior.variance - own.square().sum(-1) - white.square().sum((-2, -1))
        variance = variance + (exposure @ self.spread).square().sum(-1)
        return Solution(mean, variance.clamp_min(1e-15 * self.prior.variance), weights, index)

    def error_covariance(self, U: Tensor, weights: Tensor, index: Tensor) -> Tensor:
        """The covariance (`b x q x q`) of the errors of the predictions at `b x q x d` points.

        Each error is a linear combination of the function at a point and of its neighbours'
        observations. So the result is positive semi-definite, with `predict`'s variances on its
        diagonal, however the neighbourhoods overlap.
        """
        b, q, terms = *U.shape[:2], self.k + 1
        points = torch.cat([U.unsqueeze(-2), self.U[index]], -2).flatten(1, 2)
        signed = nn.functional.pad(-weights, (1, 0), value=1.0)
        noise = nn.functional.pad(self.variance[index], (1, 0)).reshape(b, 1, -1)
        label = nn.functional.pad(index, (1, 0), value=-1).reshape(b, -1)
        rows, strips = rows_per_chunk(U, b * q * terms**2 // 4), []
        for start in range(0, q, rows):
            part = slice(start * terms, (start + rows) * terms)
            joint = self.prior.covariance(points[:, part], points)
            joint = joint + noise * (label[:, part, None] == label[:, None])
            left = signed[:, start : start + rows].unsqueeze(-2)
            strip = left @ joint.reshape(b, -1, terms, q * terms)
            strips.append((strip.reshape(b, -1, q, terms) * signed.unsqueeze(1)).sum(-1))
        # The strips count the trend's coefficients at their prior covariance, not the posterior.
        exposure = self._basis_at(U) - (weights.unsqueeze(-2) @ self._rows(index)).squeeze(-2)
        uncertain = exposure @ self.spread
        covariance = torch.cat(strips, 1) - exposure @ exposure.mT + uncertain @ uncertain.mT
        return (covariance + covariance.mT) / 2
