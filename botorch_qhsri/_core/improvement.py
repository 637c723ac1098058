"""Expected improvement of normal outcomes, and the box that a point adds to a front."""

import math

import torch
from torch import Tensor
from torch.special import erfcx


def log_expected_excess(mean: Tensor, deviation: Tensor) -> Tensor:
    """log E[max(Y, 0)] for normal Y. BoTorch's helper gives the same in three times the steps."""
    return _excess_terms(mean, deviation)[0]


def log_expected_excess_and_gradient(mean: Tensor, variance: Tensor) -> tuple[Tensor, ...]:
    """`log_expected_excess`, and its derivatives in `mean` and in `variance`."""
    value, mills, bracket, spread = _excess_terms(mean, variance.sqrt())
    return value, mills / (bracket * spread), 0.5 / (bracket * variance)


def _excess_terms(mean: Tensor, deviation: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """E[max(Y, 0)] = spread * pdf(z) * bracket, with bracket = 1 + z * mills = 1 + z * cdf / pdf.

    Beyond z = 6 the excess is the mean, which `spread` takes over.
    """
    z = (mean / deviation).clamp_max(6)
    middle = z.clamp_min(-1e3)
    mills = erfcx(middle * -(0.5**0.5)) * (math.pi / 2) ** 0.5
    bracket, spread = middle * mills + 1, deviation.maximum(mean / 6)
    value = torch.addcmul((bracket * spread).log(), z, z, value=-0.5) - math.log(2 * math.pi) / 2
    return value, mills, bracket, spread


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
