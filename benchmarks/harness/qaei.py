"""qAEI: batch expected improvement with the batch's maximum approximated by a Gaussian.

Clark (1961) gives the exact mean and variance of the larger of two jointly Gaussian variables, and
its covariance with any third. Treating that maximum as Gaussian, and repeating, covers a batch.
"""

import math
from typing import NamedTuple

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.models.model import Model
from botorch.utils.transforms import t_batch_mode_transform
from torch import Tensor

_LEAST_VARIANCE = 1e-14  # keeps the maximum of a variable and its own copy differentiable


class Maximum(NamedTuple):
    """Moments (`...`) of the largest of some variables.

    Its covariance with any jointly Gaussian Z is the sum of `weights` (`... x k`) times the
    covariances of those variables with Z.
    """

    mean: Tensor
    variance: Tensor
    weights: Tensor


def nested_maximum(mean: Tensor, covariance: Tensor, head: Maximum | None = None) -> Maximum:
    """The maximum of 0 and N(`mean`, `covariance`), of shapes `... x q` and `... x q x q`.

    `head`, if known, is the maximum of 0 and the first few variables.
    """
    zero = torch.zeros_like(mean[..., 0])
    top = head or Maximum(zero, zero, mean[..., :0])
    for k in range(top.weights.shape[-1], mean.shape[-1]):
        variance = covariance[..., k, k]
        cross = (top.weights * covariance[..., k, :k]).sum(-1)
        spread = (top.variance + variance - 2 * cross).clamp_min(_LEAST_VARIANCE).sqrt()
        lead = top.mean - mean[..., k]
        keeps = torch.special.ndtr(lead / spread)
        bump = spread * torch.exp(-0.5 * (lead / spread) ** 2) / math.sqrt(2 * math.pi)
        first = lead * keeps + bump  # both moments are about mean[k], which avoids cancellation
        second = (lead**2 + top.variance) * keeps + variance * (1 - keeps) + lead * bump
        weights = torch.cat([top.weights * keeps[..., None], 1 - keeps[..., None]], -1)
        top = Maximum(mean[..., k] + first, second - first**2, weights)
    return top


class qLogApproximateEI(AcquisitionFunction):
    """The logarithm of the approximate mean of max(0, Y_1 - `best_f`, ..., Y_q - `best_f`).

    The nesting starts with the 0, which keeps small improvements accurate, and goes on with the
    pending points, so that their maximum is computed once.
    """

    def __init__(self, model: Model, best_f: Tensor) -> None:
        super().__init__(model)
        self.best_f = best_f
        self.set_X_pending(None)

    def set_X_pending(self, X_pending: Tensor | None = None) -> None:
        self.X_pending, self._head = None, None
        if X_pending is not None:
            self.X_pending = X_pending.detach()
            with torch.no_grad():
                self._head = self._maximum(self.X_pending)

    @t_batch_mode_transform()
    def forward(self, X: Tensor) -> Tensor:
        """Values (`b`) of the batches `X` (`b x q x d`)."""
        if self.X_pending is not None:
            X = torch.cat([self.X_pending.expand(*X.shape[:-2], -1, -1), X], -2)
        return self._maximum(X).mean.clamp_min(torch.finfo(X.dtype).tiny).log()

    def _maximum(self, X: Tensor) -> Maximum:
        joint = self.model.posterior(X).distribution
        return nested_maximum(joint.mean - self.best_f, joint.covariance_matrix, self._head)
