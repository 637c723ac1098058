"""The default batch: rounds, each of which takes account of the designs before it."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from botorch_qhsri import _tuning as tuning
from botorch_qhsri._core.improvement import corners_among
from botorch_qhsri._core.sums import sum_by
from botorch_qhsri._models.posterior.candidates import Candidates
from botorch_qhsri._problem.space.rows import nearest
from botorch_qhsri._qhsri.batch.base import Batch
from botorch_qhsri._qhsri.batch.comparing import comparing_shares, further_out
from botorch_qhsri._qhsri.batch.ordering import greedy_order
from botorch_qhsri._qhsri.batch.spacing import apart, has_room, room_of
from botorch_qhsri._qhsri.steps.search import Search
from botorch_qhsri._qhsri.steps.weights import Weighted


class BatchInRounds(Batch):
    """Each round adds the assets that hold a weight, then the candidates with the most EI."""

    def __init__(self, search: Search) -> None:
        super().__init__(search)
        self._latest: Candidates | None = None
        self._room: Tensor | None = None  # of the candidates, once `admit` needs it
        self._first_size = tuning.ROUND if self.incumbent.p == 1 else tuning.FIRST_ROUND_ON_A_FRONT
        self._planned = 0  # the sizes of the rounds so far, which they need not have filled
        self._fantasize_pending()

    def admit(self, found: Candidates) -> Candidates:
        problem = self.problem
        if len(self.X) + len(problem.observed.pending.X):
            room = room_of(found.X, problem)
            keep = has_room(found.X, room, self.X, problem)
            keep = (
                keep & problem.observed.is_open(found.X, self.X)
                if len(self.X)
                else keep | ~keep.any()
            )
            found, self._room = found[rows := keep.nonzero()[:, 0]], room[rows]
        self.candidates = found
        return found

    def fantasize(self) -> None:
        latest, self._latest = self._latest, None
        if latest and self.candidates is not None:
            self.posterior = self.posterior.condition(latest.X)
            self.incumbent, self.is_fantasized = self.incumbent.fantasize(latest.mean), True
            if self._has_rounds_left():  # a later round will choose among them
                self.candidates = self.candidates.after(self.posterior)

    def designs_to_replicate(self) -> int:
        """A new design tells more than a replicate, but it costs every later model."""
        load = len(self.problem.observed.evaluated.X) / tuning.COSTLY_DESIGNS
        return round(tuning.ROUND * max(1 - load, 0.1))

    def for_replicates(self) -> tuple[Tensor, Weighted]:
        """With one objective, runs follow the Sharpe weights and `comparing_shares`.

        A front lacks designs more than runs, so each gets one. A slight fall keeps their order.
        """
        X, first, problem = self.X[: self.designs_to_replicate()], self.portfolios[0], self.problem
        if len(X) == 0:
            return X, first
        if problem.p == 1:
            X, shares = self._for_one_objective(X)
        else:
            shares = torch.linspace(1, 0.75, len(X), dtype=X.dtype, device=X.device)
        rows, shares = torch.arange(len(X), device=X.device), shares / shares.sum()
        return X, replace(first, rows=rows, shares=shares, lead=rows[: len(first.lead)])

    def _for_one_objective(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """`X[0]`, and the designs with the largest shares among `X` and some further out."""
        problem, unit, count = self.problem, self.problem.space.to_unit, len(X)
        _, stand_in = nearest(unit(self.assets), unit(X))  # near-copies were left out
        X = torch.cat([X, further_out(X, problem)])
        # The batch's size is not known, so plan for as many runs again as there have been.
        runs = max(tuning.ROUND, int(problem.observed.evaluated.counts.sum()))
        posterior = self._with_pending(problem.posterior)
        shares, claims = comparing_shares(X, posterior, self.incumbent, runs)
        sharpe = sum_by(stand_in, self.portfolios[0].shares, len(X))
        # As the noise vanishes, each contender gets its one run, as in a batch without replicates.
        claims = claims[:count] / count
        shares = (1 - claims.sum()) * shares.lerp(sharpe, tuning.SHARPE_SHARE)
        shares[:count] += claims
        priority = torch.cat([shares.new_full((1,), 2.0), shares[1:]])
        kept = priority.topk(min(len(X), self.designs_to_replicate())).indices
        return X[kept], shares[kept]

    def _has_rounds_left(self) -> bool:
        return self._planned < tuning.MAX_CONDITIONED // 2

    def _add(self, designs: Candidates) -> None:
        super()._add(designs)
        self._latest = designs

    def _choose(self, found: Candidates, portfolio: Weighted, support: Tensor) -> Tensor:
        """`support`, and then the rows that add the most to those before them."""
        incumbent, size = self.incumbent, self._next_size()
        rows, is_held = self._shortlist(found, support[:size], 2 * size + 32)
        listed = found[rows]
        points = incumbent.improving(listed.mean, listed.variance)
        corners = incumbent.corners(points)

        def priority(variance: Tensor, place: Tensor) -> Tensor:
            best_f = corners
            if incumbent.p > 1:
                attained, is_earlier = incumbent.attained(listed.mean), place[:, None] > place
                best_f = best_f.maximum(corners_among(points, attained, incumbent.ref, is_earlier))
            added = incumbent.log_ei_over(listed.mean, variance.minimum(listed.variance), best_f)
            return incumbent.stretched(added, listed.mean).masked_fill(is_held, math.inf)

        return rows[greedy_order(self.posterior.covariance(listed.X), priority)[:size]]

    def _next_size(self) -> int:
        """Each round triples the batch."""
        size = max(self._first_size, 2 * self._planned)
        size = min(size, tuning.MAX_CONDITIONED // 2 - self._planned)
        self._planned += size
        return size

    def _shortlist(self, found: Candidates, support: Tensor, length: int) -> tuple[Tensor, Tensor]:
        """`support` and `length` other rows, less near-copies; and which are of `support`."""
        log_ei = self.incumbent.log_ei(found).index_fill(0, support, -math.inf)
        rest = log_ei.argsort(descending=True)[: len(found) - len(support)]
        # The candidates with the most EI crowd together, so the shortlist thins out down the ranks.
        length = min(length, len(rest))
        steps = torch.arange(length, device=rest.device)
        spare = max(min(len(rest), tuning.SHORTLIST_REACH) - length, 0)
        rows = torch.cat([support, rest[steps + spare * steps**2 // max(length, 1) ** 2]])
        X = found.X[rows]
        room = room_of(X, self.problem) if self._room is None else self._room[rows]
        clear = apart(X, room[:, None], self.problem)
        return rows[clear], clear < len(support)
