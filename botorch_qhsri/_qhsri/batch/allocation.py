"""From a portfolio's rows to whole numbers of runs."""

import torch
from torch import Tensor

from botorch_qhsri._core.apportionment import Apportionment
from botorch_qhsri._problem.space.rows import rows_once_appended
from botorch_qhsri._qhsri.problem import Problem
from botorch_qhsri._qhsri.steps.weights import Weighted


class Allocation:
    """Runs go by the weights as far as the caps allow, then to a queue of designs, each in turn.

    Attributes:
        X: `l x d` distinct designs.
    """

    def __init__(self, problem: Problem, X: Tensor, portfolio: Weighted) -> None:
        """`X` are the designs of `portfolio`."""
        self._problem, self.X = problem, X
        self._queue = self._room = X.new_zeros(0, dtype=torch.long)
        is_lead = (portfolio.rows[:, None] == portfolio.lead).any(-1)
        self._held = held = ((portfolio.shares > 0) | is_lead).nonzero()[:, 0]
        taken, caps = problem.observed.pending.at(self.X[held]), problem.domain.caps(self.X[held])
        weights, least = portfolio.shares[held].clamp_min(1e-9), problem.domain.replication.least
        self._shares = Apportionment(weights, taken, caps, least, is_lead[held])
        self._weighted_room = int((caps - taken).clamp_min(0).sum())

    def enqueue(self, X: Tensor) -> None:
        rows, is_new = rows_once_appended(self.X, X, self._problem.space.tolerance)
        room = self._room_of(X) * ~torch.isin(rows, self._held)
        self.X = torch.cat([self.X, X[is_new]])
        self._queue, self._room = torch.cat([self._queue, rows]), torch.cat([self._room, room])

    def available(self, q: int) -> int:
        """How many of `q` runs there is room for."""
        return min(q, self._weighted_room + int(self._room.clamp_max(q).sum()))

    def counts(self, q: int) -> Tensor:
        """Runs (`l`) of each design among the first `q`, which must be available."""
        counts = self._queue.new_zeros(len(self.X))
        if weighted := min(q, self._weighted_room):
            counts[self._held] = self._shares.counts(weighted)
        return counts.index_add_(0, self._queue, self._queued(q - weighted))

    def batch(self, q: int) -> Tensor:
        """The first `q` runs (`q x d`), which must be available."""
        return self.X[self._order(q)]

    def whole_batch(self, q: int) -> Tensor:
        """`batch`, but no design is cut off below `min_replicates` if that can be helped."""
        return self.X[self._without_short_end(self._order(q))]

    def _order(self, q: int) -> Tensor:
        weighted = min(q, self._weighted_room)
        rows = self._queue.repeat_interleave(self._queued(q - weighted), output_size=q - weighted)
        return torch.cat([self._held[self._shares.order(weighted)], rows]) if weighted else rows

    def _without_short_end(self, rows: Tensor) -> Tensor:
        least = self._problem.domain.replication.least
        if least == 1 or len(rows) == 0:
            return rows
        counts, last = rows.bincount(minlength=len(self.X)), rows[-1]
        room = (self._room_of(self.X) - counts).clamp(0, least)
        if (
            counts[last] + self._problem.observed.pending.at(self.X)[last] >= least
            or not room[last]
        ):
            return rows
        others = rows[rows != last]
        spare = others.unique().repeat_interleave(room[others.unique()])
        spare = spare[counts[spare].argsort(descending=True, stable=True)]
        return torch.cat([others, spare])[: len(rows)] if len(spare) >= counts[last] else rows

    def _room_of(self, X: Tensor) -> Tensor:
        return (self._problem.domain.caps(X) - self._problem.observed.pending.at(X)).clamp_min(0)

    def _queued(self, n: int) -> Tensor:
        room = self._room.clamp_max(n)
        return (n - (room.cumsum(0) - room)).clamp_min(0).minimum(room)


class Ranking:
    """`Allocation` for a distinct batch: a queue of designs with one run each.

    Their rows in `X`, which starts with the `assets`, are worked out only if they are asked for.
    """

    def __init__(self, problem: Problem, assets: Tensor) -> None:
        self._assets, self._queue, self._tolerance = assets, assets[:0], problem.space.tolerance

    @property
    def X(self) -> Tensor:
        _, is_new = rows_once_appended(self._assets, self._queue, self._tolerance)
        return torch.cat([self._assets, self._queue[is_new]])

    def enqueue(self, X: Tensor) -> None:
        self._queue = torch.cat([self._queue, X])

    def available(self, q: int) -> int:
        return min(q, len(self._queue))

    def counts(self, q: int) -> Tensor:
        rows, _ = rows_once_appended(self._assets, self._queue[:q], self._tolerance)
        return rows.bincount(minlength=len(self.X))

    def batch(self, q: int) -> Tensor:
        return self._queue[:q].clone()

    whole_batch = batch
