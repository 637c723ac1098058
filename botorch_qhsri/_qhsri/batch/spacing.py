"""Keeping new designs from being near-copies of one another.

A confident model sees nothing better than its own optimum, and would fill a batch with it. So
each candidate keeps a distance from the others, which shrinks as evaluated designs close in on it.
"""

import numpy as np
import torch
from torch import Tensor

from botorch_qhsri import _tuning as tuning
from botorch_qhsri._problem.space.rows import distances, nearest_few
from botorch_qhsri._qhsri.problem import Problem


def room_of(X: Tensor, problem: Problem) -> Tensor:
    """The distance (`n`), in the unit cube, that each row of `X` keeps from other new designs.

    The second nearest evaluated design sets a floor, or near-copies of the nearest would need none.
    """
    first, second = _distances_to(X, problem.observed.evaluated.X, 2, problem).unbind(-1)
    is_sharp = not problem.replicate and any(part.optima for part in problem.posterior.parts)
    spacing = tuning.SPACING_OF_A_FIT if is_sharp else tuning.SPACING
    return spacing * first.maximum(tuning.SPACING**2 * second)


def has_room(X: Tensor, room: Tensor, chosen: Tensor, problem: Problem) -> Tensor:
    """Mask of the rows of `X` that keep their `room` from the pending and `chosen` designs."""
    taken = torch.cat([problem.observed.pending.X, chosen])
    return _distances_to(X, taken, 1, problem)[:, 0] >= room


def apart(X: Tensor, room: Tensor | float, problem: Problem) -> Tensor:
    """Indices of the rows of `X` that keep their `room` (`n x 1`) from the earlier such rows."""
    U = problem.space.to_unit(X)
    return greedy_subset(distances(U, U) < room)


def keep_min_distance(X: Tensor, problem: Problem) -> Tensor | slice:
    """An index of rows of `X`, the first among them, that are `min_distance` apart."""
    least = problem.options.min_distance
    return apart(X, least, problem) if least else slice(None)


def greedy_subset(close: Tensor) -> Tensor:
    """Indices of the rows that a greedy pass keeps: not `close` (`n x n`) to a kept earlier one.

    It iterates to a fixed point on the host: one transfer then does for a sync at each step.
    """
    earlier = close.tril(-1).cpu().numpy()
    keep = ~earlier.any(-1)
    while not np.array_equal(keep, settled := ~(earlier & keep).any(-1)):
        keep = settled
    return torch.from_numpy(np.flatnonzero(keep)).to(close.device)


def _distances_to(X: Tensor, designs: Tensor, k: int, problem: Problem) -> Tensor:
    if len(designs) == 0 or len(X) == 0:
        return X.new_ones(len(X), k)
    return nearest_few(problem.space.to_unit(X), problem.space.to_unit(designs), k)[0].clamp_max(1)
