"""Turning near-copies into replicates of one design."""

from dataclasses import replace

import torch
from torch import Tensor

from botorch_qhsri import _tuning as tuning
from botorch_qhsri._batch.spacing import greedy_subset
from botorch_qhsri._core.sums import sum_by
from botorch_qhsri._problem.problem import Problem
from botorch_qhsri._space.rows import distances, nearest
from botorch_qhsri._steps.weights import Weighted


def merge_near_copies(portfolio: Weighted, X: Tensor, problem: Problem) -> Weighted:
    """The portfolio of candidates `X` once each share has moved to a design that stands for it."""
    known, rows = problem.observed.is_known(X), portfolio.support()
    snapped = _snapped(rows, X, known.nonzero()[:, 0], problem)
    # Known designs stay, and absorb the new ones near them; so do larger shares smaller ones.
    order = (~known[snapped]).long().argsort(stable=True)
    rows, heads = rows[order], snapped[order]
    close = _are_close(X[heads], problem) & ~known[heads, None]
    close |= heads[:, None] == heads
    target = torch.arange(len(X), device=X.device)
    target[rows] = heads[(close & greedy_subset(close)).long().argmax(-1)]
    listed = torch.cat([portfolio.rows, target[rows]]).unique()
    shares = sum_by(target[portfolio.rows], portfolio.shares, len(X))
    shares = shares[listed] * torch.isin(listed, target[rows])
    return replace(
        portfolio, rows=listed, shares=shares / shares.sum(), lead=target[portfolio.lead]
    )


def _snapped(rows: Tensor, X: Tensor, known: Tensor, problem: Problem) -> Tensor:
    """`rows` of `X`, with each that lies next to one of the `known` rows replaced by it."""
    if len(known) == 0 or problem.options.min_distance is not None:
        return rows  # with a set distance, the search has left such candidates out
    space = problem.space
    distance, closest = nearest(space.to_unit(X[rows]), space.to_unit(X[known]))
    runs = problem.observed.evaluated.at(X[known])[closest]
    near = (distance < tuning.SNAP_DISTANCE) & (runs < tuning.SNAP_RUNS)
    near &= space.same_categories(X[rows], X[known[closest]])
    return torch.where(near, known[closest], rows)


def _are_close(X: Tensor, problem: Problem) -> Tensor:
    """Mask (`n x n`) of whether the column's design can stand for the row's."""
    U, least = problem.space.to_unit(X), problem.options.min_distance
    if least is not None:
        return distances(U, U) < max(least, 1e-300)
    # A fixed distance would let a much-run design absorb the optimum next to it for ever.
    runs = problem.observed.evaluated.at(X)
    close = distances(U, U) < tuning.MERGE_DISTANCE * (1 + runs / tuning.MERGE_RUNS).rsqrt()
    return close & problem.space.same_categories(X[:, None], X)
