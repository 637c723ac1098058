"""What the later stages need from a model."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import torch
from torch import Generator, Tensor

from botorch_qhsri._core.constants import constant
from botorch_qhsri._problem.space import Space

Vjp = Callable[[Tensor, Tensor], Tensor]
# A design that is conditioned on keeps this share of its variance, which keeps solves stable.
RESIDUAL = 1e-4


class Predictor(ABC):
    """The latent posterior of `m` outputs, in outcome units. Designs are `n x d`, in float64.

    Attributes:
        num_outputs: `m`.
        prior_variance: `m` variances that set each output's scale, or None if not known.
        is_exact: whether this is the cached-Cholesky path.
        size: the number of training designs, on that path.
        is_differentiable: whether autograd may trace `moments`.
        needs_autograd: whether `moments_and_gradient` has to.
        optima: if its structure offers a search of its own, that search, from ranked designs.
    """

    num_outputs: int
    prior_variance: Tensor | None = None
    is_exact = False
    size = 0
    is_differentiable = True
    needs_autograd = True
    optima: Callable[[Tensor, Space, Generator], Tensor] | None = None

    @abstractmethod
    def moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Mean and variance, each `n x m`."""

    def moments_and_gradient(self, X: Tensor) -> tuple[Tensor, Tensor, Vjp]:
        """`moments`, and their vector-Jacobian product in `X`."""
        with torch.enable_grad():
            X = X.detach().requires_grad_()
            mean, variance = self.moments(X)

        def vjp(by_mean: Tensor, by_variance: Tensor) -> Tensor:
            with torch.enable_grad():
                total = (mean * by_mean + variance * by_variance).sum()
            if not total.requires_grad:
                return torch.zeros_like(X)
            return torch.autograd.grad(total, X, materialize_grads=True)[0]

        return mean.detach(), variance.detach(), vjp

    def with_tolerance(self, tolerance: float) -> "Predictor":
        """A copy whose variances may err by this share of themselves, if that makes it faster."""
        return self

    def near(self, X: Tensor, designs: int) -> "Predictor":
        """For `moments` and their gradient around `X`: the same mean, and a bound on the variance.

        The bound is the variance given this many designs near `X`, if that is much faster.
        """
        return self

    def mean(self, X: Tensor) -> Tensor:
        """The mean alone, which may be cheaper than `moments`."""
        return self.moments(X)[0]

    def screening_mean(self, X: Tensor) -> Tensor:
        """The mean, or at training designs a cheap estimate of it, to pick the best of many by."""
        return self.mean(X)

    def rough_moments(self, X: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Cheaply if possible: the mean to within an error (`1 x m`), and a bound on the variance.

        The results are that mean, that error and that bound.
        """
        mean, variance = self.moments(X)
        return mean, mean.new_zeros(1, self.num_outputs), variance

    def variance_bound(self, X: Tensor, designs: int) -> Tensor:
        """An upper bound on the variance: the one given only this many of the training designs."""
        return self.moments(X)[1]

    @abstractmethod
    def covariance(self, X: Tensor) -> Tensor:
        """Each output's covariance (`m x n x n`) among a few designs."""

    @abstractmethod
    def noise(self, X: Tensor) -> Tensor:
        """The variance (`n x m`) of one run."""

    @abstractmethod
    def condition(self, X: Tensor, runs: Tensor | None = None) -> "Predictor":
        """A copy with the same mean that has seen `runs` (`n`) noisy runs of `X`, or its truth."""

    @abstractmethod
    def variance_drop(self, X: Tensor) -> Tensor:
        """The variance (`n x m`) that the latest `condition` removed."""


def in_chunks(
    function: Callable[[Tensor], tuple[Tensor, ...]], X: Tensor, rows: int
) -> tuple[Tensor, ...]:
    """Apply `function` to `rows` rows of `X` at a time, and join each of its results."""
    if len(X) <= rows:
        return function(X)
    results: list[Tensor] = []
    for start in range(0, len(X), rows):
        parts = function(X[start : start + rows])
        # Filled in place: thousands of small live results would fragment the heap.
        results = results or [part.new_empty(len(X), *part.shape[1:]) for part in parts]
        for result, part in zip(results, parts, strict=True):
            result[start : start + rows] = part
    return tuple(results)


def stable_cholesky(covariance: Tensor, floor: Tensor | float = 0.0) -> Tensor:
    """Factor of posterior covariances (`... x n x n`), which rounding may have left indefinite."""
    return made_definite(covariance, floor)[1]


def made_definite(covariance: Tensor, floor: Tensor | float = 0.0) -> tuple[Tensor, Tensor]:
    """`covariance` with a ridge that makes it positive definite, and its Cholesky factor."""
    diagonal = covariance.diagonal(dim1=-2, dim2=-1).abs()
    largest = diagonal.amax(-1, keepdim=True)
    least = constant(floor + 1e-300, largest) if isinstance(floor, float) else floor + 1e-300
    ridge = least.add(largest, alpha=1e-12).add(diagonal, alpha=RESIDUAL)
    for _ in range(12):
        definite = covariance.clone()
        definite.diagonal(dim1=-2, dim2=-1).add_(ridge)
        factor, failed = torch.linalg.cholesky_ex(definite.mT)  # by columns, as LAPACK takes it
        if not failed.any():
            return definite, factor
        ridge = 10 * ridge + 1e-8 * largest
    raise ValueError("model gives a posterior covariance that is not positive semi-definite.")
