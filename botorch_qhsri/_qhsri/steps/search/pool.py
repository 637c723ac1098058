"""The best rows of a candidate pool, found without computing most of their variances."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from botorch_qhsri import _tuning as tuning
from botorch_qhsri._core.random import integers
from botorch_qhsri._models.posterior import MarginalPosterior
from botorch_qhsri._models.posterior.candidates import Candidates
from botorch_qhsri._qhsri.batch.base import Batch
from botorch_qhsri._qhsri.problem import Problem
from botorch_qhsri._qhsri.steps.incumbent import Incumbent
from botorch_qhsri._qhsri.steps.search.base import Search

_WHOLE = 5000  # a pool up to this size is weighed whole
_BEST, _BEST_MEANS, _SCATTERED = 2048, 64, 2048  # the shortlist of a larger one
_TIGHTER = (32, 128, 512)  # nearby training designs behind each further bound on the variance
_SLACK = 1e-6  # in log EI or in prior deviations, for rounding errors


class ScreenedPool:
    """Ranks rows by `Incumbent.log_ei_for_screening`, exactly.

    A mean costs O(n) in the n training designs and a variance O(n^2). EI rises with the
    variance and with the mean, so cheap bounds on them rule most rows out.

    Attributes:
        rows: where `is_bound`, with the most favourable moments that the bounds allow.
    """

    def __init__(
        self, X: Tensor, posterior: MarginalPosterior, incumbent: Incumbent, screen: bool = True
    ) -> None:
        self._posterior = posterior = posterior.with_tolerance(0)  # bounds must hold exactly
        self._incumbent = incumbent
        self._size = max(part.size for part in posterior.parts)
        screen = screen and any(part.is_exact for part in posterior.parts)
        moments = self._bounds(X) if screen else posterior.moments(X)
        self.rows = Candidates(X, *moments).checked()
        self._score = incumbent.log_ei_for_screening(self.rows, bound=screen)
        self.is_bound = torch.full_like(self._score, screen, dtype=torch.bool)

    def best(self, n: int) -> Tensor:
        """Positions of the `n` rows with the most EI, in order."""
        n = min(n, len(self.rows))
        rivals = torch.arange(len(self.rows), device=self._score.device)
        for designs in _TIGHTER:
            # Any n exact scores set a threshold, and a row whose bound is below it is out.
            self.settle(rivals[self._score[rivals].topk(n).indices])
            threshold = (
                self._score[rivals].masked_fill(self.is_bound[rivals], -math.inf).topk(n).values[-1]
            )
            rivals = rivals[self._score[rivals] >= threshold - _SLACK]
            self._tighten(rivals[self.is_bound[rivals]], designs)
            rivals = rivals[self._score[rivals] >= threshold - _SLACK]
        self.settle(rivals)
        return rivals[self._score[rivals].argsort(descending=True, stable=True)[:n]]

    def best_means(self, n: int) -> Tensor:
        """Positions of the `n` rows that attain the most in each objective, earlier ones first."""
        attained = self._incumbent.attained
        bound = attained(self.rows.mean)
        likely = bound.topk(n, dim=0).indices.flatten().unique()
        threshold = attained(self._posterior.mean(self.rows.X[likely])).topk(n, dim=0).values[-1]
        slack = _SLACK * self._incumbent.scale[: len(threshold)]
        rivals = (bound >= threshold - slack).any(-1).nonzero()[:, 0]
        exact = attained(self._posterior.mean(self.rows.X[rivals]))
        return rivals[exact.argsort(dim=0, descending=True, stable=True)[:n].flatten()]

    def _bounds(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Means moved by their error: objectives up, and the others towards their limits."""
        mean, error, variance = self._posterior.rough_moments(X)
        incumbent, p = self._incumbent, self._incumbent.p
        if incumbent.warp is not None and error.any():  # its slope may fall as a mean rises
            return self._posterior.mean(X), variance
        mean[:, :p] += error[:, :p]
        shortfall = mean[:, p:].clamp(*incumbent.limits) - mean[:, p:]
        mean[:, p:] += shortfall.clamp(-error[:, p:], error[:, p:])
        return mean, variance

    def _tighten(self, rows: Tensor, designs: int) -> None:
        if len(rows) and 2 * designs < self._size and self._posterior.is_exact:
            self.rows.variance[rows] = self._posterior.variance_bound(self.rows.X[rows], designs)
            self._score[rows] = self._incumbent.log_ei_for_screening(self.rows[rows], bound=True)

    def settle(self, rows: Tensor) -> Candidates:
        """The candidates at the distinct positions `rows`, with their exact moments."""
        todo = rows[self.is_bound[rows]]
        if len(todo):
            moments = self._posterior.moments(self.rows.X[todo])
            self.rows.mean[todo], self.rows.variance[todo] = moments
            self._score[todo] = self._incumbent.log_ei_for_screening(self.rows[todo])
            self.is_bound[todo] = False
        return self.rows[rows]


def lowered(incumbent: Incumbent, mean: Tensor) -> Incumbent:
    """The incumbent, or the `ROUND`-th best of a pool's `mean` (`N x k`) if that is lower.

    Few rows of a small pool are expected to beat the best result, so EI on it seeks the most
    uncertain ones. A large pool has many such rows, as a box does, and keeps its incumbent.
    """
    best = incumbent.attained(mean).topk(min(tuning.ROUND, len(mean)), dim=0).values
    target = best.masked_fill(best <= incumbent.ref, math.inf).amin(0)
    if not (target < incumbent.front).any():
        return incumbent
    return replace(incumbent, front=target[None], is_lowered=True)


class PoolSearch(Search):
    def __init__(self, problem: Problem) -> None:
        assert problem.pool is not None
        self._X = problem.pool
        super().__init__(problem, torch.cat([self._X[:: len(self._X) // 256 + 1], problem.example]))
        self._screened: ScreenedPool | None = None
        is_listed = problem.domain.pool is not None and 0 < len(self._X) <= _WHOLE
        if is_listed and problem.p == 1 and problem.options.conditioning and not problem.replicate:
            self.incumbent = lowered(self.incumbent, self.posterior.mean(self._X))

    def first(self, batch: Batch) -> Candidates:
        posterior, incumbent = batch.posterior, batch.incumbent
        if len(self._X) == 0:
            return self.baseline[:0]
        if len(self._X) <= _WHOLE:
            return Candidates.at(self._X, posterior)
        pool = self._screened = ScreenedPool(self._X, posterior, incumbent)
        # Later rounds look beyond the best region, so they get rows from all over the pool too.
        shortlist = [
            pool.best(_BEST),
            pool.best_means(_BEST_MEANS),
            integers(self.problem.generator, len(self._X), _SCATTERED),
        ]
        # Computed afresh, so that not even their rounding depends on the screening.
        return Candidates.at(self._X[torch.cat(shortlist).unique()], posterior)

    def further(self, n: int, batch: Batch) -> Tensor:
        if len(self._X) == 0:
            return self._X
        if self._screened is None:
            self._screened = ScreenedPool(self._X, batch.posterior, batch.incumbent)
        size = n + len(batch.X)
        while True:
            X = self._X[self._screened.best(size)]
            X = X[self.problem.observed.is_open(X, batch.X)]
            if len(X) or size >= len(self._X):
                return X[:n]
            size *= 4
