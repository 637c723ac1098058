"""The most probable hyperparameters of a GP, by damped Newton steps.

The curvature is the average information matrix (Gilmour, Thompson and Cullis, 1995), which costs
O(n² d) once the gradient is known, and needs several times fewer factorisations than L-BFGS.
"""

import copy
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from botorch_qhsri._core.kernels import DECAY_SCALE, correlation_and_decay
from botorch_qhsri._models.blocks import shuffled
from botorch_qhsri._models.kernel import (
    Hyperparameters,
    category_distance,
    kernel_argument,
    scale_ordered,
)

# The least noise variance, as a share of the prior variance, that keeps a factorisation stable.
JITTER = {torch.float64: 1e-9, torch.float32: 1e-4}

_PADDING_VARIANCE = 1e30
_MEAN_PRECISION = 0.25
_TOLERANCE, _TOLERANCE_PER_VALUE = 0.02, 1e-3  # in log probability: far within the sampling error
_LAST_STEP = 5  # tolerances: after a step this small, the next would be below one
_REACH = 3  # times the gain predicted for its next step, that a descent may still make in all
_MAX_STEPS = 50


@dataclass(frozen=True)
class Hyperprior:
    """Log-normal priors, each as its median and the deviation of its logarithm."""

    lengthscale: tuple[float, float]  # the median is multiplied by sqrt(d), or d / sqrt(n) if more
    variance: tuple[float, float]
    noise_factor: tuple[float, float]
    shared: float = 0.0  # a further deviation, of a factor on all the lengthscales


@dataclass(frozen=True)
class Observations:
    """Values `y` (`n`) at `U` (`n x d`), of variance `fixed + noise_factor * scaled`.

    Replicates say more about the factor: `squares / noise_factor` is chi-squared with `dof`
    degrees of freedom.
    """

    U: Tensor
    y: Tensor
    fixed: Tensor
    scaled: Tensor
    dof: float = 0.0
    squares: float = 0.0

    def take(self, blocks: Tensor) -> "Observations":
        """The observations in `blocks`. Padding (-1) is too noisy to have any influence."""
        fixed = self.fixed[blocks].masked_fill(blocks < 0, _PADDING_VARIANCE)
        return Observations(
            self.U[blocks], self.y[blocks], fixed, self.scaled[blocks], self.dof, self.squares
        )


class _Point(NamedTuple):
    """The loss at `theta`, with the by-products that its derivatives need."""

    theta: np.ndarray  # logarithms of the d lengthscales, the variance and the noise factor
    kernel: str
    loss: float
    mean: float
    decay: Tensor
    noise: Tensor  # over the variance, as is the matrix behind `factor`
    factor: Tensor
    white: Tensor


class Likelihood:
    """Minus the log posterior density of the hyperparameters, with blocks taken as independent."""

    def __init__(
        self, blocks: Observations, prior: Hyperprior, cat_dims: tuple[int, ...], jitter: float
    ) -> None:
        self.data, self.cat_dims, self.jitter = blocks, cat_dims, jitter
        self._y_and_ones = torch.stack([blocks.y, torch.ones_like(blocks.y)], -1)
        d = blocks.U.shape[-1]
        varies = (blocks.U[:1, :1] != blocks.U).flatten(0, 1).any(0).numpy(force=True)
        varying = int(varies.sum()) or d
        # Fewer designs than variables are all about equally far apart, and can only show a trend.
        stretch = math.sqrt(varying * max(1, varying / blocks.y.numel()))
        lengthscale = (prior.lengthscale[0] * stretch, prior.lengthscale[1])
        medians, deviations = np.array([lengthscale] * d + [prior.variance, prior.noise_factor]).T
        covariance = np.diag(deviations**2)
        covariance[:d, :d] += prior.shared**2 * np.outer(varies, varies)
        self.centre, self.precision = np.log(medians), np.linalg.inv(covariance)
        self.lower = np.log([1e-3] * d + [1e-6, 1e-12])
        self.upper = np.log([1e3] * d + [1e5, 1e6])

    def pilot(self, size: int | None = None, blocks: int = 1) -> "Likelihood":
        """With the same prior, the likelihood of the last `blocks`, or of `size` values of each."""
        data, pilot = self.data, copy.copy(self)
        rows = shuffled(data.y.shape[1], 0, data.y.device)[:size]
        parts = (data.U, data.y, data.fixed, data.scaled, self._y_and_ones)
        U, y, fixed, scaled, pilot._y_and_ones = (part[-blocks:, rows] for part in parts)
        pilot.data = replace(data, U=U, y=y, fixed=fixed, scaled=scaled)
        return pilot

    def at_centre(self, kernel: str, stretch: float = 1.0) -> Hyperparameters:
        """The prior's medians, with the lengthscales multiplied by `stretch`."""
        theta = self.centre.copy()
        theta[:-2] += math.log(stretch)
        return self._hyperparameters(kernel, theta, 0.0)

    def minimise(
        self, starts: list[Hyperparameters], best: tuple[Hyperparameters, float] | None = None
    ) -> tuple[Hyperparameters, float]:
        """The best of `best` and of the optima reached from `starts`, with its loss."""
        for start in starts:
            to_beat = math.inf if best is None else best[1]
            point = self._descend(self._at(start), to_beat)
            if point.loss < to_beat:
                best = self._optimum(point)
        if best is None:
            raise torch.linalg.LinAlgError(
                "The covariance matrix is not positive definite from any starting point. "
                "Check that `bounds` is on the scale of the designs."
            )
        return best

    def minimise_from_best(self, starts: list[Hyperparameters]) -> tuple[Hyperparameters, float]:
        """`minimise`, but from the one of `starts` whose loss is the least."""
        point = self._descend(min(map(self._at, starts), key=lambda p: p.loss), math.inf)
        if point.loss == math.inf:
            return self.minimise([self.at_centre(point.kernel, stretch=0.3)])
        return self._optimum(point)

    def _at(self, start: Hyperparameters) -> _Point:
        theta = np.log([*start.lengthscale, start.variance, start.noise_factor])
        return self.evaluate(start.kernel, theta.clip(self.lower, self.upper))

    def _optimum(self, point: _Point) -> tuple[Hyperparameters, float]:
        found = self._hyperparameters(point.kernel, point.theta, point.mean)
        return replace(found, loss=point.loss), point.loss

    def _hyperparameters(self, kernel: str, theta: np.ndarray, mean: float) -> Hyperparameters:
        *lengthscale, variance, factor = np.exp(theta).tolist()
        return Hyperparameters(kernel, self.cat_dims, tuple(lengthscale), variance, mean, factor)

    def _descend(self, point: _Point, to_beat: float) -> _Point:
        """Stops at an optimum, or once the loss is not expected to fall below `to_beat`."""
        tolerance = max(_TOLERANCE, _TOLERANCE_PER_VALUE * self.data.y.numel())
        radius, derivatives = 2.0, None
        for steps in range(_MAX_STEPS if point.loss < math.inf else 0):
            gradient, curvature = derivatives = derivatives or self.derivatives(point)
            free = np.where(gradient > 0, point.theta > self.lower, point.theta < self.upper)
            # This damping holds each coordinate's step near `radius`, and vanishes at the optimum.
            damped = curvature + np.diag(np.abs(gradient) / radius)
            step = np.zeros_like(point.theta)
            step[free] = -np.linalg.solve(damped[np.ix_(free, free)], gradient[free])
            step *= radius / max(radius, np.abs(step).max())
            predicted = -gradient @ step
            if predicted < tolerance or (steps and point.loss - _REACH * predicted > to_beat):
                break
            trial = self.evaluate(point.kernel, (point.theta + step).clip(self.lower, self.upper))
            gained = point.loss - trial.loss
            radius = min(2 * radius, 2.0) if gained > predicted / 4 else np.abs(step).max() / 2
            if gained > 0:
                point, derivatives = trial, None
                if max(predicted, gained) < _LAST_STEP * tolerance:
                    break
        return point

    def evaluate(self, kernel: str, theta: np.ndarray) -> _Point:
        """The loss at `theta`, with the constant mean at its optimum."""
        data = self.data
        variance, noise_factor = np.exp(theta[-2:]).tolist()
        lengthscale = data.U.new_tensor(np.exp(theta[:-2]))
        argument = kernel_argument(kernel, data.U, data.U, lengthscale, self.cat_dims)
        # The covariance is factorised over its variance, which saves passes over the matrix.
        matrix, decay = correlation_and_decay(kernel, argument)
        noise = torch.add(data.fixed, data.scaled, alpha=noise_factor).div_(variance)
        matrix.diagonal(dim1=-2, dim2=-1).copy_(noise + (1 + self.jitter))
        factor, failed = torch.linalg.cholesky_ex(matrix.mT)
        decay.diagonal(dim1=-2, dim2=-1).zero_()

        white = torch.linalg.solve_triangular(factor, self._y_and_ones, upper=False)
        y, one = white.unbind(-1)
        mean = (y * one).sum() / (one.square().sum() + _MEAN_PRECISION * variance)
        white = y - mean * one
        fit = white.square().sum() / (2 * variance) + factor.diagonal(dim1=-2, dim2=-1).log().sum()
        loss, level = torch.stack([fit.masked_fill(failed.any(), math.inf), mean]).tolist()
        loss += (y.numel() * theta[-2] + data.dof * theta[-1] + data.squares / noise_factor) / 2
        loss += (
            _MEAN_PRECISION * level**2 + (away := theta - self.centre) @ self.precision @ away
        ) / 2
        loss = loss if math.isfinite(loss) else math.inf
        return _Point(theta, kernel, loss, level, decay, noise, factor, white)

    def derivatives(self, point: _Point) -> tuple[np.ndarray, np.ndarray]:
        """The loss's gradient in `theta`, and a positive definite stand-in for its Hessian.

        With dK the derivative of the covariance K in one parameter and alpha = K⁻¹ y, the gradient
        is (tr(K⁻¹ dK) - alpha' dK alpha) / 2, and the information a quadratic form in dK alpha.
        """
        data, decay, d = self.data, point.decay, len(point.theta) - 2
        variance, noise_factor = np.exp(point.theta[-2:]).tolist()
        lengthscale = data.U.new_tensor(np.exp(point.theta[:-2]))
        alpha = torch.linalg.solve_triangular(point.factor.mT, point.white[..., None], upper=True)
        inverse = torch.cholesky_inverse(point.factor).mT
        diagonal = inverse.diagonal(dim1=-2, dim2=-1).clone()
        weighted = inverse.mul_(decay)

        # For a lengthscale, dK[a, b] is proportional to decay[a, b] * (Z[a] - Z[b])².
        Z = scale_ordered(data.U - data.U[:, :1], lengthscale, self.cat_dims)
        traces = 2 * (Z * (Z * weighted.sum(-1, keepdim=True) - weighted @ Z)).sum((0, 1))
        sums = decay @ torch.cat([alpha, alpha * Z, alpha * Z * Z], -1)
        moved = Z * (Z * sums[..., :1] - 2 * sums[..., 1 : d + 1]) + sums[..., d + 1 :]
        for column in self.cat_dims:
            apart = category_distance(data.U, data.U, lengthscale, column)
            traces[column] = (weighted * apart).sum()
            moved[..., column] = ((decay * apart) @ alpha).squeeze(-1)

        # For the variance dK is K less the noise, and K alpha is known.
        rate, scaled = DECAY_SCALE[point.kernel], data.scaled * (noise_factor / variance)
        others = [(1 - diagonal * point.noise).sum(), (diagonal * scaled).sum()]
        signal = (data.y - point.mean)[..., None] - point.noise[..., None] * alpha
        moved = torch.cat([rate * moved, signal, scaled[..., None] * alpha], -1)
        traces = torch.cat([rate * traces, torch.stack(others)])
        traces -= (alpha * moved).sum((0, 1)) / variance
        white = torch.linalg.solve_triangular(point.factor, moved, upper=False).flatten(0, 1)
        both = torch.cat([traces[None], white.T @ white / variance]).cpu().numpy() / 2

        gradient = both[0] + self.precision @ (point.theta - self.centre)
        curvature = both[1:] + self.precision
        gradient[-1] += (data.dof - data.squares / noise_factor) / 2
        curvature[-1, -1] += data.squares / noise_factor / 2
        return gradient, curvature


def residuals(
    data: Observations, blocks: Tensor, prior: Hyperparameters, jitter: float
) -> tuple[Tensor, Tensor]:
    """Each observation's distance from the posterior mean, and one minus its leverage.

    Each is judged within its block of the partition `blocks`.
    """
    residual, freedom = torch.empty_like(data.y), torch.empty_like(data.y)
    for index in blocks.split(16):
        part, real = data.take(index), index >= 0
        noise = part.fixed + prior.noise_factor * part.scaled + jitter * prior.variance
        covariance = prior.covariance(part.U, part.U)
        covariance.diagonal(dim1=-2, dim2=-1).add_(noise)
        inverse = torch.cholesky_inverse(torch.linalg.cholesky(covariance))
        alpha = (inverse @ (part.y - prior.mean).unsqueeze(-1)).squeeze(-1)
        residual[index[real]] = (noise * alpha)[real]
        freedom[index[real]] = (noise * inverse.diagonal(dim1=-2, dim2=-1))[real]
    return residual, freedom
