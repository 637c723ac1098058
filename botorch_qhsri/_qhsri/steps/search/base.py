"""What the searches have in common."""

from abc import ABC, abstractmethod
from dataclasses import replace

import torch
from torch import Tensor

from botorch_qhsri import _tuning as tuning
from botorch_qhsri._models.posterior.candidates import Candidates
from botorch_qhsri._qhsri.batch.base import Batch
from botorch_qhsri._qhsri.problem import Problem
from botorch_qhsri._qhsri.steps.incumbent import Incumbent


class Search(ABC):
    """A source of new, feasible, distinct candidates.

    Attributes:
        baseline: the evaluated designs or, if the space has none, the `seeds`.
        leading: the best of the evaluated designs. The others' variances may be placeholders.
        posterior: the problem's, with variances that only need to be good enough to rank by.
        incumbent: what the baseline has reached.
    """

    def __init__(self, problem: Problem, seeds: Tensor) -> None:
        self.problem, evaluated = problem, problem.observed.baseline
        self.posterior = posterior = problem.posterior.with_tolerance(tuning.VARIANCE_TOLERANCE)
        self.seeds = Candidates.at(seeds, posterior)
        if len(evaluated) <= tuning.NEAR:
            self.baseline = Candidates.at(evaluated, posterior) if len(evaluated) else self.seeds
            self.leading = self.baseline[: len(evaluated)]
        else:
            self.baseline, self.leading = self._screen(evaluated)
        self.incumbent = self._incumbent_of(self.baseline)

    def _incumbent_of(self, baseline: Candidates) -> Incumbent:
        problem, mean, ref = self.problem, baseline.mean, self.problem.ref_point
        scale = self.posterior.prior_variance(
            torch.cat([baseline.variance, self.seeds.variance])
        ).sqrt()
        if ref is None and problem.options.returns == "front":  # the paper's filter has none
            ref = (mean.amin(0) - 10 * scale)[: problem.p]
        incumbent = Incumbent.from_means(mean, ref, problem.limits, scale, problem.warp)
        is_default = problem.options.conditioning
        if not (is_default and problem.replicate and problem.p == len(incumbent.front) == 1):
            return incumbent
        reached = incumbent.attained(mean)
        surest = (reached - tuning.CAUTION * baseline.variance[:, :1].sqrt()).argmax(0)
        return replace(incumbent, front=reached[surest])

    def _screen(self, X: Tensor) -> tuple[Candidates, Candidates]:
        """All of `X` by their means alone, and the best of them with a variance too."""
        mean = self.posterior.screening_mean(X)
        everything = Candidates(
            X, mean, (1e-4 * self.seeds.variance.mean(0)).repeat(len(X), 1)
        ).checked()
        rows = self._incumbent_of(everything).log_ei(everything).topk(tuning.NEAR).indices
        leading = Candidates.at(X[rows], self.problem.posterior.near(X[rows], tuning.NEAR))
        everything.mean[rows], everything.variance[rows] = leading.mean, leading.variance
        return everything, leading

    def find(self, batch: Batch) -> Candidates:
        """Candidates on and behind the front of the mean and deviation that `batch` has left."""
        if batch.candidates is None:
            return self.first(batch)
        return self.refresh(batch.candidates, batch) if batch.is_fantasized else batch.candidates

    @abstractmethod
    def first(self, batch: Batch) -> Candidates:
        """The candidates of the first round, all of them open."""

    def refresh(self, left: Candidates, batch: Batch) -> Candidates:
        """Those of a later round, open or not, from what is `left`."""
        return left

    @abstractmethod
    def further(self, n: int, batch: Batch) -> Tensor:
        """Up to `n` designs for after the rounds, by falling EI; none if there are none."""
