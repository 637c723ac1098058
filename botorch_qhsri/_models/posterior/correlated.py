"""Conditioning a posterior that is known through its marginals and their correlations."""

import copy
from abc import abstractmethod
from typing import Self

import torch
from torch import Tensor

from botorch_qhsri._models.posterior.predictor import Predictor, in_chunks, stable_cholesky


class CorrelatedOutputs(Predictor):
    """Plain moments are those before any conditioning; the seen designs are those of all of it."""

    def __init__(self, none: Tensor) -> None:
        """`none` is `0 x d`, in float64."""
        self._seen = self._seen_noise = self._factor = none
        self._latest = 0

    def moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        if len(self._seen):
            mean, variance, V = self._given_seen(X)
            return mean, variance * (1 - (V * V).sum(-1)).clamp_min(1e-12)
        return self._plain_moments(X)

    def covariance(self, X: Tensor) -> Tensor:
        n = len(self._seen)
        _, variance, R = self._joint(torch.cat([self._seen, X]))
        if n:  # factorised again, since correlations may depend on the company
            factor = stable_cholesky(R[:, :n, :n], (self._seen_noise / variance[:n]).T)
            V = torch.linalg.solve_triangular(factor, R[:, :n, n:], upper=False)
            R = R[:, n:, n:] - V.mT @ V
        deviation = variance[n:].T.sqrt()
        return R * deviation[:, :, None] * deviation[:, None]

    def condition(self, X: Tensor, runs: Tensor | None = None) -> Self:
        result = copy.copy(self)
        noise = X.new_zeros(len(X), self.num_outputs)
        if runs is not None:
            noise = self.noise(X) / runs[:, None]
        result._seen, result._latest = torch.cat([self._seen, X]), len(X)
        result._seen_noise = torch.cat([self._seen_noise, noise]) if len(self._seen) else noise
        _, variance, R = result._joint(result._seen)
        result._factor = stable_cholesky(R, (result._seen_noise / variance).T)
        return result

    def variance_drop(self, X: Tensor) -> Tensor:
        _, variance, V = self._given_seen(X)
        return variance * V[..., len(self._seen) - self._latest :].square().sum(-1)

    @abstractmethod
    def _plain_moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Mean and variance, each `n x m`."""

    @abstractmethod
    def _joint(self, X: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Plain moments, and each output's correlation (`m x n x n`)."""

    @abstractmethod
    def _against_seen(self, X: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Plain moments, and the correlations (`m x seen x n`) with the seen designs."""

    @abstractmethod
    def _rows_against_seen(self) -> int:
        """How many rows `_against_seen` takes at once."""

    def _given_seen(self, X: Tensor) -> tuple[Tensor, ...]:
        """Plain moments, and whitened correlations (`n x m x seen`) with the seen designs."""

        def compute(part: Tensor) -> tuple[Tensor, ...]:
            mean, variance, R = self._against_seen(part)
            V = torch.linalg.solve_triangular(self._factor, R, upper=False)
            return mean, variance, V.permute(2, 0, 1)

        return in_chunks(compute, X, self._rows_against_seen())
