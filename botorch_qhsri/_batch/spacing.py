"""Keeping new designs from being near-copies of one another.

A confident model sees nothing better than its own optimum, and would fill a batch with it. So
each candidate keeps a distance from the others, which shrinks as evaluated designs close in on it.
"""

import torch
from torch import Tensor

from botorch_qhsri import _tuning as tuning
from botorch_qhsri._problem.problem import Problem
from botorch_qhsri._space.rows import distances, nearest


def has_room(X: Tensor, chosen: Tensor, problem: Problem) -> Tensor:
    """Mask of the rows of `X` that are clear of the pending and `chosen` designs."""
    U, taken = problem.space.to_unit(X), torch.cat([problem.observed.pending.X, chosen])
    to_evaluated = _distance_to(U, problem.observed.evaluated.X, problem)
    return _distance_to(U, taken, problem) >= _room(to_evaluated)


def apart(X: Tensor, problem: Problem) -> Tensor:
    """Mask of the rows of `X` that are clear of every earlier row in the mask."""
    U = problem.space.to_unit(X)
    room = _room(_distance_to(U, problem.observed.evaluated.X, problem))
    return greedy_subset(distances(U, U) < room[:, None])


def keep_min_distance(X: Tensor, problem: Problem) -> Tensor | slice:
    """An index of rows of `X`, the first among them, that are `min_distance` apart."""
    if not (least := problem.options.min_distance):
        return slice(None)
    U = problem.space.to_unit(X)
    return greedy_subset(distances(U, U) < least).nonzero()[:, 0]


def greedy_subset(close: Tensor) -> Tensor:
    """Mask of the rows that a greedy pass keeps: not `close` (`n x n`) to a kept earlier one."""
    earlier = close.tril(-1)
    keep = ~earlier.any(-1)
    while not torch.equal(keep, settled := ~(earlier & keep).any(-1)):
        keep = settled
    return keep


def _room(to_evaluated: Tensor) -> Tensor:
    return tuning.SPACING * to_evaluated


def _distance_to(U: Tensor, designs: Tensor, problem: Problem) -> Tensor:
    if len(designs) == 0 or len(U) == 0:
        return U.new_ones(len(U))
    return nearest(U, problem.space.to_unit(designs))[0].clamp_max(1)
