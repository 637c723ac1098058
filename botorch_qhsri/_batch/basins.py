"""Runner-up basins, each with an incumbent of its own.

A basin's best design is usually far below its optimum, and a model that has been fitted to the
best basin gives it next to no expected improvement (EI). Its EI on its own incumbent stays
sizeable until it has been climbed.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from botorch_qhsri import _tuning as tuning
from botorch_qhsri._batch.base import Batch
from botorch_qhsri._batch.ordering import greedy_order
from botorch_qhsri._batch.spacing import greedy_subset, has_room
from botorch_qhsri._posterior.candidates import Candidates
from botorch_qhsri._problem.problem import Problem
from botorch_qhsri._space.rows import distances, first_in_each_cell
from botorch_qhsri._steps.incumbent import Incumbent

_COMPARED = 1024  # designs whose distances to one another are held
_TESTED = 16  # designs that are tested for a valley


@dataclass(frozen=True)
class Basins:
    """The best designs `X` (`b x d`) of `b` basins, with their means `best_f` (`b x 1`).

    Attributes:
        radius: `b`; in the unit cube, half the distance to the nearest better design.
    """

    X: Tensor
    best_f: Tensor
    radius: Tensor


def find_basins(evaluated: Candidates, incumbent: Incumbent, problem: Problem) -> Basins:
    """The best of the designs that a valley of the posterior mean parts from all better ones.

    Those tested are good, and far from the nearest better design (Preuss, 2010).
    """
    value, order = incumbent.attained(evaluated.mean)[:, 0].sort(descending=True)
    U = problem.space.to_unit(evaluated.X[order])
    if len(U) > _COMPARED:  # the best in each cell of a grid stands for the others
        rows = first_in_each_cell(U, 8)[:_COMPARED]
        U, value, order = U[rows], value[rows], order[rows]
    worse = torch.ones(len(U), len(U), dtype=torch.bool, device=U.device).triu()
    distance, better = torch.cdist(U, U).masked_fill(worse, math.inf)[1:].min(-1)
    rows = (distance * (value[1:] - value[-1])).topk(min(_TESTED, len(distance))).indices.sort()[0]
    X, best_f = evaluated.X[order[rows + 1]], value[rows + 1]
    along = X.new_tensor([0.2, 0.4, 0.6, 0.8])[:, None, None]
    path = torch.lerp(X, evaluated.X[order[better[rows]]], along).flatten(0, 1)
    if problem.space.levels:
        path = problem.space.levels.snap(path)
    low = incumbent.attained(problem.posterior.moments(path)[0]).view(4, -1).amin(0)
    kept = (low < best_f - tuning.VALLEY * incumbent.scale[0]).nonzero()[: tuning.BASINS, 0]
    return Basins(X[kept], best_f[kept, None], distance[rows[kept]] / 2)


def choose_in_basins(found: Candidates, basins: Basins, batch: Batch, size: int) -> Candidates:
    """Those of `found` that make up the basins' share of a round of `size`, the best first."""
    incumbent, space = batch.incumbent, batch.problem.space
    assert batch.candidates is not None
    reach = torch.cdist(space.to_unit(found.X), space.to_unit(basins.X)) / basins.radius
    reach, basin = reach.min(-1)
    usable = batch.problem.observed.is_open(found.X, batch.X) & (reach <= 1)
    rows = (usable & has_room(found.X, batch.X, batch.problem)).nonzero()[:, 0]
    found, basin = found[rows], basin[rows]
    log_gap = (incumbent.front - basins.best_f).clamp_min(1e-3 * incumbent.scale[0]).log()[:, 0]

    def closes(mean: Tensor, variance: Tensor, basin: Tensor) -> Tensor:
        """The logarithm of the share of its basin's gap that each design's EI would close."""
        return incumbent.log_ei_over(mean, variance, basins.best_f[basin]) - log_gap[basin]

    score = closes(found.mean, found.variance, basin)
    best = log_gap.new_full(log_gap.shape, -math.inf).scatter_reduce(0, basin, score, "amax")
    theirs = _claim(best, tuning.BASIN_DECADES).sum() / tuning.BASINS
    leading = incumbent.log_ei(batch.candidates).max() - incumbent.scale[0].log()
    others = tuning.EXPLORING_CLAIM + tuning.LEADING_CLAIM * _claim(leading, tuning.LEADING_DECADES)
    count = min(round(size * float(theirs / (theirs + others))), len(found))
    if count == 0:
        return found[:0]
    # The model knows little of these basins, so its best guess must not take up their whole share.
    rows = score.topk(min(8 * count + 128, len(found))).indices
    U, least = space.to_unit(found.X[rows]), tuning.BASIN_SPACING * basins.radius[basin[rows], None]
    rows = rows[greedy_subset(distances(U, U) < least)][: 4 * count + 16]
    found, basin = found[rows], basin[rows]
    covariance = batch.posterior.covariance(found.X)
    order = greedy_order(covariance, lambda variance, _: closes(found.mean, variance, basin))
    return found[order[:count]]


def _claim(log_ratio: Tensor, decades: float) -> Tensor:
    """1 for a ratio of 1 or more, falling evenly with each factor of ten to 0."""
    return (1 + log_ratio / (decades * math.log(10))).clamp(0, 1)
