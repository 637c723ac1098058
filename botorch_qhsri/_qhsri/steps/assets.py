"""The coordinates of the assets, with the variance reduction that replicating adds."""

from dataclasses import dataclass

import torch
from torch import Tensor

from botorch_qhsri._models.posterior import MarginalPosterior
from botorch_qhsri._models.posterior.candidates import Candidates
from botorch_qhsri._qhsri.batch.base import Batch
from botorch_qhsri._qhsri.steps.front import Front, front_coordinates
from botorch_qhsri._qhsri.steps.incumbent import Incumbent


@dataclass(frozen=True)
class Assets:
    """The `l` members of `front`, and their variance `reduction` (`l x 1`, or `l x 0`)."""

    front: Front
    members: Candidates
    reduction: Tensor

    def coordinates(self, incumbent: Incumbent) -> Tensor:
        """`l x s`, as `coordinate_names` lists them."""
        return torch.cat([front_coordinates(self.members, incumbent), self.reduction], -1)


def make_assets(front: Front, batch: Batch) -> Assets:
    members = front.members
    if not batch.problem.replicate or len(members) == 0:
        return Assets(front, members, members.mean[:, :0])
    return Assets(front, members, variance_reduction(members, batch.posterior, batch.incumbent))


def variance_reduction(
    candidates: Candidates, posterior: MarginalPosterior, incumbent: Incumbent
) -> Tensor:
    """The square root (`n x 1`) of the variance that one more run removes."""
    p = incumbent.p
    variance, noise = candidates.variance[:, :p], posterior.noise(candidates.X)[:, :p]
    reduction = variance / (variance + noise).sqrt()
    return reduction if p == 1 else (reduction / incumbent.scale[:p]).mean(-1, keepdim=True)


def coordinate_names(incumbent: Incumbent, replicate: bool) -> tuple[str, ...]:
    means = ["mean"] if incumbent.p == 1 else [f"mean {i}" for i in range(incumbent.p)]
    feasibility = ["feasibility"] if incumbent.is_constrained else []
    return (*means, "deviation", *feasibility, *(["variance reduction"] if replicate else []))
