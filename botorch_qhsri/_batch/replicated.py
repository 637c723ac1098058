"""A portfolio whose weights are shared out as replicates."""

from dataclasses import replace

import torch
from torch import Tensor

from botorch_qhsri._batch.distinct import MAX_CONDITIONED
from botorch_qhsri._batch.spacing import leaders
from botorch_qhsri._posterior import MarginalPosterior
from botorch_qhsri._posterior.candidates import Candidates
from botorch_qhsri._problem.problem import Problem
from botorch_qhsri._space.rows import distances, is_fresh, nearest
from botorch_qhsri._steps.incumbent import BETA, EXPLORATORY_BETA, Incumbent
from botorch_qhsri._steps.weights import Weighed, weigh

_SNAP_DISTANCE = 0.01  # in the unit cube
_SNAP_RUNS = 100  # a design with this many runs no longer attracts its neighbours
_MERGE_DISTANCE = 0.05
_MERGE_RUNS = 20  # the distance shrinks like the standard error beyond this many runs
# Each further portfolio of the mixture: the runs it assumes of the one before, and its beta.
_MIXTURE_FOR_ONE = ((25, BETA), (100, BETA))
_MIXTURE_FOR_SEVERAL = ((25, EXPLORATORY_BETA), (25, BETA), (100, EXPLORATORY_BETA), (100, BETA))


def weigh_replicates(candidates: Candidates, incumbent: Incumbent, problem: Problem) -> Weighed:
    """The portfolio of `candidates`, which include the designs that may be run again.

    Pending runs on the portfolio's own designs count towards their allocation. Other pending
    runs lower the deviation around them.
    """
    posterior, pending = problem.posterior, problem.pending
    if len(candidates) == 0:
        return weigh(candidates, posterior, incumbent, problem)
    weighed = _merged(candidates, posterior, incumbent, problem)
    held = candidates.X[weighed.support()]
    elsewhere = is_fresh(pending.X, held, problem.space.tolerance).nonzero()[:, 0]
    if len(elsewhere):
        elsewhere = elsewhere[pending.counts[elsewhere].argsort(stable=True)[-MAX_CONDITIONED:]]
        posterior = posterior.condition(pending.X[elsewhere], pending.counts[elsewhere])
        weighed = _merged(Candidates.at(candidates.X, posterior), posterior, incumbent, problem)
    return weighed


def _merged(
    candidates: Candidates, posterior: MarginalPosterior, incumbent: Incumbent, problem: Problem
) -> Weighed:
    """The portfolio once each asset's share has moved to the design that can stand for it."""
    weighed = _mixed(candidates, posterior, incumbent, problem)
    X, known = candidates.X, problem.is_known(candidates.X)
    rows = weighed.support()
    snapped = _snapped(rows, X, known.nonzero()[:, 0], problem)
    # Known designs stay, and absorb the new ones near them; so do larger shares smaller ones.
    order = (~known[snapped]).long().argsort(stable=True)
    rows, heads = rows[order], snapped[order]
    close = _are_close(X[heads], problem) & ~known[heads, None]
    close |= heads[:, None] == heads
    target = torch.arange(len(X), device=X.device)
    target[rows] = heads[(close & leaders(close)).long().argmax(-1)]
    listed = torch.cat([weighed.rows, target[rows]]).unique()
    shares = X.new_zeros(len(X)).index_add_(0, target[weighed.rows], weighed.shares)
    shares = shares[listed] * torch.isin(listed, target[rows])
    return replace(weighed, rows=listed, shares=shares / shares.sum(), lead=target[weighed.lead])


def _mixed(
    candidates: Candidates, posterior: MarginalPosterior, incumbent: Incumbent, problem: Problem
) -> Weighed:
    """The average of a few portfolios, each of which counts on runs of the ones before it."""
    first = weighed = weigh(candidates, posterior, incumbent, problem, replicate=True)
    if not problem.options.conditioning:
        return first
    rows, shares = [first.rows], [first.shares]
    for runs, beta in _MIXTURE_FOR_ONE if incumbent.p == 1 else _MIXTURE_FOR_SEVERAL:
        held = (weighed.shares > 1e-3).nonzero()[:, 0]
        posterior = posterior.condition(
            candidates.X[weighed.rows[held]], runs * weighed.shares[held]
        )
        incumbent = replace(incumbent.fantasize(candidates.mean[weighed.rows[held]]), beta=beta)
        candidates = candidates.after(posterior)
        weighed = weigh(candidates, posterior, incumbent, problem, replicate=True)
        rows.append(weighed.rows)
        shares.append(weighed.shares)
    listed, slot = torch.cat(rows).unique(return_inverse=True)
    total = first.shares.new_zeros(len(listed)).index_add_(0, slot, torch.cat(shares))
    return replace(first, rows=listed, shares=total / len(shares))


def _snapped(rows: Tensor, X: Tensor, known: Tensor, problem: Problem) -> Tensor:
    """`rows` of `X`, with each that lies next to one of the `known` rows replaced by it."""
    if len(known) == 0 or problem.options.min_distance is not None:
        return rows  # with a set distance, the search has left such candidates out
    space = problem.space
    distance, closest = nearest(space.to_unit(X[rows]), space.to_unit(X[known]))
    runs = problem.evaluated.at(X[known], space.tolerance)[closest]
    near = (distance < _SNAP_DISTANCE) & (runs < _SNAP_RUNS)
    return torch.where(
        near & space.same_categories(X[rows], X[known[closest]]), known[closest], rows
    )


def _are_close(X: Tensor, problem: Problem) -> Tensor:
    """Mask (`n x n`) of whether the column's design can stand for the row's."""
    U, least = problem.space.to_unit(X), problem.options.min_distance
    if least is not None:
        return distances(U, U) < max(least, 1e-300)
    # A fixed distance would let a much-run design absorb the optimum next to it for ever.
    runs = problem.evaluated.at(X, problem.space.tolerance)
    close = distances(U, U) < _MERGE_DISTANCE * (1 + runs / _MERGE_RUNS).rsqrt()
    return close & problem.space.same_categories(X[:, None], X)
