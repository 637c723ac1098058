"""Spreading a replicating batch over more designs, while the model can afford them.

Sharpe weights rest on a few designs near the best ones. Runs there say how good those designs
are, but not in which direction better ones lie, and they leave gaps in a front.
"""

from dataclasses import replace

import torch
from torch import Tensor

from botorch_qhsri import _tuning as tuning
from botorch_qhsri._core.sums import sum_by
from botorch_qhsri._models.posterior.candidates import Candidates
from botorch_qhsri._problem.space.rows import rows_once_appended
from botorch_qhsri._qhsri.algorithm import run_rounds
from botorch_qhsri._qhsri.batch.distinct import DistinctBatch
from botorch_qhsri._qhsri.batch.merging import merge_near_copies
from botorch_qhsri._qhsri.batch.replicated import ReplicatedBatch
from botorch_qhsri._qhsri.problem import Problem
from botorch_qhsri._qhsri.steps.search import Search
from botorch_qhsri._qhsri.steps.weights import Weighted


def spread(search: Search, batch: ReplicatedBatch) -> tuple[Weighted, Candidates]:
    """The mixture of `batch` with the distinct designs that follow it; and their candidates."""
    problem, found, mixture = batch.problem, batch.found, batch.mixture()
    load = len(problem.observed.evaluated.X) / tuning.COSTLY_DESIGNS
    count = round(tuning.SPREAD_DESIGNS * (1 - load))
    if count <= 0 or len(mixture.rows) == 0 or not problem.options.conditioning:
        return mixture, found
    runs = (tuning.MIXTURE_RUNS if problem.p == 1 else tuning.MIXTURE_RUNS_SEVERAL) * mixture.shares
    leading = mixture.rows[runs >= runs.max().clamp_max(1)]
    distinct = DistinctBatch(problem, search)
    # Designs of a front are fantasized as exact, or its noisiest part would draw round after round.
    if problem.p == 1:
        counts = problem.observed.evaluated.counts
        distinct.runs = (counts.sum().double() / max(len(counts), 1)).clamp_min(1)
    elif not _is_quiet(search.baseline, problem):
        distinct.beta = tuning.NOISY_BETA
    distinct.posterior, distinct.candidates = batch.start, Candidates.at(found.X, batch.start)
    distinct.add(distinct.candidates[leading])
    run_rounds(search, distinct, len(leading) + count)
    X = distinct.X[len(leading) :][:count]
    if len(X) == 0:
        return mixture, found

    designs = Candidates.at(X, problem.posterior)
    log_ei = search.incumbent.log_ei(designs)
    shortfall = search.incumbent.log_ei(found[leading]).max().maximum(log_ei.max()) - log_ei
    further, is_new = rows_once_appended(found.X, X, problem.space.tolerance)
    rows, slot = torch.cat([mixture.rows, further]).unique(return_inverse=True)
    runs = sum_by(slot, torch.cat([runs, _runs(shortfall)]), len(rows))
    found = found + designs[is_new]
    mixture = replace(mixture, rows=rows, shares=runs / runs.sum())
    return merge_near_copies(mixture, found, problem), found


def _is_quiet(evaluated: Candidates, problem: Problem) -> bool:
    """Whether one run tells each objective well, beside how much it varies between designs."""
    noise = problem.posterior.noise(evaluated.X).mean(0)
    is_small = noise < tuning.QUIET_NOISE**2 * evaluated.mean.var(0, correction=0)
    return bool(is_small[: problem.p].all())


def _runs(shortfall: Tensor) -> Tensor:
    """About one run for each design, and less for one whose log EI falls far short of the best.

    That shortfall grows as the square of the design's distance from the best, in deviations, and
    ranking and selection (OCBA) gives runs in inverse proportion to this square. The slight fall
    along the designs keeps them in the order in which they were chosen.
    """
    in_order = torch.linspace(1, 0.75, len(shortfall), dtype=torch.float64, device=shortfall.device)
    return in_order / (shortfall / tuning.SPREAD_SHORTFALL).clamp_min(1)
