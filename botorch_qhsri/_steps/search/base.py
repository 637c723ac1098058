"""What the searches have in common."""

from abc import ABC, abstractmethod

from torch import Tensor

from botorch_qhsri._batch.base import Batch
from botorch_qhsri._batch.basins import Basins
from botorch_qhsri._posterior.candidates import Candidates
from botorch_qhsri._problem.problem import Problem
from botorch_qhsri._steps.incumbent import Incumbent


class Search(ABC):
    """A source of new, feasible, distinct candidates.

    Attributes:
        baseline: the evaluated designs or, if the space has none, the `seeds`.
        incumbent: what the baseline has reached.
    """

    def __init__(self, problem: Problem, seeds: Tensor) -> None:
        self.problem, posterior, evaluated = problem, problem.posterior, problem.observed.baseline
        self.seeds = Candidates.at(seeds, posterior)
        self.baseline = Candidates.at(evaluated, posterior) if len(evaluated) else self.seeds
        scale = posterior.prior_variance((self.baseline + self.seeds).variance).sqrt()
        mean, ref = self.baseline.mean, problem.ref_point
        if ref is None and problem.options.returns == "front":  # the paper's filter has none
            ref = (mean.amin(0) - 10 * scale)[: problem.p]
        self.incumbent = Incumbent.from_means(mean, ref, problem.limits, scale, problem.warp)

    def find(self, batch: Batch) -> Candidates:
        """Candidates on and behind the front of the mean and deviation that `batch` has left."""
        if batch.candidates is None:
            return self.first(batch)
        has_moved = len(batch.X) and self.problem.options.conditioning
        return self.refresh(batch.candidates, batch) if has_moved else batch.candidates

    @abstractmethod
    def first(self, batch: Batch) -> Candidates:
        """The candidates of the first round, all of them open."""

    def refresh(self, left: Candidates, batch: Batch) -> Candidates:
        """Those of a later round, open or not, from what is `left`."""
        return left

    def around(self, basins: Basins, batch: Batch) -> Candidates:
        """Candidates, open or not, that include some in the `basins`."""
        assert batch.candidates is not None
        return batch.candidates

    @abstractmethod
    def further(self, n: int, batch: Batch) -> Tensor:
        """Up to `n` designs for after the rounds, by falling EI; none if there are none."""
