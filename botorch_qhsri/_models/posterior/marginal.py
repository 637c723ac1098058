"""Objectives and constrained outcomes, as linear maps of independent predictors."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import torch
from torch import Tensor

from botorch_qhsri._models.posterior.predictor import Predictor, Vjp


@dataclass(frozen=True)
class MarginalPosterior:
    """`k` outcomes: the objectives first, then the constrained outcomes.

    The methods are those of `Predictor`.

    Attributes:
        parts: predictors with `m` outputs in all.
        weights: `m x k`. Outputs that share a column are independent.
        offset: `k`.
        is_identity: whether the outcomes are just the outputs of a single part.
    """

    parts: tuple[Predictor, ...]
    weights: Tensor
    offset: Tensor
    is_identity: bool = False

    @property
    def is_exact(self) -> bool:
        return all(part.is_exact for part in self.parts)

    @property
    def needs_autograd(self) -> bool:
        return any(part.needs_autograd for part in self.parts)

    @property
    def is_differentiable(self) -> bool:
        return all(part.is_differentiable for part in self.parts)

    def prior_variance(self, variance: Tensor) -> Tensor:
        """Each outcome's prior variance (`k`); if unknown, the largest of `variance` (`n x k`)."""
        known = [part.prior_variance for part in self.parts if part.prior_variance is not None]
        return self._spread(known) if len(known) == len(self.parts) else variance.amax(0)

    def moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        return self._combine([part.moments(X) for part in self.parts])

    def moments_and_gradient(self, X: Tensor) -> tuple[Tensor, Tensor, Vjp]:
        results = [part.moments_and_gradient(X) for part in self.parts]
        if self.is_identity:
            return results[0]
        sizes = [part.num_outputs for part in self.parts]

        def vjp(by_mean: Tensor, by_variance: Tensor) -> Tensor:
            by_means = (by_mean @ self.weights.T).split(sizes, -1)
            by_variances = (by_variance @ self._squares.T).split(sizes, -1)
            pieces = zip(results, by_means, by_variances, strict=True)
            return reduce(torch.add, (result[2](a, b) for result, a, b in pieces))

        return *self._combine([result[:2] for result in results]), vjp

    def with_tolerance(self, tolerance: float) -> "MarginalPosterior":
        return replace(self, parts=tuple(part.with_tolerance(tolerance) for part in self.parts))

    def near(self, X: Tensor, designs: int) -> "MarginalPosterior":
        return replace(self, parts=tuple(part.near(X, designs) for part in self.parts))

    def mean(self, X: Tensor) -> Tensor:
        return self._mean([part.mean(X) for part in self.parts])

    def screening_mean(self, X: Tensor) -> Tensor:
        return self._mean([part.screening_mean(X) for part in self.parts])

    def rough_moments(self, X: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        means, errors, bounds = zip(*(part.rough_moments(X) for part in self.parts), strict=True)
        return self._mean(means), _join(errors, -1) @ self.weights.abs(), self._spread(bounds)

    def variance_bound(self, X: Tensor, designs: int) -> Tensor:
        return self._spread(part.variance_bound(X, designs) for part in self.parts)

    def covariance(self, X: Tensor) -> Tensor:
        blocks = _join([part.covariance(X) for part in self.parts], 0)
        return blocks if self.is_identity else torch.tensordot(self._squares, blocks, ([0], [0]))

    def noise(self, X: Tensor) -> Tensor:
        return self._spread(part.noise(X) for part in self.parts)

    def condition(self, X: Tensor, runs: Tensor | None = None) -> "MarginalPosterior":
        return replace(self, parts=tuple(part.condition(X, runs) for part in self.parts))

    def variance_drop(self, X: Tensor) -> Tensor:
        return self._spread(part.variance_drop(X) for part in self.parts)

    @cached_property
    def _squares(self) -> Tensor:
        return self.weights.square()

    def _combine(self, moments: list[tuple[Tensor, Tensor]]) -> tuple[Tensor, Tensor]:
        means, variances = zip(*moments, strict=True)
        return self._mean(means), self._spread(variances)

    def _mean(self, means: Iterable[Tensor]) -> Tensor:
        mean = _join(means, -1)
        return mean if self.is_identity else torch.addmm(self.offset, mean, self.weights)

    def _spread(self, variances: Iterable[Tensor]) -> Tensor:
        variance = _join(variances, -1)
        return variance if self.is_identity else (variance @ self._squares).clamp_min(1e-200)


def _join(tensors: Iterable[Tensor], dim: int) -> Tensor:
    first, *rest = tensors
    return torch.cat([first, *rest], dim) if rest else first
