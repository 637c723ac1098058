"""Dropping assets that are unlikely to improve on what is known."""

from dataclasses import replace

import torch
from torch import Tensor
from torch.special import log_ndtr, ndtri

from botorch_qhsri import _tuning as tuning
from botorch_qhsri._core.dominance import covers
from botorch_qhsri._core.random import make_generator, shifted_sobol
from botorch_qhsri._models.posterior.candidates import Candidates
from botorch_qhsri._models.posterior.predictor import in_chunks
from botorch_qhsri._qhsri.problem import Problem
from botorch_qhsri._qhsri.steps.front import Front
from botorch_qhsri._qhsri.steps.incumbent import Incumbent

_SAMPLES = 64
_CHUNK = 2**22


def drop_unlikely(front: Front, incumbent: Incumbent, problem: Problem) -> Front:
    """The members of a front of mean and deviation that are likely to improve, if not too many."""
    if front.improves or len(front.rows) == 0:
        return front
    threshold = problem.options.min_probability
    if threshold is None:  # most assets might beat a lowered incumbent
        threshold = 1.0 if incumbent.is_lowered else tuning.MIN_PROBABILITY
    if not problem.options.conditioning:  # the paper's filter, which must leave something
        probability = log_probability(front.members, incumbent)
        least = probability.max().minimum(probability.new_tensor(threshold).log())
        return replace(front, rows=front.rows[probability >= least])
    rows, most = front.rows[is_likely(front.members, incumbent, threshold)], tuning.MAX_ASSETS
    if len(rows) > most:  # evenly along the first mean, both ends included
        picks = torch.arange(most, device=rows.device) * (len(rows) - 1) // (most - 1)
        rows = rows[front.candidates.mean[rows, 0].argsort(stable=True)[picks]]
    return replace(front, rows=rows)


def is_likely(candidates: Candidates, incumbent: Incumbent, threshold: float) -> Tensor:
    """Mask of the candidates whose probability of improving reaches `threshold`.

    It drops to the probability of the candidate with the most EI, so the result is never empty,
    and a search that has exhausted its best region moves on.
    """
    probability = log_probability(candidates, incumbent)
    kept = probability.gather(0, incumbent.log_ei(candidates).argmax()[None])
    return probability >= kept.minimum(probability.new_tensor(threshold).log())


def log_probability(candidates: Candidates, incumbent: Incumbent) -> Tensor:
    """Log probability (`n`) of being feasible, beyond the reference point and not dominated."""
    p = incumbent.p
    mean, deviation = candidates.mean[:, :p], candidates.variance[:, :p].sqrt()
    feasible = incumbent.log_feasibility(candidates.mean, candidates.variance)
    if incumbent.p == 1 or len(incumbent.front) == 0:
        return feasible + log_ndtr((mean - incumbent.corners(mean)) / deviation).sum(-1)
    # Sampled beyond the reference point, whose own probability is exact.
    beyond = log_ndtr((mean - incumbent.ref) / deviation)
    quantiles = shifted_sobol(make_generator(0, mean.device), _SAMPLES, incumbent.p)
    draws = mean[:, None] - deviation[:, None] * ndtri(quantiles * beyond.exp()[:, None])
    draws = torch.where(draws.isfinite(), draws, incumbent.ref).reshape(-1, incumbent.p)
    rows = _CHUNK // len(incumbent.front) + 1
    (dominated,) = in_chunks(lambda part: (covers(incumbent.front, part).any(0),), draws, rows)
    share = 1 - dominated.view(-1, _SAMPLES).double().mean(-1)
    return feasible + beyond.sum(-1) + share.clamp_min(0.1 / _SAMPLES).log()
