"""What the searches have in common."""

from abc import ABC, abstractmethod

from torch import Tensor

from botorch_qhsri._posterior import MarginalPosterior
from botorch_qhsri._posterior.candidates import Candidates
from botorch_qhsri._problem.problem import Problem
from botorch_qhsri._steps.incumbent import Incumbent


class Search(ABC):
    """A source of new, feasible, distinct candidates.

    Attributes:
        incumbent: what the evaluated designs have reached.
    """

    incumbent: Incumbent

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    @abstractmethod
    def find_front(self, posterior: MarginalPosterior, incumbent: Incumbent) -> Candidates:
        """The first candidates: the front, and what lies behind it."""

    def refresh(
        self, left: Candidates, posterior: MarginalPosterior, incumbent: Incumbent, chosen: Tensor
    ) -> Candidates:
        """Candidates, open or not, once the designs `chosen` have changed `posterior` and `incumbent`."""
        return left

    @abstractmethod
    def further(
        self, n: int, posterior: MarginalPosterior, incumbent: Incumbent, chosen: Tensor
    ) -> Tensor:
        """Up to `n` designs beyond `chosen`, the most promising first; none if there are none."""

    def _set_incumbent(self, seeds: Candidates) -> None:
        """Without an evaluated design in the space, the seeds' means stand in for them."""
        problem = self.problem
        baseline = (
            Candidates.at(problem.baseline, problem.posterior) if len(problem.baseline) else seeds
        )
        self.baseline = baseline
        scale = problem.posterior.prior_variance((baseline + seeds).variance).sqrt()
        self.incumbent = Incumbent.from_means(
            baseline.mean, problem.ref_point, problem.limits, scale
        )
