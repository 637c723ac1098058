"""Stationary kernels on the unit cube, as plain tensor functions and as GPyTorch modules.

Fitting evaluates a kernel some hundred times on small matrices, where GPyTorch's dispatch would
cost more than the arithmetic.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import torch
from gpytorch.kernels import Kernel, MaternKernel, RBFKernel, ScaleKernel
from linear_operator.utils.cholesky import psd_safe_cholesky
from torch import Tensor, nn

from botorch_qhsri._core.kernels import ARGUMENT_SCALE, correlation, left_factor, right_factor

# Two categories are as far apart as two uniform points on [0, 1] are in mean square.
_CATEGORY_GAP = 1 / 6


def scale_ordered(U: Tensor, lengthscale: Tensor, cat_dims: tuple[int, ...]) -> Tensor:
    """`U` (`... x d`) in lengthscales, with zeros in the categorical columns."""
    weight = lengthscale.reciprocal()
    if cat_dims:
        weight = weight.index_fill(-1, torch.tensor(cat_dims, device=U.device), 0)
    return U * weight


def category_distance(A: Tensor, B: Tensor, lengthscale: Tensor, column: int) -> Tensor:
    """What one categorical column adds to the squared distance in lengthscales."""
    differs = A[..., :, None, column] != B[..., None, :, column]
    return differs * (_CATEGORY_GAP / lengthscale[column].square())


def kernel_argument(
    kernel: str, A: Tensor, B: Tensor, lengthscale: Tensor, cat_dims: tuple[int, ...]
) -> Tensor:
    """What `correlation` takes: `... x a x d` and `... x b x d` give `... x a x b`."""
    origin = B[..., :1, :].detach() if B.shape[-2] else 0
    left, right = (scale_ordered(U - origin, lengthscale, cat_dims) for U in (A, B))
    total = left_factor(left) @ right_factor(kernel, right)
    for column in cat_dims:
        total.add_(category_distance(A, B, lengthscale, column), alpha=ARGUMENT_SCALE[kernel])
    return total


def inverse_root(matrix: Tensor) -> Tensor:
    """`R` such that `R @ R.T` is the inverse of a positive definite `matrix`."""
    eye = torch.eye(len(matrix), dtype=matrix.dtype, device=matrix.device)
    return torch.linalg.solve_triangular(torch.linalg.cholesky(matrix), eye, upper=False).T


def inverse_of(covariance: Tensor) -> Tensor:
    """With a warning, it adds jitter if tiny lengthscales have magnified the rounding errors."""
    return torch.cholesky_inverse(psd_safe_cholesky(covariance, jitter=1e-8, max_tries=8))


class DoubleModule(nn.Module):
    """A module whose buffers follow `.to(device)`, but are too ill-conditioned to leave float64."""

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        def keep_dtype(tensor: Tensor) -> Tensor:
            moved = fn(tensor)
            return moved if moved.dtype == tensor.dtype else tensor.to(moved.device)

        return super()._apply(keep_dtype, recurse)


@dataclass(frozen=True)
class Hyperparameters:
    """A GP prior on the unit cube, for standardised outcomes."""

    kernel: str
    cat_dims: tuple[int, ...]
    lengthscale: tuple[float, ...]
    variance: float
    mean: float
    noise_factor: float

    def lengthscale_like(self, U: Tensor) -> Tensor:
        return U.new_tensor(self.lengthscale)

    def covariance(self, A: Tensor, B: Tensor) -> Tensor:
        """Prior covariances: `... x a x d` and `... x b x d` give `... x a x b`."""
        return self.variance * correlation(self.kernel, self.argument(A, B))

    def argument(self, A: Tensor, B: Tensor) -> Tensor:
        return kernel_argument(self.kernel, A, B, self.lengthscale_like(A), self.cat_dims)

    def covar_module(self, like: Tensor) -> ScaleKernel:
        """The same covariance as a GPyTorch kernel, with `like`'s dtype and device."""
        d = len(self.lengthscale)
        if self.cat_dims:
            base = MixedKernel(self.kernel, self.cat_dims, d)
        elif self.kernel == "rbf":
            base = RBFKernel(ard_num_dims=d)
        else:
            base = MaternKernel(nu=2.5, ard_num_dims=d)
        module = ScaleKernel(base).to(like)
        base.lengthscale = self.lengthscale_like(like)
        module.outputscale = like.new_tensor(self.variance)
        return module


class MixedKernel(Kernel):
    """A stationary kernel whose categorical columns count only as equal or different."""

    has_lengthscale = True

    def __init__(self, kernel: str, cat_dims: tuple[int, ...], d: int) -> None:
        super().__init__(ard_num_dims=d)
        self.kernel = kernel
        self.cat_dims = cat_dims

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        if diag:
            return self.forward(x1.unsqueeze(-2), x2.unsqueeze(-2))[..., 0, 0]
        argument = kernel_argument(self.kernel, x1, x2, self.lengthscale.reshape(-1), self.cat_dims)
        return correlation(self.kernel, argument)
