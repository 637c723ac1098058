"""Plans: ordered supplies of designs that are slow to extend and quick to hand out."""

from abc import ABC, abstractmethod
from collections import Counter, deque

from botorch_qhsri._loop.proposal import Proposal
from botorch_qhsri._loop.state import Design
from botorch_qhsri._problem.domain import Domain


class Plan(ABC):
    """One thread may `extend` a plan while another calls `take`.

    Attributes:
        revision: that of the ledger when the plan was last found to be current.
        handed_out: evaluations that `take` has given since then.
    """

    def __init__(self, revision: int) -> None:
        self.revision = revision
        self.handed_out = 0
        # Each design comes with the number of runs at which it is no longer wanted.
        self._queue: deque[tuple[Design, int]] = deque()

    def __len__(self) -> int:
        return len(self._queue)

    @abstractmethod
    def extend(self, count: int) -> bool:
        """Queue about `count` more evaluations. False means that there are no more."""

    def take(self, count: int, runs: Counter[Design], taken: Counter[Design]) -> list[Design]:
        """Up to `count` queued designs, which are also added to `taken`.

        A plan may be older than the ledger, so designs that already have enough `runs`,
        with those `taken`, are passed over.
        """
        designs: list[Design] = []
        while self._queue and len(designs) < count:
            design, enough = self._queue.popleft()
            if runs[design] + taken[design] < enough:
                taken[design] += 1
                designs.append(design)
        self.handed_out += len(designs)
        return designs


class PortfolioPlan(Plan):
    """The evaluations of one step of the loop, in the order in which they fall due."""

    def __init__(self, domain: Domain, revision: int, proposal: Proposal) -> None:
        super().__init__(revision)
        self._domain, self._proposal = domain, proposal

    def extend(self, count: int) -> bool:
        X = self._proposal.take(count).to(self._domain.bounds.dtype)
        self._queue.extend(zip(map(tuple, X.tolist()), self._domain.caps(X).tolist(), strict=True))
        return len(X) > 0
