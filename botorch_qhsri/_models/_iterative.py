"""The weights of an exact GP's mean, roughly, by preconditioned conjugate gradients."""

from itertools import pairwise

import torch
from torch import Tensor

from botorch_qhsri._core.chunks import rows_per_chunk
from botorch_qhsri._core.kernels import correlation, left_factor, right_factor
from botorch_qhsri._models._kernel import Hyperparameters, scale_ordered

_FEWEST, _MOST = 14, 100  # iterations: predictions settle long before the residuals do
_ENTRIES = 1.4e9  # of the matrix, that the iterations may read in all
_RIDGE = 1e-4  # of the prior variance: it keeps the float32 matrix positive definite


def rough_weights(
    prior: Hyperparameters, U: Tensor, y: Tensor, noise: Tensor, basis: Tensor
) -> Tensor:
    """About (K + noise)⁻¹ y, where `basis @ basis.T` (`n x r`) is a low-rank part of K.

    It holds half of K in float32, 2 n² bytes. The caller corrects what is left, in float64.
    """
    single, height = U.float(), rows_per_chunk(U, len(U) // 4, 32)
    strips = [
        correlation(prior.kernel, prior.argument(single[start:stop], single[:stop]))
        for start, stop in pairwise([*range(0, len(U), height), len(U)])
    ]
    noise = noise + _RIDGE * prior.variance
    diagonal = noise + (prior.variance - basis.square().sum(-1)).clamp_min(0).mean()
    weighted = basis / diagonal[:, None]
    inner = weighted.T @ basis
    inner.diagonal().add_(1)
    factor = torch.linalg.cholesky(inner)

    def multiply(vector: Tensor) -> Tensor:
        single = vector.float()
        product = torch.zeros_like(single)
        for strip in strips:
            start, stop = strip.shape[1] - len(strip), strip.shape[1]
            product[start:stop].addmv_(strip, single[:stop])
            product[:start].addmv_(strip[:, :start].T, single[start:stop])
        return torch.addcmul(prior.variance * product.double(), noise, vector)

    def precondition(vector: Tensor) -> Tensor:
        spanned = torch.cholesky_solve((vector @ weighted)[:, None], factor)[:, 0]
        return vector / diagonal - weighted @ spanned

    weights, residual = torch.zeros_like(y), y
    direction = precondition(residual)
    size = residual @ direction
    for _ in range(min(max(int(_ENTRIES / len(U) ** 2), _FEWEST), _MOST)):
        product = multiply(direction)
        curvature = direction @ product
        step = torch.where(curvature > 1e-60, size / curvature, 0.0)
        weights, residual = weights + step * direction, residual - step * product
        better = precondition(residual)
        size, earlier = residual @ better, size
        direction = better + size / earlier.clamp_min(1e-300) * direction
    return weights


def kernel_sums(prior: Hyperparameters, U: Tensor, centres: Tensor, weights: Tensor) -> Tensor:
    """`prior.covariance(U, centres) @ weights`, in chunks."""
    parts = U.split(rows_per_chunk(U, len(centres), 16))
    if prior.cat_dims:
        return torch.cat([prior.covariance(part, centres) @ weights for part in parts])
    lengthscale, origin = prior.lengthscale_like(U), centres[:1].sum(0)
    right = right_factor(prior.kernel, scale_ordered(centres - origin, lengthscale, ()))
    lefts = left_factor(scale_ordered(U - origin, lengthscale, ())).split(len(parts[0]) or 1)
    return prior.variance * torch.cat(
        [correlation(prior.kernel, A @ right) @ weights for A in lefts]
    )
