"""Plans: ordered supplies of designs that are slow to extend and quick to hand out."""

from abc import ABC, abstractmethod
from collections import Counter, deque

from botorch_qhsri._campaign.domain import Domain
from botorch_qhsri._campaign.ledger import Design
from botorch_qhsri._portfolio import Portfolio


class Plan(ABC):
    """One thread may `extend` a plan while another calls `take`.

    Attributes:
        revision: that of the ledger when the plan was last found to be current.
        handed_out: evaluations that `take` has given since then.
    """

    def __init__(self, domain: Domain, revision: int) -> None:
        self.revision = revision
        self.handed_out = 0
        self._domain = domain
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


class InitialPlan(Plan):
    """Space-filling designs, each `replicates` times.

    A resumed campaign walks the same sequence and passes over what it has run. When a finite
    space is used up, a replicating campaign goes round it again.
    """

    def __init__(self, domain: Domain, seed: int, replicates: int, replicate: bool) -> None:
        super().__init__(domain, revision=-1)
        self._seed, self._replicates, self._replicate = seed, replicates, replicate
        self._designs: dict[Design, None] = {}
        self._rounds = 1
        self._is_complete = False

    def size(self, wanted: int) -> int:
        """`wanted`, or the number of designs in the space if that is smaller."""
        self._draw(wanted)
        return min(wanted, len(self._designs))

    def extend(self, count: int) -> bool:
        known = len(self._designs)
        self._draw(max(known + count // self._replicates + 1, 2 * known))
        if len(self._designs) > known:
            return True
        done = self._rounds * self._replicates
        open_designs = [design for design in self._designs if self._domain.cap(design) > done]
        if not self._replicate or not open_designs:
            return False
        self._rounds += 1
        self._enqueue(open_designs)
        return True

    def _draw(self, total: int) -> None:
        if self._is_complete or total <= len(self._designs):
            return
        rows = [tuple(row) for row in self._domain.spread(total, self._seed).tolist()]
        fresh = [design for design in rows if design not in self._designs]
        self._is_complete = not fresh
        self._designs.update(dict.fromkeys(fresh))
        self._enqueue(fresh)

    def _enqueue(self, designs: list[Design]) -> None:
        for design in designs:
            enough = min(self._rounds * self._replicates, self._domain.cap(design))
            self._queue.extend([(design, enough)] * self._replicates)


class PortfolioPlan(Plan):
    """The evaluations of one portfolio, in the order in which they fall due."""

    def __init__(
        self, domain: Domain, revision: int, portfolio: Portfolio, replicate: bool
    ) -> None:
        super().__init__(domain, revision)
        self._portfolio, self._replicate = portfolio, replicate
        self._drawn = 0

    def extend(self, count: int) -> bool:
        batch = self._portfolio.batch(self._drawn + count)[self._drawn :]
        self._drawn += len(batch)
        for design in map(tuple, batch.to(self._domain.bounds.dtype).tolist()):
            self._queue.append((design, self._domain.cap(design) if self._replicate else 1))
        return len(batch) > 0
