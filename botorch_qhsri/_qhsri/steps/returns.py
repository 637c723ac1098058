"""The assets' returns and covariance: the volumes that they dominate, alone and in pairs."""

import torch
from torch import Generator, Tensor

from botorch_qhsri._core.dominance import covers
from botorch_qhsri._core.random import uniform
from botorch_qhsri._core.sharpe import shared_volume, unit_gains
from botorch_qhsri._qhsri.problem import Problem
from botorch_qhsri._qhsri.steps.assets import Assets
from botorch_qhsri._qhsri.steps.incumbent import Incumbent
from botorch_qhsri._qhsri.steps.weights import Returns

_SAMPLES = 2048
_FARTHEST = 1e3  # ranges of the assets: from a reference point further off, rounding swamps them


def shared_returns(assets: Assets, incumbent: Incumbent, problem: Problem) -> Returns:
    """Volumes in the assets' own coordinates, or those that they add to the incumbent front."""
    members = assets.members
    if len(members) == 0:
        return Returns(members.mean.new_zeros(0, 0))
    if not assets.front.improves:
        gains = unit_gains(assets.coordinates(incumbent))
        return Returns(shared_volume(gains), gains)
    P = shared_improvement(
        incumbent.ucb(members.mean, members.variance), incumbent, problem.generator
    )
    if incumbent.is_constrained:
        feasibility = incumbent.log_feasibility(members.mean, members.variance)
        P = P * shared_volume((feasibility - feasibility.max()).exp()[:, None])
    if assets.reduction.shape[1]:
        P = P * shared_volume(unit_gains(assets.reduction))
    returns = P.diagonal()
    live = returns > (1e-9 * returns.max()).clamp_min(1e-13 if incumbent.p == 2 else 0)
    # If every volume is lost in rounding, the assets count as equal and unrelated.
    return Returns(P * live * live[:, None] + torch.diag(~live.any().expand_as(live)) * 1e-13)


def shared_improvement(points: Tensor, incumbent: Incumbent, generator: Generator) -> Tensor:
    """The Gram matrix P (`l x l`) for `points` (`l x p`), none of which the front dominates.

    Volumes are shares of the box between the reference point and the best of everything. They
    are exact for two objectives. For more they are sampled, at a cost linear in `p`.
    """
    given = points, incumbent.front, incumbent.corners(points), incumbent.ref
    points, front, corners, ref = map(incumbent.unwarp, given)
    low, top = torch.cat([points, front]).aminmax(dim=0)
    ref = torch.where(top > low, low - _FARTHEST * (top - low), ref).maximum(ref)
    points, front, corners = (
        ((y - ref) / (top - ref)).clamp_min(0) for y in (points, front, corners)
    )
    if incumbent.p == 2:
        return _under_staircase(points, front, corners)
    return _sampled(points, front, corners, generator)


def _under_staircase(points: Tensor, front: Tensor, corners: Tensor) -> Tensor:
    """A rectangle's area, less the area under the front between the rectangle's two sides."""
    edges, order = front[:, 0].sort()
    zero = points.new_zeros(1)
    heights, starts = torch.cat([front[order, 1], zero]), torch.cat([zero, edges])
    areas = torch.cat([zero, (heights[:-1] * starts.diff()).cumsum(0)])
    sides = torch.stack([corners[:, 0], points[:, 0]])
    step = torch.searchsorted(edges, sides)
    before, after = areas[step] + heights[step] * (sides - starts[step])
    width = _pairwise_min(points[:, 0]) + _pairwise_min(-corners[:, 0])
    under = _pairwise_min(after) + _pairwise_min(-before)
    return (width * _pairwise_min(points[:, 1]) - under).clamp_min(0) * (width > 0)


def _sampled(points: Tensor, front: Tensor, corners: Tensor, generator: Generator) -> Tensor:
    """Importance sampling from the boxes that bound each point's own improvement."""
    each = max(_SAMPLES // len(points), 4)
    sides = points - corners
    # Stratified along every axis.
    strata = uniform(generator, each, *points.shape).argsort(0)
    unit = (strata + uniform(generator, each, *points.shape)) / each
    samples = (corners + unit * sides).reshape(-1, points.shape[1])
    samples = samples[~covers(front, samples).any(0)]
    # A sample that the front lacks, and that a point dominates, lies in that point's box.
    inside = covers(points, samples).double()
    density = (each / sides.prod(-1).clamp_min(1e-290)) @ inside
    return (inside / density.clamp_min(1e-290)) @ inside.T


def _pairwise_min(values: Tensor) -> Tensor:
    return torch.minimum(values[:, None], values)
