"""Runner-up basins, each with an incumbent of its own.

A basin's best design is usually far below its optimum, and a model that has been fitted to the
best basin gives it next to no expected improvement (EI). Its EI on its own incumbent stays
sizeable until it has been climbed.
"""

import math

import torch
from torch import Tensor

from botorch_qhsri import _tuning as tuning
from botorch_qhsri._models.posterior.candidates import Candidates
from botorch_qhsri._problem.space.rows import first_in_each_cell
from botorch_qhsri._qhsri.batch.base import Basins, Batch
from botorch_qhsri._qhsri.batch.ordering import greedy_order
from botorch_qhsri._qhsri.batch.spacing import apart
from botorch_qhsri._qhsri.problem import Problem
from botorch_qhsri._qhsri.steps.incumbent import Incumbent

_COMPARED = 1024  # designs whose distances to one another are held
_TESTED = 16  # designs that are tested for a valley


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
    distance, better = torch.cdist(U, U).masked_fill_(worse, math.inf)[1:].min(-1)
    rows = (distance * (value[1:] - value[-1])).topk(min(_TESTED, len(distance))).indices.sort()[0]
    X, best_f = evaluated.X[order[rows + 1]], value[rows + 1]
    along = X.new_tensor([0.2, 0.4, 0.6, 0.8])[:, None, None]
    path = torch.lerp(X, evaluated.X[order[better[rows]]], along).flatten(0, 1)
    if problem.space.levels:
        path = problem.space.levels.snap(path)
    low = incumbent.attained(problem.posterior.mean(path)).view(4, -1).amin(0)
    kept = (low < best_f - tuning.VALLEY * incumbent.scale[0]).nonzero()[: tuning.BASINS, 0]
    return Basins(X[kept], best_f[kept, None], distance[rows[kept]] / 2)


def choose_in_basins(basins: Basins, batch: Batch, chosen: Tensor, best_log_ei: Tensor) -> Tensor:
    """Rows of the candidates, the best first, for the basins' share of the round `chosen`."""
    found, incumbent, space = batch.candidates, batch.incumbent, batch.problem.space
    assert found is not None
    reach = torch.cdist(space.to_unit(found.X), space.to_unit(basins.X)) / basins.radius
    reach, basin = reach.min(-1)
    best_f = basins.best_f[basin]
    log_gap = (incumbent.front - best_f).clamp_min(1e-3 * incumbent.scale[0]).log()[:, 0]
    # The logarithm of the share of its basin's gap that each design's EI would close.
    score = incumbent.log_ei_over(found.mean, found.variance, best_f) - log_gap
    score.masked_fill_(reach > 1, -math.inf)
    best = score.new_full(basins.radius.shape, -math.inf).scatter_reduce(0, basin, score, "amax")
    score.index_fill_(0, chosen, -math.inf)
    *log_ratios, leading, usable = torch.cat(
        [best, (best_log_ei - incumbent.scale[0].log())[None], score.isfinite().sum()[None]]
    ).tolist()
    theirs = sum(_claim(each, tuning.BASIN_DECADES) for each in log_ratios) / tuning.BASINS
    others = tuning.EXPLORING_CLAIM + tuning.LEADING_CLAIM * _claim(leading, tuning.LEADING_DECADES)
    count = min(round(len(chosen) * theirs / (theirs + others)), int(usable))
    if count == 0:
        return chosen[:0]
    # The model knows little of these basins, so its best guess must not take up their whole share.
    rows = score.topk(min(8 * count + 128, int(usable))).indices
    room = tuning.BASIN_SPACING * basins.radius[basin[rows], None]
    rows = rows[apart(found.X[rows], room, batch.problem)[: 4 * count + 16]]
    found, best_f, log_gap = found[rows], best_f[rows], log_gap[rows]
    order = greedy_order(
        batch.posterior.covariance(found.X),
        lambda variance, _: incumbent.log_ei_over(found.mean, variance, best_f) - log_gap,
    )
    return rows[order[:count]]


def _claim(log_ratio: float, decades: float) -> float:
    """1 for a ratio of 1 or more, falling evenly with each factor of ten to 0."""
    return min(max(1 + log_ratio / (decades * math.log(10)), 0), 1)
