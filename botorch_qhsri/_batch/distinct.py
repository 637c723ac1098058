"""Distinct new designs, in the order in which they are allocated.

The order never depends on how many designs are asked for. It is worked out as far as needed:
first by portfolios, in a fixed number of rounds, then in blocks by log_ei alone.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from botorch_qhsri._batch.spacing import apart, has_room, leaders
from botorch_qhsri._posterior import MarginalPosterior
from botorch_qhsri._posterior.candidates import Candidates
from botorch_qhsri._posterior.predictor import stable_cholesky
from botorch_qhsri._problem.problem import Problem
from botorch_qhsri._space.rows import distances
from botorch_qhsri._steps.incumbent import BETA, EXPLORATORY_BETA, Incumbent, corners_among
from botorch_qhsri._steps.search import Search
from botorch_qhsri._steps.weights import Weighed, weigh

MAX_CONDITIONED = 1024  # pending designs beyond this many are only kept out of the batch
_ROUNDS_FOR_ONE = (8, 92, 150, 262)  # designs in each round, with one objective
_ROUNDS_FOR_SEVERAL = (3, 4, 7, 11, 25, 50, 100, 150, 162)
_EXPLORATORY_ROUND = 1
_PEELS = 32  # portfolios solved in turn on what is left, without conditioning
_REACH = 600  # a round's shortlist draws on this many of the most promising candidates
_LEAST_KEPT = 0.3  # of its log_ei, for an asset to keep its place behind those before it
_BLOCK = 4096


class Ranking:
    """Ranks the candidates `left`, and whatever else `search` finds, behind those `taken`.

    Attributes:
        designs: `n x d` designs ranked so far, starting with those of `taken`.
    """

    def __init__(
        self,
        problem: Problem,
        search: Search,
        posterior: MarginalPosterior,
        incumbent: Incumbent,
        left: Candidates,
        taken: Candidates,
    ) -> None:
        self._problem, self._search = problem, search
        self._posterior, self._incumbent, self._left = posterior, incumbent, left
        self.designs, self._latest = taken.X, taken
        self._round = 0
        self._sizes = _ROUNDS_FOR_ONE if incumbent.p == 1 else _ROUNDS_FOR_SEVERAL
        self._exhausted = False

    def extend(self, n: int) -> None:
        """Rank until there are at least `n` designs, or no more."""
        rounds = len(self._sizes) if self._problem.options.conditioning else _PEELS
        while len(self.designs) < n and not self._exhausted:
            self._absorb_latest()
            if self._round < rounds and len(self._left):
                self._play_round()
                continue
            size = max(len(self.designs) // 2, 256)
            if self._problem.options.min_distance:
                size = min(size, _BLOCK)
            X = self._search.further(size, self._posterior, self._incumbent, self.designs)
            self.designs = torch.cat([self.designs, X[self._spaced(X)]])
            self._exhausted = len(X) == 0

    def _play_round(self) -> None:
        problem = self._problem
        if len(self.designs):
            if problem.options.conditioning:
                self._left = self._search.refresh(
                    self._left, self._posterior, self._incumbent, self.designs
                )
            keep = problem.is_open(self._left.X, self.designs)
            if problem.options.conditioning:
                keep &= has_room(self._left.X, self.designs, problem)
            self._left = self._left[keep]
        if len(self._left):
            self.take(weigh(self._left, self._posterior, self._incumbent, problem))

    def take(self, weighed: Weighed) -> None:
        """Rank one round's designs, from a portfolio of the candidates that are left."""
        rows = weighed.support(with_lead=len(self.designs) == 0)
        if len(rows) == 0:
            return
        if self._problem.options.conditioning:
            rows = self._complementary(rows, self._sizes[self._round])
        self._latest = self._left[rows[self._spaced(self._left.X[rows])]]
        self.designs = torch.cat([self.designs, self._latest.X])
        self._round += 1

    def _complementary(self, support: Tensor, size: int) -> Tensor:
        """`size` rows: those of `support` that add to the ones before them, then the best others.

        One Cholesky factor gives each row's variance given all the rows before it. Sorting by
        what each row then adds, and factorising again, approaches a greedy choice.
        """
        incumbent = self._incumbent
        rows, bar = self._shortlist(support[: 2 * size], 2 * size + 32)
        listed = self._left[rows]
        covariance = self._posterior.covariance(listed.X)
        points, attained = incumbent.ucb(listed), incumbent.attained(listed.mean)
        corners = incumbent.corners(points)
        order = torch.arange(len(rows), device=rows.device)
        before = order[:, None] > order
        for _ in range(2):
            factor = stable_cholesky(covariance[:, order][:, :, order])
            variance = factor.diagonal(dim1=-2, dim2=-1).T.square().minimum(listed.variance[order])
            best_f = corners[order]
            if incumbent.p > 1:
                best_f = best_f.maximum(
                    corners_among(points[order], attained[order], incumbent.ref, before)
                )
            added = incumbent.log_ei_over(listed.mean[order], variance, best_f)
            keeps = added >= bar[order]
            keeps[0] = True
            order = order[added.masked_fill(keeps, math.inf).argsort(descending=True, stable=True)]
        return rows[order[:size]]

    def _shortlist(self, support: Tensor, length: int) -> tuple[Tensor, Tensor]:
        """`support` and `length` other rows, less near-copies; and the log gain each must keep."""
        log_ei = self._incumbent.log_ei(self._left)
        rest = log_ei.index_fill(0, support, -math.inf).argsort(descending=True)
        rest = rest[: len(log_ei) - len(support)]
        # The most promising candidates crowd together, so the shortlist thins out down the ranks.
        length = min(length, len(rest))
        steps = torch.arange(length, device=rest.device)
        spare = max(min(len(rest), _REACH) - length, 0)
        rows = torch.cat([support, rest[steps + spare * steps**2 // max(length, 1) ** 2]])
        bar = log_ei[rows] + math.log(_LEAST_KEPT)
        bar[len(support) :] = math.inf
        clear = apart(self._left.X[rows], self._problem).nonzero()[:, 0]
        return rows[clear], bar[clear]

    def _absorb_latest(self) -> None:
        """Count on the latest round's designs: their deviation is as good as gone."""
        latest = self._latest
        if len(latest) == 0 or not self._problem.options.conditioning:
            return
        self._posterior = self._posterior.condition(latest.X)
        beta = EXPLORATORY_BETA if self._round == _EXPLORATORY_ROUND else BETA
        self._incumbent = replace(self._incumbent.fantasize(latest.mean), beta=beta)
        self._left = self._left.after(self._posterior)
        self._latest = latest[:0]

    def _spaced(self, X: Tensor) -> Tensor:
        """Indices of rows of `X`, the first among them, that are `min_distance` apart."""
        least = self._problem.options.min_distance
        if not least:
            return torch.arange(len(X), device=X.device)
        U = self._problem.space.to_unit(X)
        return leaders(distances(U, U) < least).nonzero()[:, 0]
