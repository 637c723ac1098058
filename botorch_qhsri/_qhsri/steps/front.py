"""Dropping dominated candidates."""

from dataclasses import dataclass

import torch
from torch import Tensor

from botorch_qhsri import _tuning as tuning
from botorch_qhsri._core.dominance import non_dominated
from botorch_qhsri._models.posterior.candidates import Candidates
from botorch_qhsri._qhsri.problem import Problem
from botorch_qhsri._qhsri.steps.incumbent import Incumbent

_NEGLIGIBLE = 30  # a volume this far below the largest, in logarithms, is lost in rounding


@dataclass(frozen=True)
class Front:
    """The `rows` of `candidates` that are still in the running.

    Attributes:
        improves: whether they were chosen for adding hypervolume to the incumbent front, and not
            as the front of mean and deviation.
    """

    candidates: Candidates
    rows: Tensor
    improves: bool = False

    @property
    def members(self) -> Candidates:
        return self.candidates[self.rows]


def drop_dominated(candidates: Candidates, incumbent: Incumbent, problem: Problem) -> Front:
    """The front of mean and deviation or, with several objectives, what adds to the incumbent."""
    if incumbent.p > 1 and problem.options.returns == "improvement" and len(candidates):
        points = incumbent.ucb(candidates.mean, candidates.variance)
        size = (
            (incumbent.unwarp(points) - incumbent.unwarp(incumbent.corners(points)))
            .clamp_min(0)
            .log()
            .sum(-1)
        )
        size = size + incumbent.log_feasibility(candidates.mean, candidates.variance)
        # With more objectives, these boxes overstate what more of the candidates add.
        most = tuning.MAX_ASSETS * min(incumbent.p - 1, 2) ** 2 // 4
        size, rows = size.topk(min(most, len(size)))
        if len(rows := rows[size > size[0] - _NEGLIGIBLE]):
            return Front(candidates, rows, improves=True)
    return Front(
        candidates, non_dominated(front_coordinates(candidates, incumbent)).nonzero()[:, 0]
    )


def trade_off(mean: Tensor, variance: Tensor, scale: Tensor) -> Tensor:
    """Means and deviation (`... x (p + 1)`) from the objectives' moments (`... x p`).

    Several objectives share one deviation: the average of each over its prior `scale` (`p`).
    """
    deviation = variance.sqrt()
    if mean.shape[-1] > 1:
        deviation = (deviation / scale).mean(-1, keepdim=True)
    return torch.cat([mean, deviation], -1)


def front_coordinates(candidates: Candidates, incumbent: Incumbent) -> Tensor:
    """What the front trades off: `trade_off`, then the probability of feasibility if it varies."""
    mean, variance, p = candidates.mean, candidates.variance, incumbent.p
    coordinates = trade_off(mean[:, :p], variance[:, :p], incumbent.scale[:p])
    if not incumbent.is_constrained:
        return coordinates
    return torch.cat([coordinates, incumbent.log_feasibility(mean, variance).exp()[:, None]], -1)
