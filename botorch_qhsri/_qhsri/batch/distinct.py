"""A batch of distinct new designs. Their order never depends on how many are asked for."""

import math
from functools import cached_property

import torch
from torch import Tensor

from botorch_qhsri import _tuning as tuning
from botorch_qhsri._core.improvement import corners_among
from botorch_qhsri._models.posterior.candidates import Candidates
from botorch_qhsri._qhsri.batch.base import Basins, Batch
from botorch_qhsri._qhsri.batch.basins import choose_in_basins, find_basins
from botorch_qhsri._qhsri.batch.ordering import greedy_order
from botorch_qhsri._qhsri.batch.spacing import apart, has_room, keep_min_distance, room_of
from botorch_qhsri._qhsri.problem import Problem
from botorch_qhsri._qhsri.steps.search import Search
from botorch_qhsri._qhsri.steps.weights import Weighted

_UNCONDITIONED_ROUNDS = 32


class DistinctBatch(Batch):
    """Each round adds the assets that hold a weight, then the candidates with the most EI.

    Attributes:
        beta: that of every round, or None for one exploratory round among the usual ones.
        runs: how many noisy runs of each design later rounds assume, or None for its true outcome.
    """

    replicates = is_complete = False
    candidates: Candidates

    def __init__(self, problem: Problem, search: Search) -> None:
        super().__init__(problem, incumbent := search.incumbent)
        self._search, self.posterior = search, search.posterior
        self._sizes = tuning.ROUNDS_FOR_ONE if incumbent.p == 1 else tuning.ROUNDS_FOR_SEVERAL
        self._conditioning = problem.options.conditioning
        self._latest: Candidates | None = None
        self._room: Tensor | None = None  # of the candidates, once `admit` needs it
        self.beta: float | None = None
        self.runs: Tensor | None = None
        pending = problem.observed.pending.X[-tuning.MAX_CONDITIONED :]
        if len(pending) and not problem.replicate:
            running = Candidates.at(pending, self.posterior).mean[problem.space.contains(pending)]
            self.posterior = self.posterior.condition(pending)
            self.incumbent = incumbent.fantasize(running)

    def add(self, designs: Candidates) -> None:
        self._latest, self.X = designs, torch.cat([self.X, designs.X])

    def append(self, X: Tensor) -> None:
        """Add designs that come after the rounds. If there are none, the batch is complete."""
        self.X = torch.cat([self.X, X[keep_min_distance(X, self.problem)]])
        self.is_complete = len(X) == 0

    def needs_round(self, q: int) -> bool:
        rounds = len(self._sizes) if self._conditioning else _UNCONDITIONED_ROUNDS
        has_candidates = self.candidates is None or len(self.candidates) > 0
        return len(self.X) < q and len(self.portfolios) < rounds and has_candidates

    def admit(self, found: Candidates) -> Candidates:
        problem = self.problem
        keep = problem.observed.is_open(found.X, self.X) if len(self.X) else None
        if self._conditioning and len(self.X) + len(problem.observed.pending.X):
            self._room = room_of(found.X, problem)
            clear = has_room(found.X, self._room, self.X, problem)
            keep = clear | ~clear.any() if keep is None else keep & clear
        if keep is not None:
            found = found[rows := keep.nonzero()[:, 0]]
            self._room = None if self._room is None else self._room[rows]
        return super().admit(found)

    def allocate(self, portfolio: Weighted) -> None:
        rows = portfolio.support(with_lead=len(self.X) == 0)
        if len(rows) and self._conditioning:
            rows = self._round(rows, self._sizes[len(self.portfolios)])
        elif len(rows):  # the largest weights, of which those that are zero tie
            rest = portfolio.rows[~torch.isin(portfolio.rows, rows)]
            log_ei = self.incumbent.log_ei(self.candidates[rest])
            rows = torch.cat([rows, rest[log_ei.argsort(descending=True)]])
        if len(rows):
            chosen = self.candidates[rows]
            self.add(chosen[keep_min_distance(chosen.X, self.problem)])
        self.portfolios.append(portfolio)

    def fantasize(self) -> None:
        latest, self._latest = self._latest, None
        if latest and self._conditioning:
            explores = len(self.portfolios) == tuning.EXPLORATORY_ROUND
            beta = self.beta or (tuning.EXPLORATORY_BETA if explores else None)
            runs = None if self.runs is None else self.runs.expand(len(latest))
            self.posterior = self.posterior.condition(latest.X, runs)
            self.incumbent = self.incumbent.fantasize(latest.mean, beta)
            if len(self.portfolios) < len(self._sizes):  # a later round will choose among them
                self.candidates = self.candidates.after(self.posterior)

    @cached_property
    def basins(self) -> Basins | None:
        problem, incumbent = self.problem, self.incumbent
        if incumbent.p > 1 or len(problem.observed.baseline) < 2 or len(incumbent.front) == 0:
            return None
        basins = find_basins(self._search.baseline, incumbent, problem)
        return basins if len(basins.X) else None

    def _round(self, support: Tensor, size: int) -> Tensor:
        """Up to `size` rows. After the first round, evenly spaced ones go to runner-up basins."""
        log_ei = self.incumbent.log_ei(self.candidates)
        chosen = self._complementary(support, size, log_ei)
        if len(self.X) == 0 or self.basins is None:
            return chosen
        extra = choose_in_basins(self.basins, self, chosen, log_ei.max())
        counts = len(chosen) - len(extra), len(extra)
        due = torch.cat([(torch.arange(n, device=self.X.device) + 0.5) / max(n, 1) for n in counts])
        return torch.cat([chosen[: counts[0]], extra])[due.argsort(stable=True)]

    def _complementary(self, support: Tensor, size: int, log_ei: Tensor) -> Tensor:
        """`size` rows: those of `support` that add to earlier ones, then the best others."""
        incumbent = self.incumbent
        rows, threshold = self._shortlist(support[: 2 * size], 2 * size + 32, log_ei)
        listed = self.candidates[rows]
        points = incumbent.ucb(listed.mean, listed.variance)
        corners = incumbent.corners(points)
        if incumbent.p > 1:
            attained = incumbent.attained(listed.mean)

        def priority(variance: Tensor, place: Tensor) -> Tensor:
            best_f = corners
            if incumbent.p > 1:
                earlier = corners_among(points, attained, incumbent.ref, place[:, None] > place)
                best_f = best_f.maximum(earlier)
            added = incumbent.log_ei_over(listed.mean, variance.minimum(listed.variance), best_f)
            added = incumbent.stretched(added, listed.mean)
            return added.masked_fill((added >= threshold) | (place == 0), math.inf)

        return rows[greedy_order(self.posterior.covariance(listed.X), priority)[:size]]

    def _shortlist(self, support: Tensor, length: int, log_ei: Tensor) -> tuple[Tensor, Tensor]:
        """`support` and `length` other rows, less near-copies; and the log EI each must keep."""
        rest = log_ei.index_fill(0, support, -math.inf).argsort(descending=True)
        rest = rest[: len(log_ei) - len(support)]
        # The candidates with the most EI crowd together, so the shortlist thins out down the ranks.
        length = min(length, len(rest))
        steps = torch.arange(length, device=rest.device)
        spare = max(min(len(rest), tuning.SHORTLIST_REACH) - length, 0)
        rows = torch.cat([support, rest[steps + spare * steps**2 // max(length, 1) ** 2]])
        threshold = log_ei[rows] + math.log(tuning.LEAST_KEPT)
        threshold[len(support) :] = math.inf
        X = self.candidates.X[rows]
        room = room_of(X, self.problem) if self._room is None else self._room[rows]
        clear = apart(X, room[:, None], self.problem)
        return rows[clear], threshold[clear]
