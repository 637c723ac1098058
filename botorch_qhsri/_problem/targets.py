"""Objectives for a study's other goals: to come near target values, or just to meet limits."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.posteriors import Posterior
from torch import Tensor
from torch.special import ndtr


class Targets(PosteriorTransform):
    """Each of the first `k` outputs, or its distance from its target; times `signs`.

    Args:
        targets: `k` values, and None for an output that is an objective as it is.
    """

    def __init__(self, targets: Sequence[float | None], signs: Sequence[float] = ()) -> None:
        super().__init__()
        self.targets, self.signs = list(targets), list(signs) or [1.0] * len(targets)

    def evaluate(self, Y: Tensor, X: Tensor | None = None) -> Tensor:
        """The objectives (`... x k`) of outputs (`... x m`)."""
        offset, has_target, signs = self._parts(Y)
        return signs * torch.where(has_target, offset.abs(), offset)

    def forward(self, posterior: Any, X: Tensor | None = None) -> Posterior:
        """The objectives' marginals. A distance has the moments of a folded normal."""
        offset, has_target, signs = self._parts(posterior.mean)
        variance = posterior.variance[..., : len(self.targets)].clamp_min(1e-300)
        z = (offset.abs() / variance.sqrt()).clamp_max(30)
        excess = 2 * variance.sqrt() * ((-z * z / 2).exp() / math.sqrt(2 * math.pi) - z * ndtr(-z))
        mean = torch.where(has_target, offset.abs() + excess, offset)
        return _Marginals(
            signs * mean, variance - has_target * excess * (2 * offset.abs() + excess)
        )

    def _parts(self, Y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        targets = Y.new_tensor([math.nan if t is None else t for t in self.targets])
        offset = Y[..., : len(targets)] - targets.nan_to_num(0.0)
        return offset, ~targets.isnan(), Y.new_tensor(self.signs)


class Indifferent(PosteriorTransform):
    """An objective that is the same everywhere, so that only the limits tell designs apart."""

    def evaluate(self, Y: Tensor, X: Tensor | None = None) -> Tensor:
        """Zeros (`... x 1`), or NaN where the first of the outputs (`... x m`) is missing."""
        return 0 * Y[..., :1]

    def forward(self, posterior: Any, X: Tensor | None = None) -> Posterior:
        """As unknown at one design as at any other."""
        mean = self.evaluate(posterior.mean)
        return _Marginals(mean, mean + 1)


class _Marginals(Posterior):
    """Independent normal outcomes."""

    def __init__(self, mean: Tensor, variance: Tensor) -> None:
        self.mean, self.variance = mean, variance

    @property
    def device(self) -> torch.device:
        return self.mean.device

    @property
    def dtype(self) -> torch.dtype:
        return self.mean.dtype

    def rsample(self, sample_shape: torch.Size | None = None) -> Tensor:
        normal = torch.distributions.Normal(self.mean, self.variance.sqrt())
        return normal.rsample(sample_shape or torch.Size())
