"""The fast path: a plain exact GP's posterior from one cached Cholesky factor."""

import copy
from collections.abc import Callable
from typing import Any

import torch
from botorch.models import MixedSingleTaskGP, SingleTaskGP, SingleTaskMultiFidelityGP
from botorch.models.transforms.outcome import Standardize
from gpytorch.kernels import Kernel, ScaleKernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood
from linear_operator.utils.cholesky import psd_safe_cholesky
from torch import Tensor

from botorch_qhsri._posterior.predictor import Predictor, Vjp, in_chunks, stable_cholesky
from botorch_qhsri._posterior.priors import StationaryPrior, read_prior

_PLAIN_MODELS = (SingleTaskGP, MixedSingleTaskGP, SingleTaskMultiFidelityGP)
_BOUND_DESIGNS = 64  # the variance given this many of the designs bounds the variance given all
_PRECISION = 1e-13  # of the prior variance: smaller variances are rounding errors


def is_plain(model: Any, example: Tensor) -> bool:
    """Whether `model` (in eval mode) is known to compute what `ExactOutput` does."""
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


class ExactOutput(Predictor):
    """One output of a plain exact GP. It keeps no reference to the model."""

    num_outputs = 1
    is_exact = True

    def __init__(
        self, model: Any, output: int, noise: Callable[[Tensor], Tensor] | None = None
    ) -> None:
        count = model.num_outputs
        inputs = model.train_inputs[0].detach().double()
        inputs = inputs if count == 1 else inputs[output]
        targets = model.train_targets.detach().double().reshape(count, -1)[output]
        self._prior = read_prior(model, output, inputs)
        self.needs_autograd = not (
            isinstance(self._prior, StationaryPrior) and self._prior.is_affine
        )
        self._Z = self._prior.from_transformed(inputs)
        levels = model.likelihood.noise.detach().double()
        self._noise = levels.expand(count, len(targets))[output].clone()
        self._noise_function = noise
        self._offset, self._unit = targets.new_zeros(1), targets.new_ones(1)
        if (standardize := getattr(model, "outcome_transform", None)) is not None:
            self._offset = standardize.means.double().reshape(-1)[output, None].clone()
            self._unit = standardize.stdvs.double().reshape(-1)[output, None].clone()
        self._unit_squared = self._unit**2

        (K,) = in_chunks(lambda Z: (self._prior.kernel(Z, self._Z),), self._Z, self._rows())
        amplitude = K.diagonal().mean().clamp_min(1e-300)
        self.prior_variance = amplitude * self._unit_squared
        self._floor = _PRECISION * amplitude
        K.diagonal().add_(self._noise)
        factor = psd_safe_cholesky(K)
        residuals = (targets - self._prior.mean(self._Z))[:, None]
        self._alpha = torch.cholesky_solve(residuals, factor) * self._unit
        # kernel(x, Z) @ whitener has the explained variance as its squared norm.
        self._whitener = _inverse_transposed(factor)
        self._latest, self.size = 0, len(targets)

    def moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        return self._moments(X, len(self._Z))

    def moments_and_gradient(self, X: Tensor) -> tuple[Tensor, Tensor, Vjp]:
        prior = self._prior
        if self.needs_autograd:
            return super().moments_and_gradient(X)
        assert isinstance(prior, StationaryPrior)
        Z = prior.features(X)
        K, through_kernel = prior.kernel_and_gradient(Z, self._Z)
        V = K @ self._whitener

        def vjp(by_mean: Tensor, by_variance: Tensor) -> Tensor:
            by_kernel = (V * (-2 * self._unit_squared * by_variance)) @ self._whitener.T
            by_kernel[:, : self.size].addmm_(by_mean, self._alpha.T)
            return through_kernel(by_kernel)

        return self._mean(Z, K), self._unexplained(Z, V), vjp

    def mean_and_bound(self, X: Tensor) -> tuple[Tensor, Tensor]:
        return self._moments(X, _BOUND_DESIGNS)

    def variance_bound(self, X: Tensor, designs: int) -> Tensor:
        known, whitener = self._Z[:designs], self._whitener[:designs, :designs].contiguous()

        def compute(part: Tensor) -> tuple[Tensor]:
            Z = self._prior.features(part)
            return (self._unexplained(Z, self._prior.kernel(Z, known) @ whitener),)

        return in_chunks(compute, X, self._rows())[0]

    def covariance(self, X: Tensor) -> Tensor:
        return self._unit_squared * self._joint(self._prior.features(X))[1][None]

    def noise(self, X: Tensor) -> Tensor:
        if self._noise_function is not None:
            return self._noise_function(X)

        def of_closest_design(part: Tensor) -> tuple[Tensor]:
            K = self._prior.kernel(self._prior.features(part), self._Z[: len(self._noise)])
            return (self._noise[K.argmax(-1), None] * self._unit_squared,)

        return in_chunks(of_closest_design, X, self._rows())[0]

    def condition(self, X: Tensor, runs: Tensor | None = None) -> "ExactOutput":
        Z = self._prior.features(X)
        V, covariance = self._joint(Z)
        noise = 0.0 if runs is None else self.noise(X)[:, 0] / self._unit_squared / runs
        corner = _inverse_transposed(stable_cholesky(covariance, 1e3 * self._floor + noise))
        n = len(self._Z)
        whitener = self._whitener.new_zeros(n + len(Z), n + len(Z))
        whitener[:n, :n], whitener[n:, n:] = self._whitener, corner
        whitener[:n, n:] = self._whitener @ (V.T @ -corner)
        result = copy.copy(self)
        result._Z, result._whitener, result._latest = torch.cat([self._Z, Z]), whitener, len(Z)
        return result

    def variance_drop(self, X: Tensor) -> Tensor:
        columns = self._whitener[:, len(self._Z) - self._latest :].contiguous()

        def drop(part: Tensor) -> tuple[Tensor]:
            V = self._prior.kernel(self._prior.features(part), self._Z) @ columns
            return ((V * V).sum(-1, keepdim=True) * self._unit_squared,)

        return in_chunks(drop, X, self._rows())[0]

    def _moments(self, X: Tensor, designs: int) -> tuple[Tensor, Tensor]:
        whitener = self._whitener[:designs, :designs]

        def compute(part: Tensor) -> tuple[Tensor, Tensor]:
            Z = self._prior.features(part)
            K = self._prior.kernel(Z, self._Z)
            return self._mean(Z, K), self._unexplained(Z, K[:, :designs] @ whitener)

        mean, variance = in_chunks(compute, X, self._rows())
        return mean, variance

    def _mean(self, Z: Tensor, K: Tensor) -> Tensor:
        level = torch.addcmul(self._offset, self._prior.mean(Z), self._unit)
        return torch.addmm(level[:, None], K[:, : self.size], self._alpha)

    def _unexplained(self, Z: Tensor, V: Tensor) -> Tensor:
        variance = (self._prior.variance(Z) - (V * V).sum(-1)).clamp_min(self._floor)
        return (variance * self._unit_squared)[:, None]

    def _joint(self, Z: Tensor) -> tuple[Tensor, Tensor]:
        V = self._prior.kernel(Z, self._Z) @ self._whitener
        covariance = torch.addmm(self._prior.kernel(Z, Z), V, V.T, alpha=-1)
        covariance.diagonal().clamp_(min=self._floor)
        return V, covariance

    def _rows(self) -> int:
        """Rows per chunk: a kernel block that fits a CPU's cache, or that fills a GPU."""
        entries = 2**16 if self._Z.device.type == "cpu" else 2**25
        return max(entries // len(self._Z), 128)


def _inverse_transposed(factor: Tensor) -> Tensor:
    identity = torch.eye(len(factor), dtype=factor.dtype, device=factor.device)
    return torch.linalg.solve_triangular(factor.T, identity, upper=True)
