"""The most probable hyperparameters of a GP, by damped Newton steps.

The curvature is the average information matrix (Gilmour, Thompson and Cullis, 1995), which costs
O(n² d) once the gradient is known, and needs several times fewer factorisations than L-BFGS.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from botorch_qhsri._core.kernels import DECAY_SCALE, correlation_and_decay
from botorch_qhsri._models._kernel import (
    Hyperparameters,
    category_distance,
    kernel_argument,
    scale_ordered,
)

# The least noise variance, as a share of the prior variance, that keeps a factorisation stable.
JITTER = {torch.float64: 1e-9, torch.float32: 1e-4}

_PADDING_VARIANCE = 1e30
_MEAN_PRECISION = 0.25
_TOLERANCE = 0.02  # in units of log probability
_MAX_STEPS = 50


@dataclass(frozen=True)
class Hyperprior:
    """Log-normal priors, each as its median and the deviation of its logarithm."""

    lengthscale: tuple[float, float]  # the median is multiplied by sqrt(d)
    variance: tuple[float, float]
    noise_factor: tuple[float, float]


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
    covariance: Tensor
    factor: Tensor
    alpha: Tensor


class Likelihood:
    """Minus the log posterior density of the hyperparameters, with blocks taken as independent."""

    def __init__(
        self, blocks: Observations, prior: Hyperprior, cat_dims: tuple[int, ...], jitter: float
    ) -> None:
        self.data, self.cat_dims, self.jitter = blocks, cat_dims, jitter
        d = blocks.U.shape[-1]
        varying = int((blocks.U[:1, :1] != blocks.U).flatten(0, 1).any(0).sum()) or d
        lengthscale = (prior.lengthscale[0] * math.sqrt(varying), prior.lengthscale[1])
        medians, deviations = np.array([lengthscale] * d + [prior.variance, prior.noise_factor]).T
        self.centre, self.precision = np.log(medians), deviations**-2.0
        self.lower = np.log([1e-3] * d + [1e-6, 1e-12])
        self.upper = np.log([1e3] * d + [1e5, 1e6])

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
            theta = np.log([*start.lengthscale, start.variance, start.noise_factor])
            point = self._descend(start.kernel, theta.clip(self.lower, self.upper), to_beat)
            if point.loss < to_beat:
                best = self._hyperparameters(point.kernel, point.theta, point.mean), point.loss
        if best is None:
            raise torch.linalg.LinAlgError(
                "The covariance matrix is not positive definite from any starting point. "
                "Check that `bounds` is on the scale of the designs."
            )
        return best

    def _hyperparameters(self, kernel: str, theta: np.ndarray, mean: float) -> Hyperparameters:
        *lengthscale, variance, factor = np.exp(theta).tolist()
        return Hyperparameters(kernel, self.cat_dims, tuple(lengthscale), variance, mean, factor)

    def _descend(self, kernel: str, theta: np.ndarray, to_beat: float) -> _Point:
        point, radius = self.evaluate(kernel, theta), 2.0
        if point.loss == math.inf:
            return point
        gradient, curvature = self.derivatives(point)
        for steps in range(_MAX_STEPS):
            free = np.where(gradient > 0, point.theta > self.lower, point.theta < self.upper)
            # This damping holds each coordinate's step near `radius`, and vanishes at the optimum.
            damped = curvature + np.diag(np.abs(gradient) / radius)
            step = np.zeros_like(theta)
            step[free] = -np.linalg.solve(damped[np.ix_(free, free)], gradient[free])
            step *= radius / max(radius, np.abs(step).max())
            predicted = -gradient @ step
            if predicted < _TOLERANCE or (steps >= 3 and point.loss - 10 * predicted > to_beat):
                break
            trial = self.evaluate(kernel, (point.theta + step).clip(self.lower, self.upper))
            gained = point.loss - trial.loss
            radius = min(2 * radius, 2.0) if gained > predicted / 4 else np.abs(step).max() / 2
            if gained > 0:
                point = trial
                gradient, curvature = self.derivatives(point)
        return point

    def evaluate(self, kernel: str, theta: np.ndarray) -> _Point:
        """The loss at `theta`, with the constant mean at its optimum."""
        data = self.data
        variance, noise_factor = np.exp(theta[-2:]).tolist()
        lengthscale = data.U.new_tensor(np.exp(theta[:-2]))
        argument = kernel_argument(kernel, data.U, data.U, lengthscale, self.cat_dims)
        correlation, decay = correlation_and_decay(kernel, argument)
        covariance = correlation * variance
        noise = data.fixed + noise_factor * data.scaled + self.jitter * variance
        covariance.diagonal(dim1=-2, dim2=-1).add_(noise)
        factor, failed = torch.linalg.cholesky_ex(covariance)
        covariance.diagonal(dim1=-2, dim2=-1).fill_(variance * (1 + self.jitter))

        right = torch.stack([data.y, torch.ones_like(data.y)], -1)
        y, one = torch.linalg.solve_triangular(factor, right, upper=False).unbind(-1)
        mean = (y * one).sum() / (one.square().sum() + _MEAN_PRECISION)
        white = y - mean * one
        alpha = torch.linalg.solve_triangular(factor.mT, white.unsqueeze(-1), upper=True)
        fit = white.square().sum() / 2 + factor.diagonal(dim1=-2, dim2=-1).log().sum()
        loss, level = torch.stack([fit.masked_fill(failed.any(), math.inf), mean]).tolist()
        loss += (data.dof * theta[-1] + data.squares / noise_factor) / 2
        loss += (_MEAN_PRECISION * level**2 + self.precision @ (theta - self.centre) ** 2) / 2
        loss = loss if math.isfinite(loss) else math.inf
        return _Point(theta, kernel, loss, level, decay, covariance, factor, alpha)

    def derivatives(self, point: _Point) -> tuple[np.ndarray, np.ndarray]:
        """The loss's gradient in `theta`, and a positive definite stand-in for its Hessian."""
        data, alpha = self.data, point.alpha
        variance, noise_factor = np.exp(point.theta[-2:]).tolist()
        lengthscale = data.U.new_tensor(np.exp(point.theta[:-2]))
        inverse = torch.cholesky_inverse(point.factor).mT
        # With dK the derivative of the covariance in one parameter, the gradient is
        # sum(excess * dK) / 2, and the information is a quadratic form in moved = dK @ alpha.
        excess = torch.baddbmm(inverse, alpha, alpha.mT, alpha=-1)
        decay = point.decay * (variance * DECAY_SCALE[point.kernel])
        weighted = excess * decay

        # For a lengthscale, dK[a, b] = decay[a, b] * (Z[a] - Z[b])².
        Z = scale_ordered(data.U - data.U[:, :1], lengthscale, self.cat_dims)
        traces = 2 * (Z * (Z * weighted.sum(-1, keepdim=True) - weighted @ Z)).sum((0, 1))
        moved = Z * (Z * (decay @ alpha) - 2 * decay @ (alpha * Z)) + decay @ (alpha * Z * Z)
        for column in self.cat_dims:
            apart = category_distance(data.U, data.U, lengthscale, column)
            traces[column] = (weighted * apart).sum()
            moved[..., column] = ((decay * apart) @ alpha).squeeze(-1)

        noise = noise_factor * data.scaled
        variance_trace = (excess * point.covariance).sum()
        noise_trace = (excess.diagonal(dim1=-2, dim2=-1) * noise).sum()
        traces = torch.cat([traces, torch.stack([variance_trace, noise_trace])])
        moved = torch.cat([moved, point.covariance @ alpha, noise.unsqueeze(-1) * alpha], -1)
        white = torch.linalg.solve_triangular(point.factor, moved, upper=False).flatten(0, 1)
        both = torch.cat([traces.unsqueeze(0), white.T @ white]).cpu().numpy() / 2

        gradient = both[0] + self.precision * (point.theta - self.centre)
        curvature = both[1:] + np.diag(self.precision)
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
