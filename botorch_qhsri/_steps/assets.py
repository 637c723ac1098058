"""The coordinates of assets: means, deviation, and variance reduction."""

import torch
from torch import Tensor

from botorch_qhsri._posterior.candidates import Candidates
from botorch_qhsri._steps.incumbent import Incumbent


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
    p = incumbent.p
    coordinates = trade_off(candidates.mean[:, :p], candidates.variance[:, :p], incumbent.scale[:p])
    if incumbent.limits.shape[1] == 0:
        return coordinates
    feasibility = incumbent.log_feasibility(candidates.mean, candidates.variance).exp()
    return torch.cat([coordinates, feasibility[:, None]], -1)


def variance_reduction(candidates: Candidates, noise: Tensor, incumbent: Incumbent) -> Tensor:
    """The square root (`n x 1`) of the variance that one more run, of variance `noise`, removes."""
    variance = candidates.variance[:, : incumbent.p]
    reduction = variance / (variance + noise[:, : incumbent.p]).sqrt()
    return (
        reduction
        if incumbent.p == 1
        else (reduction / incumbent.scale[: incumbent.p]).mean(-1, keepdim=True)
    )


def coordinate_names(incumbent: Incumbent, replicate: bool) -> tuple[str, ...]:
    means = ["mean"] if incumbent.p == 1 else [f"mean {i}" for i in range(incumbent.p)]
    feasibility = ["feasibility"] if incumbent.limits.shape[1] else []
    return (*means, "deviation", *feasibility, *(["variance reduction"] if replicate else []))
