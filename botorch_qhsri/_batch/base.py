"""What Algorithm 2 carries from round to round."""

from abc import ABC, abstractmethod

from botorch_qhsri._posterior.candidates import Candidates
from botorch_qhsri._problem.problem import Problem
from botorch_qhsri._steps.incumbent import Incumbent
from botorch_qhsri._steps.weights import Weighted


class Batch(ABC):
    """A batch in the making.

    Attributes:
        replicates: whether its weights become replicates.
        posterior, incumbent: as they stand once the rounds so far are fantasized.
        candidates: those of the latest round under `posterior`, or None before the first search.
        X: `n x d` designs that later rounds must not propose.
        portfolios: one for each round so far.
    """

    replicates: bool

    def __init__(self, problem: Problem, incumbent: Incumbent) -> None:
        self.problem, self.posterior, self.incumbent = problem, problem.posterior, incumbent
        self.candidates: Candidates | None = None
        self.X = problem.example[:0]
        self.portfolios: list[Weighted] = []

    def admit(self, found: Candidates) -> Candidates:
        """Those of the search's candidates that may join the batch."""
        self.candidates = found
        return found

    @abstractmethod
    def needs_round(self, q: int) -> bool:
        """Whether another round is due for `q` evaluations."""

    @abstractmethod
    def allocate(self, portfolio: Weighted) -> None:
        """Take in one round's portfolio of `candidates`."""

    @abstractmethod
    def fantasize(self) -> None:
        """Condition on the latest round's evaluations, at their posterior means."""
