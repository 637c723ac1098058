"""Dropping assets that are unlikely to improve on what is known."""

import torch
from torch import Tensor
from torch.special import log_ndtr, ndtri

from botorch_qhsri._core.dominance import covers
from botorch_qhsri._core.random import make_generator, sobol
from botorch_qhsri._posterior.candidates import Candidates
from botorch_qhsri._posterior.predictor import in_chunks
from botorch_qhsri._steps.incumbent import Incumbent

_SAMPLES = 64
_CHUNK = 2**22


def is_likely(candidates: Candidates, incumbent: Incumbent, threshold: float) -> Tensor:
    """Mask of the candidates whose probability of improving reaches `threshold`.

    The bar drops to the probability of the most promising candidate, so the result is never empty,
    and a search that has exhausted its best region moves on.
    """
    probability = log_probability(candidates, incumbent)
    bar = probability.gather(0, incumbent.log_ei(candidates).argmax()[None])
    return probability >= bar.minimum(probability.new_tensor(threshold).log())


def log_probability(candidates: Candidates, incumbent: Incumbent) -> Tensor:
    """Log probability (`n`) of being feasible, beyond the reference point and not dominated."""
    mean, deviation = (
        candidates.mean[:, : incumbent.p],
        candidates.variance[:, : incumbent.p].sqrt(),
    )
    feasible = incumbent.log_feasibility(candidates.mean, candidates.variance)
    if incumbent.p == 1 or len(incumbent.front) == 0:
        return feasible + log_ndtr((mean - incumbent.corners(mean)) / deviation).sum(-1)
    # Sampled beyond the reference point, whose own probability is exact.
    beyond = log_ndtr((mean - incumbent.ref) / deviation)
    quantiles = sobol(make_generator(0, mean.device), _SAMPLES, incumbent.p)
    draws = mean[:, None] - deviation[:, None] * ndtri(quantiles * beyond.exp()[:, None])
    draws = torch.where(draws.isfinite(), draws, incumbent.ref).reshape(-1, incumbent.p)
    rows = _CHUNK // len(incumbent.front) + 1
    (dominated,) = in_chunks(lambda part: (covers(incumbent.front, part).any(0),), draws, rows)
    share = 1 - dominated.view(-1, _SAMPLES).double().mean(-1)
    return feasible + beyond.sum(-1) + share.clamp_min(0.1 / _SAMPLES).log()
