"""The fast path: a plain exact GP's posterior from one cached Cholesky factor."""

import copy
import warnings
from collections.abc import Callable

import torch
from linear_operator.utils.errors import NotPSDError
from linear_operator.utils.warnings import NumericalWarning
from torch import Tensor

from botorch_qhsri._core.chunks import rows_per_chunk
from botorch_qhsri._models.posterior.cache import RowCache
from botorch_qhsri._models.posterior.factor import ONE_PANEL, Factor
from botorch_qhsri._models.posterior.mixed import MixedFactor, has_true_float32, kernel_sum_error
from botorch_qhsri._models.posterior.predictor import (
    RESIDUAL,
    Predictor,
    Vjp,
    in_chunks,
    stable_cholesky,
)
from botorch_qhsri._models.posterior.priors import StationaryPrior
from botorch_qhsri._models.posterior.training import Training

_CELLS = 64  # of a pool, each with its own neighbourhood: more cost as much as they save
_BOUND_NOISE = 1e-8  # of the prior variance: it only raises a bound, and keeps its factor stable
_PRECISION = 1e-13  # of the prior variance: smaller variances are rounding errors
_SOLVED_AT_ONCE = 320  # rows: with fewer, reading the panels costs more than multiplying by them
_ROUGHEST = 0.02  # prior deviations of error in a rough mean: with more it rules out too little
_MANY = 600  # designs: with fewer, checking float32 and looking rows up cost what they save
_MOST_CACHED, _CACHED_ENTRIES = 4096, 2**25  # a search's rows, as far as 270 MB hold them
_INDEFINITE = "model has a covariance matrix that is not positive definite."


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
        self._factor, self._alpha = self._solve((data.y - prior.mean(data.Z)) * data.unit)
        self._level = None if self.needs_autograd else self._prior_mean(data.Z)
        self._latest = 0
        self._quick: tuple[MixedFactor, RowCache] | None = None

    def with_tolerance(self, tolerance: float) -> "ExactOutputs":
        """With many designs, candidates are whitened mostly in float32, and once each."""
        result = copy.copy(self)
        result._quick = None
        is_worth_it = tolerance and self.size >= _MANY and not self.needs_autograd
        if is_worth_it and has_true_float32(self._Z.device):
            base = Factor(tuple(p for p in self._factor.panels if p.shape[-2] <= self.size))
            head = base.panels[0].shape[-1]
            cross = self._prior.kernel(self._Z[:, head : self.size], self._keys[:, :head])
            mixed = MixedFactor(base, cross, self._noise[:, head : self.size], tolerance)
            capacity = min(_MOST_CACHED, _CACHED_ENTRIES // (self.num_outputs * self.size) + 1)
            result._quick = mixed, RowCache(capacity)
        return result

    def near(self, X: Tensor, designs: int) -> "ExactOutputs":
        """The designs are reordered, and the factor covers only the first of them."""
        prior, size = self._prior, self._keys.shape[1]
        if self.needs_autograd or size < 2.5 * designs:
            return self
        closest = self._kernel(prior.features(X), self._keys)
        closest = closest.topk(min(2 * designs // len(X) + 4, size)).indices
        place = torch.arange(closest.shape[-1], device=X.device).expand_as(closest).flatten(1)
        rank = place.new_full(self._keys.shape[:2], size)
        order = rank.scatter_reduce_(1, closest.flatten(1), place, "amin").argsort(stable=True)[
            ..., None
        ]
        result, kept = copy.copy(self), order[:, :designs]
        result._keys = self._keys.mT.take_along_dim(order.mT, 2).mT
        result._alpha, result._quick = self._alpha.take_along_dim(order, 1), None
        Z, noise = self._Z.take_along_dim(kept, 1), self._noise.take_along_dim(kept, 1)
        result._factor, failed = Factor.of(prior, Z, result._keys, noise)
        return self if failed else result

    def moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        def compute(part: Tensor) -> tuple[Tensor, Tensor]:
            Z, mean, blocks = self._whitened(part)
            return mean, self._variance(self._unexplained(Z, *blocks))

        mean, variance = in_chunks(compute, X, self._rows(_SOLVED_AT_ONCE))
        return mean, variance

    def moments_and_gradient(self, X: Tensor) -> tuple[Tensor, Tensor, Vjp]:
        prior = self._prior
        if self.needs_autograd:
            return super().moments_and_gradient(X)
        assert isinstance(prior, StationaryPrior)
        Z = prior.features(X)
        K, through_kernel = prior.kernel_and_vjp(Z, self._keys)
        factor = self._factor
        V = factor.whiten(K[..., : factor.size])

        def vjp(by_mean: Tensor, by_variance: Tensor) -> Tensor:
            by_kernel = factor.weights(V if len(factor.panels) == 1 else V.clone())
            by_kernel = by_kernel * (by_variance.T[..., None] * self._scale)
            if unseen := K.shape[-1] - factor.size:
                by_kernel = torch.nn.functional.pad(by_kernel, (0, unseen))
            by_kernel.baddbmm_(by_mean.T[..., None], self._alpha.mT, beta=-2)
            gradient = through_kernel(by_kernel)
            return gradient[0] if len(gradient) == 1 else gradient.sum(0)

        return self._mean(Z, K @ self._alpha), self._variance(self._unexplained(Z, V)), vjp

    def mean(self, X: Tensor) -> Tensor:
        return self._mean_in(torch.float64, X)

    def rough_moments(self, X: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The mean is in float32 if its error is small. The bound is the prior variance."""

        def prior_moments(part: Tensor) -> tuple[Tensor, Tensor]:
            Z = self._prior.features(part)
            reach = torch.linalg.vector_norm(Z, dim=-1).T
            return self._variance(self._unexplained(Z, Z[..., :0])), reach

        bound, reach = in_chunks(prior_moments, X, rows_per_chunk(X, X.shape[1]))
        if isinstance(self._prior, StationaryPrior) and has_true_float32(X.device):
            error = kernel_sum_error(reach.amax(0), self._Z, self._alpha)
            if (error <= _ROUGHEST * self._scale.flatten().sqrt()).all():
                return self._mean_in(torch.float32, X), error[None], bound
        return self.mean(X), bound.new_zeros(1, self.num_outputs), bound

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
            lambda part: (prior.kernel(prior.features(part), targets).sum(0).max(-1)[1],),
            X,
            rows_per_chunk(X, targets.shape[:2].numel()),
        )
        nearest = prior.kernel(landmarks, keys).topk(min(designs, self.size)).indices
        groups = cell.argsort().split(cell.bincount(minlength=targets.shape[1]).tolist())
        failures = []
        for rows, near in zip(groups, nearest[..., None].unbind(1), strict=True):
            shared, noise = keys.take_along_dim(near, 1), self._noise.take_along_dim(near, 1)
            Z = self._Z.take_along_dim(near, 1)
            factor, failed = Factor.of(prior, Z, shared, noise + _BOUND_NOISE)
            failures.append(failed)
            for part in rows.split(rows_per_chunk(X, near.numel(), _SOLVED_AT_ONCE)):
                Z = prior.features(X[part])
                bound[part] = self._variance(
                    self._unexplained(Z, factor.whiten(prior.kernel(Z, shared)))
                )
        if torch.stack(failures).any():
            raise NotPSDError(_INDEFINITE)
        return bound

    def covariance(self, X: Tensor) -> Tensor:
        Z, _, blocks = self._whitened(X)
        return self._joint(Z, blocks).mul_(self._scale)

    def noise(self, X: Tensor) -> Tensor:
        if self._noise_function is not None:
            return self._noise_function(X)

        def of_closest_design(part: Tensor) -> tuple[Tensor]:
            K = self._prior.kernel(self._prior.features(part), self._keys[:, : self.size])
            return (self._variance(self._noise.gather(1, K.argmax(-1, keepdim=True))),)

        return in_chunks(of_closest_design, X, self._rows())[0]

    def condition(self, X: Tensor, runs: Tensor | None = None) -> "ExactOutputs":
        noise = None if runs is None else self.noise(X) / runs[:, None]
        Z, _, blocks = self._whitened(X)
        V = blocks[0] if len(blocks) == 1 else torch.cat(blocks, -1)
        covariance = self._joint(Z, blocks)
        floor = 1e3 * _PRECISION + (0.0 if noise is None else noise.T / self._scale[..., 0])
        result = copy.copy(self)
        merge_up_to = ONE_PANEL
        if self.size >= _MANY:  # one panel for all that is conditioned on, and for nothing else
            merge_up_to = self._factor.size + len(X) if self._factor.size > self.size else 0
        result._factor = self._factor.extended(V, stable_cholesky(covariance, floor), merge_up_to)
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
        is_cached = self._quick is not None and 2 * len(X) <= self._quick[1].capacity
        columns = None if is_cached else self._factor.last_columns(self._latest)

        def drop(part: Tensor) -> tuple[Tensor]:
            if columns is None:
                V = self._whitened(part, self._latest)[2][-1]
            else:
                V = self._kernel(self._prior.features(part), self._keys) @ columns
            return (self._variance((V * V).sum(-1, keepdim=True)),)

        return in_chunks(drop, X, self._rows(_SOLVED_AT_ONCE))[0]

    def _solve(self, residuals: Tensor) -> tuple[Factor, Tensor]:
        """The Cholesky factor of the designs' covariance, and the weights of the mean."""
        for jitter in (0.0, 1e-12, 1e-10, 1e-8, 1e-6, 1e-4):
            factor, failed = Factor.of(self._prior, self._Z, self._keys, self._noise + jitter)
            alpha = factor.weights(factor.whiten(residuals.mT)).mT
            finite = (alpha.sum() + self._offset.sum()).isfinite()
            has_failed, is_finite = torch.stack([failed, finite]).tolist()
            if has_failed:
                continue
            if not is_finite:
                raise ValueError(
                    "model predicts NaN or infinity: its outcomes, mean or scaling are not finite."
                )
            if jitter:
                message = f"A covariance was not positive definite: added a jitter of {jitter}."
                warnings.warn(message, NumericalWarning, stacklevel=2)
            return factor, alpha
        raise NotPSDError(_INDEFINITE)

    def _kernel(self, Z: Tensor, keys: Tensor) -> Tensor:
        """The kernel at many designs, computed in pieces that stay in the processor's cache."""
        if Z.shape[1] <= (rows := self._rows()):
            return self._prior.kernel(Z, keys)
        return torch.cat(list(self._prior.kernel_blocks(Z, keys, rows)), 1)

    def _whitened(self, X: Tensor, last: int = 0) -> tuple[Tensor, Tensor, list[Tensor]]:
        """The features of `X`, its mean, and its whitened covariances in blocks of columns.

        With a cache, the conditioned designs have a block, of only the `last` columns if given.
        """
        Z, size = self._prior.features(X), self.size
        if self._quick is None:
            K = self._kernel(Z, self._keys)
            V = self._factor.whiten(K[..., : self._factor.size])
            return Z, self._mean(Z, K @ self._alpha), [V]
        mixed, cache = self._quick

        def against_training(new: Tensor) -> tuple[Tensor, Tensor]:
            K = self._kernel(features := self._prior.features(new), self._keys[:, :size])
            return self._mean(features, K @ self._alpha[:, :size]), mixed.whiten(K).transpose(0, 1)

        mean, V = cache.get(X, against_training)
        V = V.transpose(0, 1)
        if self._factor.size == size:
            return Z, mean, [V]
        panel = self._factor.panels[-1][..., -last:]
        later = self._prior.kernel(Z, self._keys[:, size:]) @ panel[:, size:]
        return Z, mean, [V, later.baddbmm_(V, panel[:, :size])]

    def _mean_in(self, dtype: torch.dtype, X: Tensor) -> Tensor:
        unit = self._scale.sqrt()  # outcomes may lie beyond the range of `dtype`
        keys, alpha = self._keys.to(dtype), (self._alpha / unit).to(dtype)
        rows = self._rows() * 8 // dtype.itemsize

        def compute(part: Tensor) -> tuple[Tensor]:
            Z = self._prior.features(part)
            blocks = self._prior.kernel_blocks(Z.to(dtype), keys, rows)
            return (self._mean(Z, torch.cat([K @ alpha for K in blocks], 1) * unit),)

        return in_chunks(compute, X, 32 * rows)[0]

    def _prior_mean(self, Z: Tensor) -> Tensor:
        return torch.addcmul(self._offset, self._prior.mean(Z), self._unit)

    def _mean(self, Z: Tensor, sums: Tensor) -> Tensor:
        level = self._prior_mean(Z) if self._level is None else self._level
        return (level + sums)[..., 0].T

    def _unexplained(self, Z: Tensor, *blocks: Tensor) -> Tensor:
        share = self._prior.variance(Z)
        for V in blocks:
            norm = torch.linalg.vector_norm(V, dim=-1, keepdim=True)
            share = torch.addcmul(share, norm, norm, value=-1)
        return share.clamp_min_(_PRECISION)

    def _variance(self, share: Tensor) -> Tensor:
        return (share * self._scale)[..., 0].T

    def _joint(self, Z: Tensor, blocks: list[Tensor]) -> Tensor:
        covariance = self._prior.kernel(Z, self._prior.keys(Z))
        for V in blocks:
            covariance.baddbmm_(V, V.mT, alpha=-1)
        covariance.diagonal(dim1=-2, dim2=-1).clamp_(min=_PRECISION)
        return covariance

    def _rows(self, least: int = 32) -> int:
        return rows_per_chunk(self._keys, self._keys.shape[:2].numel(), least)
