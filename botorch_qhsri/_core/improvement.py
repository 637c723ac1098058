"""Expected improvement of normal outcomes, and the box that a point adds to a front."""

import math
from functools import cache

import torch
from torch import Tensor
from torch.special import erfcx


def log_expected_excess(mean: Tensor, deviation: Tensor) -> Tensor:
    """log E[max(Y, 0)] for normal Y. BoTorch's helper gives the same in three times the steps."""
    return _excess_terms(mean, deviation)[0]


def log_expected_excess_and_gradient(mean: Tensor, variance: Tensor) -> tuple[Tensor, ...]:
    """`log_expected_excess`, and its derivatives in `mean` and in `variance`."""
    value, mills, bracket, product = _excess_terms(mean, variance.sqrt())
    zero, density = _constants(mean.dtype, mean.device)
    by_mean = torch.addcdiv(zero, mills, product, value=0.5)
    return value, by_mean, torch.addcdiv(zero, density, bracket * variance, value=0.5)


def _excess_terms(mean: Tensor, deviation: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """E[max(Y, 0)] = spread * exp(-u²) * (pdf(0) - u erfcx(u) / √2), with u = -mean / (√2 spread).

    The spread is the deviation, or a sixth of a larger mean: the excess is then the mean.
    """
    zero, density = _constants(mean.dtype, mean.device)
    spread = deviation.maximum(mean / 6)
    u = torch.addcdiv(zero, mean, spread, value=-(0.5**0.5))
    near = u.clamp_max(700)  # further out, the bracket is lost in rounding
    mills = erfcx(near)
    bracket = torch.addcmul(density, near, mills, value=-(0.5**0.5))
    product = bracket * spread
    return torch.addcmul(product.log(), u, u, value=-1), mills, bracket, product


@cache
def _constants(dtype: torch.dtype, device: torch.device) -> tuple[Tensor, ...]:
    """0 and the normal density there, as tensors, which the fused operations need."""
    with torch.inference_mode(False):
        return torch.tensor([0, (2 * math.pi) ** -0.5], dtype=dtype, device=device).unbind()


def corners_among(
    points: Tensor, rivals: Tensor, ref: Tensor, seen: Tensor | None = None
) -> Tensor:
    """The lower corner (`n x p`) of the box around what each of `points` adds to `rivals`.

    A dominated point gets what it would have to beat in each objective on its own. `seen`
    (`n x f`) masks the rivals (`f x p`) that count for each point.
    """
    behind = rivals.T[:, None] < points.T[:, :, None]
    count = behind.sum(0, dtype=torch.int16)
    covers_the_rest = count == behind
    if seen is not None:
        covers_the_rest &= seen
    return torch.where(covers_the_rest, rivals.T[:, None], -math.inf).amax(-1).T.maximum(ref)


def planar_corners(points: Tensor, front: Tensor, ref: Tensor) -> Tensor:
    """`corners_among` for a non-dominated `front` of two objectives, by bisection."""
    first, order = front[:, 0].sort()
    second = front[order, 1]
    ahead = torch.searchsorted(first, points[:, 0].contiguous())
    above = torch.searchsorted(-second, -points[:, 1], right=True)
    columns = torch.cat([ref[:1], first]), torch.cat([second, ref[1:]])
    return torch.stack([columns[0][above], columns[1][ahead]], -1)
