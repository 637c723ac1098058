"""Dropping assets that are unlikely to improve on what is known."""

import torch
from torch import Tensor
from torch.special import log_ndtr, ndtri

from botorch_qhsri._candidates import Candidates
from botorch_qhsri._dominance import covers
from botorch_qhsri._goal import Goal
from botorch_qhsri._posterior.predictor import in_chunks
from botorch_qhsri._random import make_generator, sobol

_SAMPLES = 64
_CHUNK = 2**22


def is_likely(candidates: Candidates, goal: Goal, threshold: float) -> Tensor:
    """Mask of the candidates whose chance of improving reaches `threshold`.

    The bar drops to the chance of the most promising candidate, so the result is never empty,
    and a search that has exhausted its best region moves on.
    """
    chance = log_chance(candidates, goal)
    bar = chance.gather(0, goal.promise(candidates).argmax()[None])
    return chance >= bar.minimum(chance.new_tensor(threshold).log())


def log_chance(candidates: Candidates, goal: Goal) -> Tensor:
    """Log probability (`n`) of being feasible, beyond the reference point and not dominated."""
    mean, deviation = candidates.mean[:, : goal.p], candidates.variance[:, : goal.p].sqrt()
    feasible = goal.log_feasibility(candidates.mean, candidates.variance)
    if goal.p == 1 or len(goal.front) == 0:
        return feasible + log_ndtr((mean - goal.corners(mean)) / deviation).sum(-1)
    # Sampled beyond the reference point, whose own probability is exact.
    beyond = log_ndtr((mean - goal.ref) / deviation)
    quantiles = sobol(make_generator(0, mean.device), _SAMPLES, goal.p)
    draws = mean[:, None] - deviation[:, None] * ndtri(quantiles * beyond.exp()[:, None])
    draws = torch.where(draws.isfinite(), draws, goal.ref).reshape(-1, goal.p)
    rows = _CHUNK // len(goal.front) + 1
    (dominated,) = in_chunks(lambda part: (covers(goal.front, part).any(0),), draws, rows)
    share = 1 - dominated.view(-1, _SAMPLES).double().mean(-1)
    return feasible + beyond.sum(-1) + share.clamp_min(0.1 / _SAMPLES).log()
