"""What Algorithm 2 carries from round to round."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

from torch import Tensor

from botorch_qhsri._models.posterior.candidates import Candidates
from botorch_qhsri._qhsri.problem import Problem
from botorch_qhsri._qhsri.steps.incumbent import Incumbent
from botorch_qhsri._qhsri.steps.weights import Weighted


@dataclass(frozen=True)
class Basins:
    """The best designs `X` (`b x d`) of `b` basins, with their means `best_f` (`b x 1`).

    Attributes:
        radius: `b`; in the unit cube, half the distance to the nearest better design.
    """

    X: Tensor
    best_f: Tensor
    radius: Tensor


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

    @cached_property
    def basins(self) -> Basins | None:
        """The runner-up basins that get a share of each round after the first, if any do."""
        return None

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
