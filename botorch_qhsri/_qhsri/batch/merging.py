"""Turning near-copies into replicates of one design."""

from dataclasses import replace

import torch
from torch import Tensor

from botorch_qhsri import _tuning as tuning
from botorch_qhsri._core.sums import sum_by
from botorch_qhsri._models.posterior.candidates import Candidates
from botorch_qhsri._problem.space.rows import distances, nearest
from botorch_qhsri._qhsri.batch.spacing import greedy_subset
from botorch_qhsri._qhsri.problem import Problem
from botorch_qhsri._qhsri.steps.weights import Weighted


def merge_near_copies(portfolio: Weighted, found: Candidates, problem: Problem) -> Weighted:
    """The portfolio of `found` once each share has moved to a design that stands for it."""
    known, support = problem.observed.is_known(found.X), portfolio.support()
    # Known designs stay, and absorb the new ones like them; so do larger shares smaller ones.
    neighbours = _known_neighbours(support, found.X, known.nonzero()[:, 0], problem)
    rows = torch.cat([support[known[support]], neighbours, support[~known[support]]])
    gaps = _gaps(found[rows], problem).masked_fill(known[rows, None], torch.inf).fill_diagonal_(0)
    heads = greedy_subset(gaps < 1)
    target = torch.arange(len(found), device=rows.device)
    target[rows] = rows[heads[gaps[:, heads].argmin(-1)]]
    held = target[support]
    listed = torch.cat([portfolio.rows, held]).unique()
    shares = sum_by(target[portfolio.rows], portfolio.shares, len(found))
    shares = shares[listed] * torch.isin(listed, held)
    return replace(
        portfolio, rows=listed, shares=shares / shares.sum(), lead=target[portfolio.lead]
    )


def _known_neighbours(rows: Tensor, X: Tensor, known: Tensor, problem: Problem) -> Tensor:
    """The nearest of the `known` rows of `X` to each of `rows`, other than these themselves."""
    if len(known) == 0 or problem.options.min_distance is not None:
        return known[:0]  # with a set distance, the search has left near candidates out
    _, closest = nearest(problem.space.to_unit(X[rows]), problem.space.to_unit(X[known]))
    neighbours = known[closest].unique()
    return neighbours[~torch.isin(neighbours, rows)]


def _gaps(designs: Candidates, problem: Problem) -> Tensor:
    """`n x n`, below 1 where the column's design can stand for the row's.

    It can if their true outcomes are expected to differ by little beside what is not known of
    them anyway. That tolerance grows with the designs that the model already has to carry.
    """
    X, space, least = designs.X, problem.space, problem.options.min_distance
    if least is not None:
        return (distances(space.to_unit(X), space.to_unit(X)) >= max(least, 1e-300)).double()
    covariance, mean = problem.posterior.covariance(X), designs.mean.T[:, :, None]
    variance = covariance.diagonal(dim1=-2, dim2=-1)[:, :, None]
    squared = (mean - mean.mT).square() + (variance + variance.mT - 2 * covariance).clamp_min(0)
    load = min(len(problem.observed.evaluated.X) / tuning.COSTLY_DESIGNS, 1)
    gaps = (squared / (tuning.MERGE_TOLERANCE**2 * load * variance)).amax(0)
    return gaps.masked_fill(gaps.isnan() | ~space.same_categories(X[:, None], X), torch.inf)
