"""Expected improvement of normal outcomes, and the box that a point adds to a front."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.special import erfcx

from botorch_qhsri._core.constants import constant

_DENSITY = (2 * math.pi) ** -0.5  # the normal density at 0
_PATCH = 32  # members at most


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
    reach = _reach(points, rivals.T[:, None])
    reach = reach if seen is None else reach.masked_fill(~seen, -math.inf)
    return reach.amax(-1).T.maximum(ref)


def _reach(points: Tensor, rivals: Tensor) -> Tensor:
    """Each objective (`p x n x f`) of the `rivals` (`p x (1 or n) x f`) that cover a point
    (`n x p`) in all the others, and minus infinity for the rest."""
    behind = rivals < points.T[:, :, None]
    return torch.where(behind.sum(0, dtype=torch.int16) == behind, rivals, -math.inf)


class Patches(NamedTuple):
    """A large front in patches of neighbours, so that `corners_among` need look into only a few."""

    members: Tensor  # p x k x size
    tops: Tensor  # p x 1 x k, the best of each patch in each objective
    ref: Tensor

    @classmethod
    def of(cls, front: Tensor, ref: Tensor) -> "Patches":
        f, p = front.shape
        splits = (f // _PATCH).bit_length()
        rows = torch.arange(-(-f >> splits) << splits, device=front.device) % f
        members = front[rows][None]
        for split in range(splits):
            order = members[..., split % p, None].argsort(1)
            members = members.take_along_dim(order, 1).view(2 * len(members), -1, p)
        members = members.permute(2, 0, 1).contiguous()
        return cls(members, members.amax(-1)[:, None], ref)

    def corners_of(self, points: Tensor) -> Tensor:
        """One member of each patch gives a bound, which only some patches' tops can beat."""
        bound = corners_among(points, self.members[..., 0].T, self.ref).T
        row, patch = (_reach(points, self.tops) > bound[..., None]).any(0).nonzero().T
        found = _reach(points[row], self.members[:, patch]).amax(-1)
        return bound.scatter_reduce(1, row.expand_as(found), found, "amax").T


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
