"""The fast path: a plain exact GP's posterior from one cached Cholesky factor."""

import copy
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from botorch.models import MixedSingleTaskGP, SingleTaskGP, SingleTaskMultiFidelityGP
from botorch.models.transforms.outcome import Standardize
from gpytorch.kernels import Kernel, ScaleKernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood
from linear_operator.utils.errors import NotPSDError
from linear_operator.utils.warnings import NumericalWarning
from torch import Tensor

from botorch_qhsri._core.chunks import rows_per_chunk
from botorch_qhsri._posterior.factor import Factor
from botorch_qhsri._posterior.predictor import RESIDUAL, Predictor, Vjp, in_chunks, stable_cholesky
from botorch_qhsri._posterior.priors import Prior, StationaryPrior, read_prior

_PLAIN_MODELS = (SingleTaskGP, MixedSingleTaskGP, SingleTaskMultiFidelityGP)
_CELLS = 128  # of a pool, each with its own neighbourhood: more cost as much as they save
_BOUND_NOISE = 1e-8  # of the prior variance: it only raises a bound, and keeps its factor stable
_PRECISION = 1e-13  # of the prior variance: smaller variances are rounding errors
_ONE_PANEL = 320  # up to this many designs, one product with a dense inverse beats several
_CPU_PANEL, _GPU_PANEL = 128, 1024  # narrow panels waste less work, wide ones fewer operations
_SOLVED_AT_ONCE = 256  # rows: with fewer, reading the panels costs more than multiplying by them
_LEAST_FOR_SINGLE = 600  # designs: with fewer, checking float32 costs what it saves


def is_plain(model: Any, example: Tensor) -> bool:
    """Whether `model` (in eval mode) is known to compute what `ExactOutputs` does."""
    if type(model) not in _PLAIN_MODELS or {"posterior", "forward"} & vars(model).keys():
        return False
    outcome_transform = getattr(model, "outcome_transform", None)
    kernels = [k for k in model.covar_module.modules() if isinstance(k, Kernel)]
    return (
        len(model.batch_shape) == 0
        and type(model.likelihood) in (GaussianLikelihood, FixedNoiseGaussianLikelihood)
        and (outcome_transform is None or type(outcome_transform) is Standardize)
        # Inducing-point, grid and random-feature kernels predict in their own way.
        and all(
            type(k) is ScaleKernel or type(k).prediction_strategy is Kernel.prediction_strategy
            for k in kernels
        )
        and model.transform_inputs(example).shape[:-1] == example.shape[:-1]
        and bool(model.train_targets.isfinite().all())
    )


@dataclass(frozen=True)
class Training:
    """What `m` exact GPs with `n` designs each were given. Outcomes are `offset + unit * y`."""

    prior: Prior
    Z: Tensor  # m x n x ..., the designs' features
    y: Tensor  # m x n x 1
    noise: Tensor  # m x n x 1, the variance of y
    offset: Tensor  # m x 1 x 1
    unit: Tensor  # m x 1 x 1

    @classmethod
    def of(cls, model: Any, output: int) -> "Training":
        """One output of a model that `is_plain`. It keeps no reference to the model."""
        count = model.num_outputs
        inputs = model.train_inputs[0].detach().double()
        prior, Z = read_prior(model, output, inputs if count == 1 else inputs[output])
        y, noise = (
            values.detach().double().expand(count, Z.shape[1])[None, output, :, None].clone()
            for values in (model.train_targets, model.likelihood.noise)
        )
        offset, unit = y.new_zeros(1, 1, 1), y.new_ones(1, 1, 1)
        if (standardize := getattr(model, "outcome_transform", None)) is not None:
            offset = standardize.means.double().reshape(-1, 1, 1, 1)[output].clone()
            unit = standardize.stdvs.double().reshape(-1, 1, 1, 1)[output].clone()
        return cls(prior, Z, y, noise, offset, unit)

    @classmethod
    def stack(cls, parts: Sequence["Training"]) -> "Training":
        """Outputs that are all `alike`, to be computed together."""
        if len(parts) == 1:
            return parts[0]
        tensors = zip(*((p.Z, p.y, p.noise, p.offset, p.unit) for p in parts), strict=True)
        return cls(StationaryPrior.stack([p.prior for p in parts]), *map(torch.cat, tensors))

    def is_like(self, other: "Training") -> bool:
        priors: Any = self.prior, other.prior
        return (
            all(prior.has_gradient for prior in priors)
            and priors[0].name == priors[1].name
            and self.Z.shape == other.Z.shape
        )


class ExactOutputs(Predictor):
    """Independent outputs of plain exact GPs. Inside, covariances are over the prior variance."""

    is_exact = True

    def __init__(self, data: Training, noise: Callable[[Tensor], Tensor] | None = None) -> None:
        """`noise` gives the variance of one run; by default it is that of the closest design."""
        self._prior = prior = data.prior
        self.num_outputs, self.size = data.y.shape[:2]
        self.needs_autograd = not prior.has_gradient
        self._Z, self._keys, self._noise_function = data.Z, prior.keys(data.Z), noise
        self._noise = data.noise / prior.amplitude
        self._offset, self._unit = data.offset, data.unit
        self._scale = prior.amplitude * data.unit.square()
        self.prior_variance = self._scale.flatten()
        width = (
            self.size if self.size <= _ONE_PANEL else _CPU_PANEL if data.Z.is_cpu else _GPU_PANEL
        )
        L = self._cholesky(data.Z, width)
        residuals = (data.y - prior.mean(data.Z)) * data.unit
        white = torch.linalg.solve_triangular(L, residuals, upper=False)
        self._alpha = torch.linalg.solve_triangular(L.mT, white, upper=True)
        if not (self._alpha.sum() + self._offset.sum()).isfinite():
            raise ValueError("model predicts NaN or infinity: its mean or scaling is not finite.")
        self._factor = Factor.of(L, width)
        self._level = None if self.needs_autograd else self._prior_mean(data.Z)
        self._latest, self._tolerance = 0, 0.0
        self._tries_single = True  # while float32 would have served most of the latest rows

    def with_tolerance(self, tolerance: float) -> "ExactOutputs":
        if self.needs_autograd or self.size < _LEAST_FOR_SINGLE:
            return self
        result = copy.copy(self)
        result._tolerance = tolerance
        return result

    def near(self, X: Tensor, designs: int) -> "ExactOutputs":
        """The designs are reordered, and the factor covers only the first of them."""
        prior, size = self._prior, self._keys.shape[1]
        if self.needs_autograd or size < 2.5 * designs:
            return self
        closest = self._kernel(prior.features(X)).topk(min(2 * designs // len(X) + 4, size)).indices
        place = torch.arange(closest.shape[-1], device=X.device).expand_as(closest).flatten(1)
        rank = place.new_full(self._keys.shape[:2], size)
        order = rank.scatter_reduce_(1, closest.flatten(1), place, "amin").argsort(stable=True)[
            ..., None
        ]
        result, kept = copy.copy(self), order[:, :designs]
        result._keys = self._keys.mT.take_along_dim(order.mT, 2).mT
        result._alpha, result._tolerance = self._alpha.take_along_dim(order, 1), 0.0
        K = prior.kernel(self._Z.take_along_dim(kept, 1), result._keys[:, :designs])
        K.diagonal(dim1=-2, dim2=-1).add_(self._noise.take_along_dim(kept, 1)[..., 0])
        L, failed = torch.linalg.cholesky_ex(K)
        result._factor = Factor.of(L, _CPU_PANEL if X.is_cpu else _GPU_PANEL)
        return self if failed.any() else result

    def moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        def compute(part: Tensor) -> tuple[Tensor, Tensor]:
            Z = self._prior.features(part)
            K = self._kernel(Z)
            return self._mean(Z, K), self._variance(self._whiten(Z, K)[1])

        mean, variance = in_chunks(compute, X, self._rows(_SOLVED_AT_ONCE))
        return mean, variance

    def moments_and_gradient(self, X: Tensor) -> tuple[Tensor, Tensor, Vjp]:
        prior = self._prior
        if self.needs_autograd:
            return super().moments_and_gradient(X)
        assert isinstance(prior, StationaryPrior)
        Z = prior.features(X)
        K, through_kernel = prior.kernel_and_vjp(Z, self._keys)
        V, share = self._whiten(Z, K)
        factor = self._factor if V.dtype == K.dtype else self._factor.single

        def vjp(by_mean: Tensor, by_variance: Tensor) -> Tensor:
            by_kernel = factor.weights(V if len(factor.panels) == 1 else V.clone())
            by_kernel = by_kernel * (by_variance.T[..., None] * self._scale)
            if unseen := K.shape[-1] - factor.size:
                by_kernel = torch.nn.functional.pad(by_kernel, (0, unseen))
            by_kernel.baddbmm_(by_mean.T[..., None], self._alpha.mT, beta=-2)
            gradient = through_kernel(by_kernel)
            return gradient[0] if len(gradient) == 1 else gradient.sum(0)

        return self._mean(Z, K), self._variance(share), vjp

    def screening_mean(self, X: Tensor) -> Tensor:
        def compute(part: Tensor) -> tuple[Tensor]:
            Z = self._prior.features(part)
            return (self._mean(Z, self._prior.kernel(Z, self._keys)),)

        return in_chunks(compute, X, self._rows())[0]

    def mean_and_bound(self, X: Tensor) -> tuple[Tensor, Tensor]:
        def prior_variance(part: Tensor) -> tuple[Tensor]:
            Z = self._prior.features(part)
            return (self._variance(self._unexplained(Z, Z[..., :0])),)

        return self.screening_mean(X), in_chunks(prior_variance, X, rows_per_chunk(X, X.shape[1]))[
            0
        ]

    def variance_bound(self, X: Tensor, designs: int) -> Tensor:
        """Rows with the same closest landmark share the designs that are closest to that."""
        prior, keys, bound = (
            self._prior,
            self._keys[:, : self.size],
            X.new_empty(len(X), self.num_outputs),
        )
        landmarks = prior.features(X[:: max(len(X) // _CELLS, 2 * designs)])
        targets = prior.keys(landmarks)
        (cell,) = in_chunks(
            lambda part: (prior.kernel(prior.features(part), targets).sum(0).argmax(-1),),
            X,
            rows_per_chunk(X, targets.shape[:2].numel()),
        )
        nearest = prior.kernel(landmarks, keys).topk(min(designs, self.size)).indices
        groups = cell.argsort().split(cell.bincount(minlength=targets.shape[1]).tolist())
        for rows, near in zip(groups, nearest[..., None].unbind(1), strict=True):
            shared, noise = keys.take_along_dim(near, 1), self._noise.take_along_dim(near, 1)
            K = prior.kernel(self._Z.take_along_dim(near, 1), shared)
            K.diagonal(dim1=-2, dim2=-1).add_(noise[..., 0] + _BOUND_NOISE)
            factor = Factor.of(torch.linalg.cholesky(K), _CPU_PANEL if X.is_cpu else _GPU_PANEL)
            for part in rows.split(rows_per_chunk(X, near.numel(), _SOLVED_AT_ONCE)):
                Z = prior.features(X[part])
                bound[part] = self._variance(
                    self._unexplained(Z, factor.whiten(prior.kernel(Z, shared)))
                )
        return bound

    def covariance(self, X: Tensor) -> Tensor:
        Z = self._prior.features(X)
        return self._scale * self._joint(Z, self._whiten(Z, self._kernel(Z))[0].double())

    def noise(self, X: Tensor) -> Tensor:
        if self._noise_function is not None:
            return self._noise_function(X)

        def of_closest_design(part: Tensor) -> tuple[Tensor]:
            K = self._prior.kernel(self._prior.features(part), self._keys[:, : self.size])
            return (self._variance(self._noise.gather(1, K.argmax(-1, keepdim=True))),)

        return in_chunks(of_closest_design, X, self._rows())[0]

    def condition(self, X: Tensor, runs: Tensor | None = None) -> "ExactOutputs":
        noise = None if runs is None else self.noise(X) / runs[:, None]
        Z = self._prior.features(X)
        V = self._factor.whiten(self._kernel(Z))
        covariance = self._joint(Z, V)
        floor = 1e3 * _PRECISION + (0.0 if noise is None else noise.T / self._scale[..., 0])
        result = copy.copy(self)
        result._factor = self._factor.extended(V, stable_cholesky(covariance, floor), _ONE_PANEL)
        result._keys = torch.cat([self._keys.mT, self._prior.keys(Z).mT], -1).mT
        result._alpha = torch.nn.functional.pad(self._alpha, (0, 0, 0, len(X)))
        ridge = RESIDUAL * covariance.diagonal(dim1=-2, dim2=-1) + floor
        result._Z, result._noise = (
            torch.cat([self._Z, Z], 1),
            torch.cat([self._noise, ridge[..., None]], 1),
        )
        result._latest = len(X)
        return result

    def variance_drop(self, X: Tensor) -> Tensor:
        columns = self._factor.last_columns(self._latest)

        def drop(part: Tensor) -> tuple[Tensor]:
            V = self._prior.kernel(self._prior.features(part), self._keys) @ columns
            return (self._variance((V * V).sum(-1, keepdim=True)),)

        return in_chunks(drop, X, self._rows())[0]

    def _cholesky(self, Z: Tensor, width: int) -> Tensor:
        """A block of columns at a time, so that the upper triangle is never computed or set."""
        L = Z.new_empty(self.num_outputs, self.size, self.size)
        for jitter in (0.0, 1e-12, 1e-10, 1e-8, 1e-6, 1e-4):
            failures = []
            for start in range(0, self.size, width):
                block = slice(start, stop := min(start + width, self.size))
                K = self._prior.kernel(Z[:, start:], self._keys[:, block])
                K.diagonal(dim1=-2, dim2=-1).add_(self._noise[:, block, 0] + jitter)
                if start:
                    K.baddbmm_(L[:, start:, :start], L[:, block, :start].mT, alpha=-1)
                corner, failed = torch.linalg.cholesky_ex(K[:, : stop - start])
                L[:, block, block] = corner
                if stop < self.size:
                    below = torch.linalg.solve_triangular(corner, K[:, width:].mT, upper=False)
                    L[:, stop:, block] = below.mT
                failures.append(failed)
            if not torch.cat(failures).any():
                if jitter:
                    message = f"A covariance was not positive definite: added a jitter of {jitter}."
                    warnings.warn(message, NumericalWarning, stacklevel=2)
                return L
        raise NotPSDError("model has a covariance matrix that is not positive definite.")

    def _kernel(self, Z: Tensor) -> Tensor:
        """The kernel at all designs, computed in pieces that stay in the cache."""
        if Z.shape[1] <= (rows := self._rows()):
            return self._prior.kernel(Z, self._keys)
        return torch.cat([self._prior.kernel(part, self._keys) for part in Z.split(rows, 1)], 1)

    def _whiten(self, Z: Tensor, K: Tensor) -> tuple[Tensor, Tensor]:
        """Whitened covariances, and the unexplained share of the variance, within the tolerance."""
        if self._tolerance and self._tries_single:
            V = self._factor.single.whiten(K)
            explained, error = self._factor.single.explained_with_error(V)
            share, self._least_share = 1 - explained.double(), error.mean() / self._tolerance
            rows = (~(error <= self._tolerance * share)).any(0)[:, 0].nonzero()[:, 0]
            if len(rows):  # their gradients and covariances need float64 too
                V, precise = V.double(), self._factor.whiten(K[:, rows])
                V[:, rows], share[:, rows] = precise, self._unexplained(Z, precise)
            self._tries_single = 2 * len(rows) <= K.shape[1]
            return V, share
        share = self._unexplained(Z, V := self._factor.whiten(K[..., : self._factor.size]))
        if self._tolerance and share.numel():
            self._tries_single = bool(share.amin(0).median() > self._least_share)
        return V, share

    def _prior_mean(self, Z: Tensor) -> Tensor:
        return torch.addcmul(self._offset, self._prior.mean(Z), self._unit)

    def _mean(self, Z: Tensor, K: Tensor) -> Tensor:
        level = self._prior_mean(Z) if self._level is None else self._level
        return torch.baddbmm(level, K, self._alpha)[..., 0].T

    def _unexplained(self, Z: Tensor, V: Tensor) -> Tensor:
        norm = torch.linalg.vector_norm(V, dim=-1, keepdim=True)
        return torch.addcmul(self._prior.variance(Z), norm, norm, value=-1).clamp_min(_PRECISION)

    def _variance(self, share: Tensor) -> Tensor:
        return (share * self._scale)[..., 0].T

    def _joint(self, Z: Tensor, V: Tensor) -> Tensor:
        covariance = self._prior.kernel(Z, self._prior.keys(Z)).baddbmm(V, V.mT, alpha=-1)
        covariance.diagonal(dim1=-2, dim2=-1).clamp_(min=_PRECISION)
        return covariance

    def _rows(self, least: int = 32) -> int:
        return rows_per_chunk(self._keys, self._keys.shape[:2].numel(), least)
