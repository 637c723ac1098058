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
from scipy.special import wrightomega
from torch import Tensor

from botorch_qhsri._core.kernels import ARGUMENT_SCALE, DECAY_SCALE, correlation_and_decay
from botorch_qhsri._models.blocks import shuffled
from botorch_qhsri._models.factors import describe_one_factor
from botorch_qhsri._models.kernel import (
    Hyperparameters,
    category_distance,
    inverse_of,
    scale_ordered,
)

# The least noise variance, as a share of the prior variance, that keeps a factorisation stable.
JITTER = {torch.float64: 1e-9, torch.float32: 1e-4}

_PADDING_VARIANCE = 1e30
_MEAN_PRECISION = 0.25
_TOLERANCE, _TOLERANCE_PER_VALUE = 0.02, 1e-3  # in log probability: far within the sampling error
_LAST_STEP = 5  # tolerances: after a step this small, the next would be below one
_REACH = 3  # times the gain predicted for its next step, that a descent may still make in all
_MAX_STEPS, _RADIUS = 50, 2.0
_ROUGH = 10  # tolerances
# Factors on the prior's lengthscales, and noise factors.
_STARTS = ((0.3, 1e-4), (1.0, 0.1), (2.0, 1e-3), (10.0, 1e-7))
_NOISY_STARTS = ((0.3, 1.0), (1.0, 1.0))  # a longer one would find flat functions


@dataclass(frozen=True)
class Hyperprior:
    """Log-normal priors, each as its median and the deviation of its logarithm.

    Attributes:
        shared: a further deviation, of a factor on all the lengthscales and on the function's own
            deviation at once. It makes a function smoother, and leaves its slopes as they are.
        below: the variance's deviation below its median, where the lengthscales then stay as they
            are. None is the same as above it.
    """

    lengthscale: tuple[float, float]  # the median is multiplied by sqrt(d), or d / sqrt(n) if more
    variance: tuple[float, float]
    noise_factor: tuple[float, float]
    shared: float = 0.0
    below: float | None = None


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
    white: Tensor  # the values and a column of ones, times the factor's inverse


class Likelihood:
    """Minus the log posterior density of the hyperparameters, with blocks taken as independent."""

    def __init__(
        self, blocks: Observations, prior: Hyperprior, cat_dims: tuple[int, ...], jitter: float
    ) -> None:
        self.cat_dims, self.jitter = cat_dims, jitter
        self._hold(blocks)
        d = blocks.U.shape[-1]
        varies = (blocks.U[:1, :1] != blocks.U).flatten(0, 1).any(0).numpy(force=True)
        together = describe_one_factor(blocks.U[0])
        sizes = together.sum(1)
        varying = round((varies / sizes).sum()) or d
        # Fewer designs than variables are all about equally far apart, and can only show a trend.
        stretch = math.sqrt(varying * max(1, varying / blocks.y.numel()))
        lengthscale = (prior.lengthscale[0] * stretch, prior.lengthscale[1])
        medians, deviations = np.array([lengthscale] * d + [prior.variance, prior.noise_factor]).T
        covariance = np.diag(deviations**2)
        # A factor's many descriptors weigh as much as one variable, and matter more or less as one.
        medians[:d] *= np.sqrt(sizes)
        covariance[:d, :d] += deviations[0] ** 2 * together * (sizes > 1)
        smoother = prior.shared * np.concatenate([varies, [2, 0]])
        covariance += np.outer(smoother, smoother)
        self.centre, self._above = np.log(medians), np.linalg.inv(covariance)
        self._below = self._above.copy()
        if prior.below is not None:
            self._below[-2] = self._below[:, -2] = 0
            self._below[-2, -2] = prior.below**-2
        self._eye = np.eye(d + 2, dtype=bool)
        self.lower = np.log([1e-3] * d + [1e-6, 1e-12])
        self.upper = np.log([1e3] * d + [1e5, 1e6])

    def pilot(self, size: int | None = None, blocks: int = 1) -> "Likelihood":
        """With the same prior, the likelihood of the last `blocks`, or of `size` values of each."""
        data, pilot = self.data, copy.copy(self)
        rows = shuffled(data.y.shape[1], 0, data.y.device)[:size]
        parts = data.U, data.y, data.fixed, data.scaled
        U, y, fixed, scaled = (part[-blocks:, rows] for part in parts)
        pilot._hold(Observations(U, y, fixed, scaled, data.dof, data.squares))
        return pilot.rough()

    def rough(self) -> "Likelihood":
        """The same, with descents that stop early: enough for a start, or to compare fits."""
        rough = copy.copy(self)
        rough.tolerance *= _ROUGH
        return rough

    def fresh_starts(self, kernel: str, noisy: bool = False) -> list[Hyperparameters]:
        """From a rough function to a nearly linear one. A start costs far less than a descent."""
        pairs = _NOISY_STARTS if noisy else _STARTS
        return [replace(self.at_centre(kernel, s), noise_factor=factor) for s, factor in pairs]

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

    def rescaled(self, start: Hyperparameters) -> Hyperparameters:
        """`start` with the mean and scale that suit these values, at the cost of one evaluation."""
        point = self._at(start)
        return (
            self._optimum(point)[0]
            if point.loss < math.inf
            else self.minimise_from_best([start])[0]
        )

    def _at(self, start: Hyperparameters) -> _Point:
        theta = np.log([*start.lengthscale, start.variance, start.noise_factor])
        return self.evaluate(start.kernel, theta.clip(self.lower, self.upper), rescale=True)

    def _optimum(self, point: _Point) -> tuple[Hyperparameters, float]:
        return self._hyperparameters(point.kernel, point.theta, point.mean), point.loss

    def _hyperparameters(self, kernel: str, theta: np.ndarray, mean: float) -> Hyperparameters:
        *lengthscale, variance, factor = np.exp(theta).tolist()
        return Hyperparameters(kernel, self.cat_dims, tuple(lengthscale), variance, mean, factor)

    def _descend(self, point: _Point, to_beat: float) -> _Point:
        """Stops at an optimum, or once the loss is not expected to fall below `to_beat`."""
        radius, derivatives = _RADIUS, None
        for steps in range(_MAX_STEPS if point.loss < math.inf else 0):
            gradient, curvature = derivatives = derivatives or self.derivatives(point)
            free = np.where(gradient > 0, point.theta > self.lower, point.theta < self.upper)
            # This damping holds each coordinate's step near `radius`, and vanishes at the optimum.
            damped = curvature + np.diag(np.abs(gradient) / radius)
            step = -np.linalg.solve(damped * (np.outer(free, free) | self._eye), gradient * free)
            step *= radius / max(radius, np.abs(step).max())
            predicted = -gradient @ step
            if predicted < self.tolerance or (steps and point.loss - _REACH * predicted > to_beat):
                break
            theta = (point.theta + step).clip(self.lower, self.upper)
            trial = self.evaluate(point.kernel, theta, rescale=True)
            gained = point.loss - trial.loss
            radius = min(2 * radius, _RADIUS) if gained > predicted / 4 else np.abs(step).max() / 2
            if gained > 0:
                point, derivatives = trial, None
                if max(predicted, gained) < _LAST_STEP * self.tolerance:
                    break
        return point

    @torch.inference_mode()
    def evaluate(self, kernel: str, theta: np.ndarray, rescale: bool = False) -> _Point:
        """The loss at `theta`, with the constant mean at its optimum.

        If `rescale`, so is a common factor on the variance and the noise. It leaves the
        factorisation as it is, and spares a descent the steps along a curved valley.
        """
        data, (U, squares, ones, y_and_ones) = self.data, self._columns
        variance, noise_factor = math.exp(theta[-2]), math.exp(theta[-1])
        weights = U.new_tensor(ARGUMENT_SCALE[kernel] * np.exp(-2 * theta[:-2, None]))
        norms = squares @ weights
        right = torch.cat([U * (-2 * weights.T), ones, norms], -1)
        argument = torch.cat([U, norms, ones], -1) @ right.mT
        for column in self.cat_dims:
            argument.addcmul_(self._apart(column), weights[column])
        # The covariance is factorised over its variance, which saves passes over the matrix.
        matrix, decay = correlation_and_decay(kernel, argument)
        noise = torch.add(data.fixed, data.scaled, alpha=noise_factor).div_(variance)
        torch.add(noise, 1 + self.jitter, out=matrix.diagonal(0, -2, -1))
        factor, failed = torch.linalg.cholesky_ex(matrix.mT)
        decay.diagonal(0, -2, -1).zero_()

        white = torch.linalg.solve_triangular(factor, y_and_ones, upper=False)
        flat, log_root = white.flatten(0, 1), factor.diagonal(0, -2, -1).log().sum()
        numbers = torch.cat([(flat.T @ flat).view(-1), log_root[None], failed]).tolist()
        yy, y1, _, one, log_root = numbers[:5]
        if any(numbers[5:]) or not math.isfinite(sum(numbers)):
            return _Point(theta, kernel, math.inf, 0.0, decay, noise, factor, white)

        def best_mean(shift: float) -> tuple[float, float]:
            """And the sum of standardised squares that it leaves."""
            mean = y1 / (one + _MEAN_PRECISION * variance * math.exp(shift))
            squares = max(yy - mean * (2 * y1 - mean * one), 0) / variance
            return mean, (squares + data.squares / noise_factor) * math.exp(-shift)

        shift = self._best_shift(theta, best_mean(0)[1]) if rescale and self._size else 0.0
        loss = 2 * log_root + data.y.numel() * theta[-2] + data.dof * theta[-1]
        loss += shift * (self._size + data.dof)
        (mean, misfit), theta = best_mean(shift), np.concatenate([theta[:-2], theta[-2:] + shift])
        away = theta - self.centre
        loss += misfit + _MEAN_PRECISION * mean**2 + away @ self._precision(theta) @ away
        return _Point(theta, kernel, loss / 2, mean, decay, noise, factor, white)

    def _best_shift(self, theta: np.ndarray, misfit: float) -> float:
        """What to add to the logarithms of both the variance and the noise factor."""
        precision = self._precision(theta)[-2:].sum(0)
        slope = self._size + self.data.dof + 2 * precision @ (theta - self.centre)
        bend = 2 * precision[-2:].sum()
        # The root of slope + bend * shift = misfit * exp(-shift).
        omega = wrightomega(math.log(misfit / bend + 1e-300) + slope / bend)
        shift = max(omega - slope / bend, *(self.lower - theta)[-2:])
        return min(shift, *(self.upper - theta)[-2:])

    @torch.inference_mode()
    def derivatives(self, point: _Point) -> tuple[np.ndarray, np.ndarray]:
        """The loss's gradient in `theta`, and a positive definite stand-in for its Hessian.

        With dK the derivative of the covariance K in one parameter and alpha = K⁻¹ y, the gradient
        is (tr(K⁻¹ dK) - alpha' dK alpha) / 2, and the information a quadratic form in dK alpha.
        """
        data, decay, d = self.data, point.decay, len(point.theta) - 2
        variance, noise_factor = math.exp(point.theta[-2]), math.exp(point.theta[-1])
        (U, squares, ones, y_and_ones), factor = self._columns, point.factor
        centring = U.new_tensor([[1.0], [-point.mean]])
        alpha = torch.linalg.solve_triangular(factor.mT, point.white @ centring, upper=True)
        inverse = torch.cholesky_inverse(factor).mT
        noises = torch.stack([point.noise, data.scaled], -1)
        by_noise = inverse.diagonal(0, -2, -1)[..., None] * noises
        weighted = inverse.mul_(decay)

        # For a lengthscale, dK[a, b] is proportional to decay[a, b] * (U[a] - U[b])².
        traces = (U * weighted.sum(-1, keepdim=True)).sub_(weighted @ U).mul_(U)
        sums = decay @ torch.cat([ones, U, squares], -1).mul_(alpha)
        moved = sums[..., d + 1 :].addcmul(squares, sums[..., :1])
        moved.addcmul_(U, sums[..., 1 : d + 1], value=-2)
        for column in self.cat_dims:
            apart = self._apart(column)
            traces[..., column] = (weighted * apart).sum(-1) / 2
            moved[..., column] = ((decay * apart) @ alpha).squeeze(-1)

        # For the variance dK is K less the noise, and K alpha is the centred y.
        y, noises = y_and_ones @ centring, noises.mul_(alpha)
        moved = torch.cat([moved, y - noises[..., :1], noises[..., 1:], y], -1)
        white = torch.linalg.solve_triangular(factor, moved, upper=False).flatten(0, 1)
        traces = torch.cat([traces, by_noise], -1).sum((0, 1))
        numbers = torch.cat([traces[None], white.T @ white[:, :-1]]).cpu().numpy()
        traces, information, fits = numbers[0], numbers[1:-1], numbers[-1]
        traces[:d] *= 2
        traces[d] = data.y.numel() - traces[d]

        rate = DECAY_SCALE[point.kernel] * np.exp(-2 * point.theta[:-2])
        rate = np.concatenate([rate, [1.0, noise_factor / variance]])
        gradient = rate * (traces - fits / variance) / 2
        precision = self._precision(point.theta)
        gradient += precision @ (point.theta - self.centre)
        curvature = information * rate * (rate[:, None] / (2 * variance)) + precision
        gradient[-1] += (data.dof - data.squares / noise_factor) / 2
        curvature[-1, -1] += data.squares / noise_factor / 2
        return gradient, curvature

    def _precision(self, theta: np.ndarray) -> np.ndarray:
        """The prior's, on the side of the median variance where `theta` lies."""
        return self._below if theta[-2] < self.centre[-2] else self._above

    def _apart(self, column: int) -> Tensor:
        U = self.data.U
        return category_distance(U, U, torch.ones_like(U[0, 0]), column)

    def _hold(self, data: Observations) -> None:
        """Take on `data`, with what every evaluation needs of it."""
        U = scale_ordered(data.U - data.U[:, :1], torch.ones_like(data.U[0, 0]), self.cat_dims)
        ones = torch.ones_like(data.y)[..., None]
        self.data = data
        self.tolerance = max(_TOLERANCE, _TOLERANCE_PER_VALUE * data.y.numel())
        self._columns = U, U * U, ones, torch.cat([data.y[..., None], ones], -1)
        # The values that are not padding, or 0 if known variances rule out rescaling.
        real = data.fixed < _PADDING_VARIANCE
        self._size = int(real.sum() * ~(data.fixed * real).any())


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
        inverse = inverse_of(covariance)
        alpha = (inverse @ (part.y - prior.mean).unsqueeze(-1)).squeeze(-1)
        residual[index[real]] = (noise * alpha)[real]
        freedom[index[real]] = (noise * inverse.diagonal(dim1=-2, dim2=-1))[real]
    return residual, freedom
