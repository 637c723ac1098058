"""Expected improvement of normal outcomes, and the box that a point adds to a front."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.special import erfcx

from botorch_qhsri._core.constants import constant

_DENSITY = (2 * math.pi) ** -0.5  # the normal density at 0


def log_expected_excess(mean: Tensor, deviation: Tensor) -> Tensor:
    """log E[max(Y, 0)] for normal Y. BoTorch's helper gives the same in three times the steps."""
    return _excess_terms(mean, deviation)[0]


def log_expected_excess_and_gradient(mean: Tensor, variance: Tensor) -> tuple[Tensor, ...]:
    """`log_expected_excess`, and its derivatives in `mean` and in `variance`."""
    value, mills, bracket, product = _excess_terms(mean, variance.sqrt())
    zero, density = constant(0, mean), constant(_DENSITY, mean)
    by_mean = torch.addcdiv(zero, mills, product, value=0.5)
    return value, by_mean, torch.addcdiv(zero, density, bracket * variance, value=0.5)


def _excess_terms(mean: Tensor, deviation: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """E[max(Y, 0)] = spread * exp(-u²) * (pdf(0) - u erfcx(u) / √2), with u = -mean / (√2 spread).

    The spread is the deviation, or a sixth of a larger mean: the excess is then the mean.
    """
    zero, density = constant(0, mean), constant(_DENSITY, mean)
    spread = deviation.maximum(mean / 6)
    u = torch.addcdiv(zero, mean, spread, value=-(0.5**0.5))
    near = u.clamp_max(700)  # further out, the bracket is lost in rounding
    mills = erfcx(near)
    bracket = torch.addcmul(density, near, mills, value=-(0.5**0.5))
    product = bracket * spread
    return torch.addcmul(product.log(), u, u, value=-1), mills, bracket, product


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


class Staircase(NamedTuple):
    """A non-dominated front of two objectives, sorted so that bisection gives `corners_among`."""

    keys: Tensor  # 2 x f: the first objective, and minus the second, both rising
    corners: Tensor  # 2 x (f + 1), of the gaps
    signs: Tensor

    @classmethod
    def of(cls, front: Tensor, ref: Tensor) -> "Staircase":
        first, second = front[front[:, 0].argsort()].T
        corners = torch.stack([torch.cat([second, ref[1:]]), torch.cat([ref[:1], first])])
        # One step down makes a tie in the second objective count as passed.
        below = (-second).nextafter(constant(-math.inf, front))
        return cls(torch.stack([first, below]), corners, front.new_tensor([[1.0], [-1.0]]))

    def corners_of(self, points: Tensor) -> Tensor:
        steps = torch.searchsorted(self.keys, (points.T * self.signs).contiguous())
        return self.corners.gather(1, steps).flip(0).T
