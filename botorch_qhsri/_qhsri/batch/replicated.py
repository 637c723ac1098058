"""A batch whose weights are shared out as replicates: the average of a few portfolios."""

from dataclasses import replace

import torch
from torch import Tensor

from botorch_qhsri import _tuning as tuning
from botorch_qhsri._core.sums import sum_by
from botorch_qhsri._models.posterior.candidates import Candidates
from botorch_qhsri._problem.space.rows import is_fresh
from botorch_qhsri._qhsri.batch.base import Batch
from botorch_qhsri._qhsri.batch.merging import merge_near_copies
from botorch_qhsri._qhsri.problem import Problem
from botorch_qhsri._qhsri.steps.incumbent import Incumbent
from botorch_qhsri._qhsri.steps.weights import Weighted


class ReplicatedBatch(Batch):
    """Each round weighs the same candidates, given some runs of the portfolio before it.

    Attributes:
        found: the candidates under the model's own posterior, evaluated designs among them.
        start: the posterior before the first round.
    """

    replicates = True
    candidates: Candidates
    found: Candidates

    def __init__(self, problem: Problem, incumbent: Incumbent) -> None:
        super().__init__(problem, incumbent)
        later = tuning.MIXTURE_FOR_ONE if incumbent.p == 1 else tuning.MIXTURE_FOR_SEVERAL
        self._later = later if problem.options.conditioning else ()
        self._first_incumbent, self.start = incumbent, self.posterior

    def needs_round(self, q: int) -> bool:
        done = len(self.portfolios)
        return done == 0 or (done <= len(self._later) and len(self.candidates) > 0)

    def admit(self, found: Candidates) -> Candidates:
        if self.candidates is None:
            self.found = found
        return super().admit(found)

    def allocate(self, portfolio: Weighted) -> None:
        self.portfolios.append(portfolio)

    def fantasize(self) -> None:
        if not self.portfolios:
            return
        latest, (runs, explores) = self.portfolios[-1], self._later[len(self.portfolios) - 1]
        held = (latest.shares > 1e-3).nonzero()[:, 0]
        designs = self.candidates[latest.rows[held]]
        self.posterior = self.posterior.condition(designs.X, runs * latest.shares[held])
        beta = tuning.EXPLORATORY_BETA if explores else None
        self.incumbent = self.incumbent.fantasize(designs.mean, beta)
        self.candidates = self.candidates.after(self.posterior)

    def mixture(self) -> Weighted:
        """The average of the rounds' portfolios, with near-copies merged."""
        first = self.portfolios[0]
        if len(first.rows) == 0 or not (self._later or self.problem.options.min_distance):
            return first
        rows, slot = torch.cat([each.rows for each in self.portfolios]).unique(return_inverse=True)
        shares = torch.cat([each.shares for each in self.portfolios]) / len(self.portfolios)
        shares = sum_by(slot, shares, len(rows))
        mixed = merge_near_copies(
            replace(first, rows=rows, shares=shares), self.found, self.problem
        )
        if not self._later or len(mixed.rows) <= tuning.MIXTURE_DESIGNS:
            return mixed
        largest = mixed.shares.topk(tuning.MIXTURE_DESIGNS)
        shares = torch.zeros_like(mixed.shares).index_copy_(0, largest.indices, largest.values)
        return replace(mixed, shares=shares / shares.sum())

    def given_pending(self, problem: Problem, held: Tensor) -> "ReplicatedBatch | None":
        """A new start, conditioned on the pending runs that are not of the designs `held`, if any.

        Those of its own designs count towards their allocation instead.
        """
        observed, pending = problem.observed, problem.observed.pending
        if len(pending.X) == 0 or len(self.found) == 0:
            return None
        rows = is_fresh(pending.X, held, problem.space.tolerance).nonzero()[:, 0]
        if len(rows) == 0:
            return None
        rows = rows[pending.counts[rows].argsort(stable=True)[-tuning.MAX_CONDITIONED :]]
        batch, found = ReplicatedBatch(problem, self._first_incumbent), self.found
        if problem is not self.problem:  # the search has not seen the pending designs
            if problem.pool is None and len(known := observed.repeatable()):
                found = found + Candidates.at(known[pending.at(known) > 0], problem.posterior)
            found = found[observed.is_open(found.X)]
        batch.start = problem.posterior.condition(pending.X[rows], pending.counts[rows])
        batch.posterior = batch.start
        batch.found, batch.candidates = found, Candidates.at(found.X, batch.start)
        return batch
