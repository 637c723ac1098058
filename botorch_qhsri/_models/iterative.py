"""The weights of an exact GP's mean, roughly, by preconditioned conjugate gradients."""

from collections.abc import Callable, Iterator
from itertools import pairwise

import torch
from torch import Tensor

from botorch_qhsri._core.chunks import rows_per_chunk
from botorch_qhsri._core.kernels import correlation, left_factor, right_factor
from botorch_qhsri._models.kernel import Hyperparameters, scale_ordered

_FEWEST, _MOST = 14, 100  # iterations: predictions settle long before the residuals do
_ENTRIES = 1.4e9  # of the matrix, that the iterations may read in all
_RIDGE = 1e-4  # of the prior variance: it keeps the float32 matrix positive definite


def rough_weights(
    prior: Hyperparameters, U: Tensor, y: Tensor, noise: Tensor, basis: Tensor
) -> Tensor:
    """About (K + noise)⁻¹ y, where `basis @ basis.T` (`n x r`) is a low-rank part of K.

    It holds half of K in float32, 2 n² bytes. The caller corrects what is left, in float64.
    """
    strips = list(_lower_strips(prior, U.float(), rows_per_chunk(U, len(U) // 2, 16)))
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
            _add_product(product, strip, single)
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


def own_kernel_sums(prior: Hyperparameters, centres: Tensor, weights: Tensor) -> Tensor:
    """`kernel_sums` at the centres themselves, from half of the symmetric matrix."""
    sums = torch.zeros_like(weights)
    for strip in _lower_strips(prior, centres, rows_per_chunk(centres, len(centres), 16)):
        _add_product(sums, strip, weights)
    return prior.variance * sums


def kernel_sums(prior: Hyperparameters, U: Tensor, centres: Tensor, weights: Tensor) -> Tensor:
    """`prior.covariance(U, centres) @ weights`, in chunks."""
    rows, between = rows_per_chunk(U, len(centres), 16), _correlations(prior, U, centres)
    parts = (slice(start, start + rows) for start in range(0, max(len(U), 1), rows))
    return prior.variance * torch.cat([between(part, slice(None)) @ weights for part in parts])


def _correlations(prior: Hyperparameters, A: Tensor, B: Tensor) -> Callable[[slice, slice], Tensor]:
    """A function for any block of the correlations between `A` and `B`, which it scales once."""
    if prior.cat_dims:
        return lambda a, b: correlation(prior.kernel, prior.argument(A[a], B[b]))
    lengthscale, origin = prior.lengthscale_like(A), B[:1].sum(0)
    left = left_factor(scale_ordered(A - origin, lengthscale, ()))
    right = right_factor(prior.kernel, scale_ordered(B - origin, lengthscale, ()))
    return lambda a, b: correlation(prior.kernel, left[a] @ right[:, b])


def _lower_strips(prior: Hyperparameters, U: Tensor, height: int) -> Iterator[Tensor]:
    """The correlations among `U`, `height` rows at a time, up to their block on the diagonal."""
    between = _correlations(prior, U, U)
    for start, stop in pairwise([*range(0, len(U), height), len(U)]):
        yield between(slice(start, stop), slice(stop))


def _add_product(total: Tensor, strip: Tensor, vector: Tensor) -> None:
    """Add what one of `_lower_strips`, and its mirror image, give of the matrix times `vector`."""
    start, stop = strip.shape[1] - len(strip), strip.shape[1]
    total[start:stop].addmv_(strip, vector[:stop])
    total[:start].addmv_(strip[:, :start].T, vector[start:stop])
