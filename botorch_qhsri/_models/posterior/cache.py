"""Remembering what was computed for each design.

A candidate is predicted when it is found, and asked about again in every later round. With many
training designs, looking it up costs a small part of predicting it.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from botorch_qhsri._problem.space.rows import slant


class RowCache:
    """The results of one function for the latest `capacity` designs."""

    def __init__(self, capacity: int) -> None:
        self.capacity, self._next = capacity, 0
        self._stored: list[Tensor] = []  # the designs, then the results

    def get(self, X: Tensor, compute: Callable[[Tensor], tuple[Tensor, ...]]) -> tuple[Tensor, ...]:
        """`compute(X)`, whose results have a row for each row of `X` (`n x d`) taken alone."""
        if X.requires_grad or len(X) == 0:
            return compute(X)
        # Rows are found by their height along a direction in general position, then compared.
        height = (X * slant(X.shape[1], X.device)).sum(-1)
        if not self._stored:
            return self._keep(X, height, compute(X))
        heights, order = self._heights.sort()
        slot = order[torch.searchsorted(heights, height).clamp_max_(len(order) - 1)]
        missing = (self._stored[0][slot] != X).any(-1).nonzero()[:, 0]
        if len(missing) == len(X):
            return self._keep(X, height, compute(X))
        results = tuple(stored.index_select(0, slot) for stored in self._stored[1:])
        if len(missing):
            fresh = self._keep(X[missing], height[missing], compute(X[missing]))
            for result, rows in zip(results, fresh, strict=True):
                result.index_copy_(0, missing, rows)
        return results

    def _keep(self, X: Tensor, height: Tensor, results: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
        if not self._stored:
            with torch.inference_mode(False):
                self._heights = X.new_full((self.capacity,), torch.inf)
                self._stored = [X.new_full((self.capacity, X.shape[1]), torch.nan)]
                self._stored += [r.new_empty(self.capacity, *r.shape[1:]) for r in results]
        count = min(len(X), self.capacity)
        slots = torch.arange(self._next, self._next + count, device=X.device) % self.capacity
        for stored, rows in zip((self._heights, *self._stored), (height, X, *results), strict=True):
            stored.index_copy_(0, slots, rows[:count])
        self._next = (self._next + count) % self.capacity
        return results
