"""What the searches have in common."""

from abc import ABC, abstractmethod

from torch import Tensor

from botorch_qhsri._candidates import Candidates
from botorch_qhsri._goal import Goal
from botorch_qhsri._posterior import Belief
from botorch_qhsri._problem import Problem


class Search(ABC):
    """A source of new, feasible, distinct candidates.

    Attributes:
        goal: what the evaluated designs have reached.
    """

    goal: Goal

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    @abstractmethod
    def find_front(self, belief: Belief, goal: Goal) -> Candidates:
        """The first candidates: the front, and what lies behind it."""

    def refresh(self, left: Candidates, belief: Belief, goal: Goal, chosen: Tensor) -> Candidates:
        """Candidates, open or not, once the designs `chosen` have changed `belief` and `goal`."""
        return left

    @abstractmethod
    def further(self, n: int, belief: Belief, goal: Goal, chosen: Tensor) -> Tensor:
        """Up to `n` designs beyond `chosen`, the most promising first; none if there are none."""

    def _set_goal(self, seeds: Candidates) -> None:
        """Without an evaluated design in the space, the seeds' means stand in for them."""
        problem = self.problem
        baseline = (
            Candidates.at(problem.baseline, problem.belief) if len(problem.baseline) else seeds
        )
        self.baseline = baseline
        scale = problem.belief.prior_variance((baseline + seeds).variance).sqrt()
        self.goal = Goal.from_means(baseline.mean, problem.ref_point, problem.limits, scale)
