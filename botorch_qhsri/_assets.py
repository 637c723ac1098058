"""The coordinates of assets: means, deviation, and variance reduction."""

import torch
from torch import Tensor

from botorch_qhsri._candidates import Candidates
from botorch_qhsri._goal import Goal


def trade_off(mean: Tensor, variance: Tensor, scale: Tensor) -> Tensor:
    """Means and deviation (`... x (p + 1)`) from the objectives' moments (`... x p`).

    Several objectives share one deviation: the average of each over its prior `scale` (`p`).
    """
    deviation = variance.sqrt()
    if mean.shape[-1] > 1:
        deviation = (deviation / scale).mean(-1, keepdim=True)
    return torch.cat([mean, deviation], -1)


def front_coordinates(candidates: Candidates, goal: Goal) -> Tensor:
    """What the front trades off: `trade_off`, then the probability of feasibility if it varies."""
    p = goal.p
    coordinates = trade_off(candidates.mean[:, :p], candidates.variance[:, :p], goal.scale[:p])
    if goal.limits.shape[1] == 0:
        return coordinates
    feasibility = goal.log_feasibility(candidates.mean, candidates.variance).exp()
    return torch.cat([coordinates, feasibility[:, None]], -1)


def variance_reduction(candidates: Candidates, noise: Tensor, goal: Goal) -> Tensor:
    """The square root (`n x 1`) of the variance that one more run, of variance `noise`, removes."""
    variance = candidates.variance[:, : goal.p]
    reduction = variance / (variance + noise[:, : goal.p]).sqrt()
    return reduction if goal.p == 1 else (reduction / goal.scale[: goal.p]).mean(-1, keepdim=True)


def coordinate_names(goal: Goal, replicate: bool) -> tuple[str, ...]:
    means = ["mean"] if goal.p == 1 else [f"mean {i}" for i in range(goal.p)]
    feasibility = ["feasibility"] if goal.limits.shape[1] else []
    return (*means, "deviation", *feasibility, *(["variance reduction"] if replicate else []))
