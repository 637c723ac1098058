"""The kernel that many outputs share, by maximum likelihood."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from botorch_qhsri._core.kernels import DECAY_SCALE, KERNELS, correlation_and_decay
from botorch_qhsri._models.kernel import category_distance, kernel_argument, scale_ordered

LEAST_NUGGET = 1e-12  # over the prior variance: a little above what rounding does to the factor
_LOG_LENGTH_SD = 2.0  # of the prior around the designs' own spread
_EVALUATIONS = 25  # of the likelihood, for each kernel
_POWER_UNIT = 0.2  # of the power, in the optimiser's variables, which evens out their slopes


@dataclass(frozen=True)
class SharedKernel:
    """A correlation on the unit cube. A design's nugget grows as its remoteness to the `power`."""

    name: str
    cat_dims: tuple[int, ...]
    lengthscale: Tensor
    power: float

    def argument(self, A: Tensor, B: Tensor) -> Tensor:
        return kernel_argument(self.name, A, B, self.lengthscale, self.cat_dims)


@dataclass(frozen=True)
class SharedLikelihood:
    """Of the `k` centred columns of `Z` (`n x k`) at `U` (`n x d`), each with its own variance.

    Attributes:
        runs, log_remoteness: `n` each.
    """

    U: Tensor
    Z: Tensor
    runs: Tensor
    log_remoteness: Tensor
    cat_dims: tuple[int, ...]

    def maximise(self, kernel: str) -> SharedKernel:
        d = self.U.shape[1]
        start = np.append(self._usual_log_length().numpy(force=True), [math.log(1e-4), 5.0])
        bounds = [(-7, 9)] * d + [(math.log(LEAST_NUGGET), 5), (0, 6 / _POWER_UNIT)]
        fits = []
        for name in KERNELS[::-1] if kernel == "auto" else [kernel]:
            options = {"maxfun": _EVALUATIONS, "ftol": 1e-4, "maxls": 6}
            fit = minimize(
                self.loss, start, (name,), "L-BFGS-B", True, bounds=bounds, options=options
            )
            fits.append((fit.fun, name, start := fit.x))
        _, name, best = min(fits, key=lambda fit: fit[0])
        lengthscale = self.U.new_tensor(best[:d]).exp()
        return SharedKernel(name, self.cat_dims, lengthscale, float(best[-1]) * _POWER_UNIT)

    def loss(self, variables: np.ndarray, name: str) -> tuple[float, np.ndarray]:
        """Minus the log posterior for each design, and its gradient.

        The variables are the logarithms of the lengthscales and of the nugget, and the power.
        """
        U, Z, n = self.U, self.Z, len(self.U)
        log_length, log_nugget, power = U.new_tensor(variables).split([U.shape[1], 1, 1])
        length, slope = log_length.exp(), _POWER_UNIT * self.log_remoteness
        K, decay = correlation_and_decay(name, kernel_argument(name, U, U, length, self.cat_dims))
        nugget = (log_nugget + power * slope).clamp_max(200).exp() / self.runs
        jitter = LEAST_NUGGET
        while (result := torch.linalg.cholesky_ex(K + (nugget + jitter).diag())).info:
            jitter *= 10
        inverse = torch.cholesky_inverse(result.L)
        alpha = torch.cholesky_solve(Z, result.L)
        squares = (alpha * Z).sum(0).clamp_min(1e-300)
        # A column counts by its size: the small ones are the roughest, and matter least.
        share = Z.norm(dim=0) / Z.norm(dim=0).sum().clamp_min(1e-300)
        offset = (log_length - self._usual_log_length()) / _LOG_LENGTH_SD
        value = n * share @ squares.log() + 2 * result.L.diagonal().log().sum() + offset @ offset

        W = inverse - (alpha * (n * share / squares)) @ alpha.T
        by_nugget, M = W.diagonal() * nugget, W * decay * DECAY_SCALE[name]
        A = scale_ordered(U - U[:1], length, self.cat_dims)
        by_length = 2 * (M.sum(0) @ A.square() - (A * (M @ A)).sum(0))
        for column in self.cat_dims:
            by_length[column] = (M * category_distance(U, U, length, column)).sum()
        by_length += 2 * offset / _LOG_LENGTH_SD
        rest = torch.stack([by_nugget.sum(), by_nugget @ slope, value])
        numbers = torch.cat([by_length, rest]).numpy(force=True) / n
        return float(numbers[-1]), numbers[:-1]

    def _usual_log_length(self) -> Tensor:
        spread = self.U.std(0, correction=0).clamp_min(1e-2)
        if self.cat_dims:
            spread[list(self.cat_dims)] = 0.3
        return (2 * math.sqrt(self.U.shape[1]) * spread).log()
