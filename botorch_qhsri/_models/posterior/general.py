"""Every other model, through `model.posterior` in chunks."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np
import torch
from botorch.models.gpytorch import GPyTorchModel
from botorch.posteriors import GPyTorchPosterior, TransformedPosterior
from botorch.utils.transforms import is_ensemble
from gpytorch.distributions import MultitaskMultivariateNormal
from gpytorch.models import GP
from gpytorch.settings import min_variance
from torch import Tensor

from botorch_qhsri._core.chunks import rows_per_chunk
from botorch_qhsri._models.base import SummaryGP
from botorch_qhsri._models.posterior.correlated import CorrelatedOutputs
from botorch_qhsri._models.posterior.predictor import in_chunks
from botorch_qhsri._problem.space.rows import distances

_LEAST_JOINT = 512  # designs times outputs in one call of `posterior`, whose overhead is large
_TEMPORARIES = 2  # by which such a call is taken to need more memory than our own kernels
_NODES = 48  # Gauss-Hermite nodes, for outcome transforms whose moments have no closed form


class GeneralOutputs(CorrelatedOutputs):
    """The outputs of any BoTorch model, after an optional posterior transform.

    Conditioning uses the posterior's own correlation where it is Gaussian, possibly under an
    outcome transform. Elsewhere it uses `_proximity`.
    """

    def __init__(
        self, model: Any, transform: Any, example: Tensor, landmarks: Tensor, scale: Tensor
    ) -> None:
        """`example` is one design twice, in the model's dtype; `landmarks` are its designs."""
        self._model, self._transform, self._dtype = model, transform, example.dtype
        self._landmarks, self._scale = landmarks, scale
        super().__init__(example.double()[:0])
        posterior = self._posterior(example)
        self.num_outputs = self._marginals(posterior, len(example))[0].shape[-1]
        self._is_gaussian = isinstance(_innermost(posterior), GPyTorchPosterior)
        # Some posteriors hold variances only: to them, a design is unrelated to its own copy.
        self._is_gaussian = self._is_gaussian and bool(self._joint(example)[2][:, 0, 1].max() > 0.5)
        self.is_differentiable = isinstance(model, GPyTorchModel | GP)

    def noise(self, X: Tensor) -> Tensor:
        if self._transform is None and isinstance(self._model, SummaryGP):
            return self._model.noise_variance(X.to(self._dtype)).double()

        def compute(part: Tensor) -> tuple[Tensor]:
            noisy = self._marginals(self._posterior(part, observation_noise=True), len(part))[1]
            return ((noisy - self._plain_moments(part)[1]).clamp_min(0),)

        return in_chunks(compute, X, self._rows())[0]

    def _rows(self) -> int:
        """A call's memory grows with the square of its rows, and with the training designs."""
        entries = rows_per_chunk(self._scale, _TEMPORARIES)
        joint = min(math.isqrt(entries), entries // max(len(self._landmarks), 1))
        return max(max(joint, _LEAST_JOINT) // self.num_outputs, 32)

    def _plain_moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        if len(X) == 0:
            return X.new_zeros(0, self.num_outputs), X.new_zeros(0, self.num_outputs)
        mean, variance = in_chunks(
            lambda x: self._marginals(self._posterior(x), len(x)), X, self._rows()
        )
        return mean, variance

    def _against_seen(self, X: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        if not self._is_gaussian:
            return *self._plain_moments(X), self._proximity(self._seen, X)
        n = len(self._seen)
        mean, variance, R = self._joint(torch.cat([self._seen, X]))
        return mean[n:], variance[n:], R[:, :n, n:]

    def _rows_against_seen(self) -> int:
        return max(self._rows() // 2, len(self._seen)) if self._is_gaussian else 2048

    def _joint(self, X: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        if not self._is_gaussian:
            mean, variance = self._plain_moments(X)
            return mean, variance, self._proximity(X, X).expand(self.num_outputs, -1, -1)
        posterior = self._posterior(X)
        C = _covariance_by_output(_innermost(posterior), len(X), self.num_outputs)
        deviation = C.diagonal(dim1=-2, dim2=-1).clamp_min(1e-150).sqrt()
        R = (C / deviation[:, :, None] / deviation[:, None]).clamp(-1, 1)
        R.diagonal(dim1=-2, dim2=-1).fill_(1)
        return *self._marginals(posterior, len(X)), R

    def _proximity(self, A: Tensor, B: Tensor) -> Tensor:
        """A stand-in correlation (`a x b`) that fades over the local spacing of the designs.

        It is Gibbs's kernel, which is positive semi-definite for any length scale function.
        """
        d = A.shape[1]
        A, B, marks = A / self._scale, B / self._scale, self._landmarks / self._scale

        def squared_length(X: Tensor) -> Tensor:
            if len(marks) == 0:
                return X.new_full((len(X),), 0.04 * d)
            spacing = torch.cdist(X, marks).topk(min(4, len(marks)), largest=False).values
            return spacing.square().mean(-1).clamp(1e-12, 0.04 * d) / 2

        a, b = squared_length(A)[:, None], squared_length(B)
        overlap = (2 * (a * b).sqrt() / (a + b)) ** (d / 2)
        return overlap * (-distances(A, B).square() / (a + b)).exp()

    def _posterior(self, X: Tensor, observation_noise: bool = False) -> Any:
        keywords: dict[str, Any] = {"observation_noise": True} if observation_noise else {}
        if self._transform is not None:
            keywords["posterior_transform"] = self._transform
        with default_device(X.device):
            return self._model.posterior(X.to(self._dtype), **keywords)

    def _marginals(self, posterior: Any, n: int) -> tuple[Tensor, Tensor]:
        """Mean and variance (`n x m`); an ensemble's are those of its mixture."""
        # GPyTorch's floor on variances is absolute, and would swamp those of small outcomes.
        with default_device(self._scale.device), min_variance(1e-37, 1e-300):
            mean, variance = (moment.double() for moment in _moments_of(posterior))
        if mean.ndim < 2 or mean.shape[-2] != n:
            raise ValueError(
                f"model gave a posterior of shape {tuple(mean.shape)} for {n} designs. If it has a "
                "one-to-many input transform, reduce its outputs with posterior_transform."
            )
        if math.prod(mean.shape[:-2]) > 1 and not is_ensemble(self._model):
            raise ValueError(
                f"model has the batch shape {tuple(mean.shape[:-2])}, so it stands for several "
                "problems. Pass one model at a time."
            )
        means = mean.reshape(-1, *mean.shape[-2:])
        variance = variance.reshape(means.shape).mean(0) + means.var(0, correction=0)
        return means.mean(0), variance.clamp_min(1e-300)


def default_device(device: torch.device) -> AbstractContextManager[Any]:
    """Make `device` the default, for libraries that create tensors without naming one."""
    return nullcontext() if torch.get_default_device() == device else device


def _innermost(posterior: Any) -> Any:
    while isinstance(posterior, TransformedPosterior):
        posterior = posterior._posterior
    return posterior


def _moments_of(posterior: Any) -> tuple[Tensor, Tensor]:
    layers: list[Callable[[Tensor], Tensor]] = []
    inner, closed_form = posterior, True
    while isinstance(inner, TransformedPosterior):
        layers.insert(0, inner._sample_transform)
        closed_form &= None not in (inner._mean_transform, inner._variance_transform)
        inner = inner._posterior
    if closed_form:
        return posterior.mean, posterior.variance
    mean = inner.mean
    nodes, weights = (
        mean.new_tensor(values).view(-1, *[1] * mean.ndim)
        for values in np.polynomial.hermite_e.hermegauss(_NODES)
    )
    values = mean + nodes * inner.variance.sqrt()
    for layer in layers:
        values = layer(values)
    weights = weights / weights.sum()
    mean = (weights * values).sum(0)
    return mean, (weights * (values - mean) ** 2).sum(0)


def _covariance_by_output(posterior: GPyTorchPosterior, n: int, m: int) -> Tensor:
    """`m x n x n` covariances; an ensemble's are those of its mixture."""
    distribution = posterior.distribution
    with default_device(posterior.device):
        C = distribution.covariance_matrix.double()
    if isinstance(distribution, MultitaskMultivariateNormal) and distribution._interleaved:
        C = C.reshape(-1, n, m, n, m).diagonal(dim1=2, dim2=4)
    else:
        C = C.reshape(-1, m, n, m, n).diagonal(dim1=1, dim2=3)
    means = posterior.mean.double().reshape(-1, n, m)
    centred = (means - means.mean(0)).permute(2, 1, 0)
    return C.mean(0).permute(2, 0, 1) + centred @ centred.mT / len(means)
