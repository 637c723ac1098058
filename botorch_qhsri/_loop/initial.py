"""The initial design, and when a model takes over from it."""

import numpy as np
import torch

from botorch_qhsri import _tuning as tuning
from botorch_qhsri._core.random import make_generator
from botorch_qhsri._loop.plans import Plan
from botorch_qhsri._loop.state import Design
from botorch_qhsri._problem.domain import Domain
from botorch_qhsri._problem.space.rows import first_copies, is_fresh

ALL_EQUAL = "All results so far are equal, so new designs fill the space until one differs."


def results_needed(d: int, stragglers: int) -> int:
    """The designs with results that the first model of `d` variables waits for, by default.

    The initial design is the first batch, unless that is tiny. While `stragglers` of that batch
    are still running, its earliest few results must not decide a whole batch more.
    """
    enough = min(tuning.DESIGNS_PER_VARIABLE * d, tuning.MOST_AWAITED)
    return max(tuning.FEWEST_RESULTS, min(stragglers, enough))


def are_all_equal(Y: np.ndarray) -> bool:
    """Whether several runs (`n x m`) all gave the same, so that a model has nothing to go by."""
    return len(Y) > 1 and bool((Y[0] == Y).all())


class InitialPlan(Plan):
    """Space-filling designs, each `replicates` times.

    With None, a replicating campaign begins with a few pairs of runs. It then runs designs once,
    and later ones more often: a new design tells more than a repeat, and costs little at first.
    The number of designs grows as the cube root of the runs, once there are `num_initial`.

    A resumed campaign walks the same sequence and passes over what it has run. When a finite
    space is used up, a replicating campaign goes round it again.

    Attributes:
        told: `n x d` designs from which to grow, if the constraints leave Sobol points no room.
    """

    def __init__(
        self, domain: Domain, seed: int, replicates: int | None, num_initial: int | None
    ) -> None:
        super().__init__(revision=-1)
        self._domain, self._seed = domain, seed
        self._least = replicates or domain.replication.least
        self._grows = replicates is None and domain.replication.allowed
        self._singles = max(tuning.INITIAL_SINGLES, num_initial or 0)
        self.told = domain.avoid[:0]
        self._caps: dict[Design, int] = {}
        self._rounds = 1
        self._is_complete = False

    def size(self, wanted: int) -> int:
        """`wanted`, or the number of designs in the space if that is smaller."""
        self._draw(wanted)
        return min(wanted, len(self._caps))

    def extend(self, count: int) -> bool:
        known = len(self._caps)
        more = count // self._least
        if self._grows:
            more = min(more, self._singles + int((3 * self._singles**2 * count) ** (1 / 3)))
        self._draw(max(known + more + 1, 2 * known))
        if len(self._caps) > known:
            return True
        caps = enumerate(self._caps.values())
        if is_unfinished := any(cap > self._rounds * self._replicates(i) for i, cap in caps):
            self._rounds += 1
            self._enqueue(self._caps, 0)
        return is_unfinished

    def _replicates(self, position: int) -> int:
        more = position**2 // self._singles**2 + (position < tuning.INITIAL_PAIRS)
        return max(self._least, 1 + self._grows * more)

    def _draw(self, total: int) -> None:
        if self._is_complete or total <= len(self._caps):
            return
        domain, generator = self._domain, make_generator(self._seed, self.told.device)
        if domain.pool is None:
            X = domain.space.sample(total + len(domain.avoid), generator, self.told)
        else:  # at random: the rows nearest to space-filling points are a pool's outliers
            first = first_copies(domain.pool, domain.space.tolerance)
            X = domain.pool[
                first[torch.randperm(len(first), generator=generator, device=first.device)]
            ]
        X = X[is_fresh(X, domain.avoid, domain.space.tolerance)][:total]
        drawn = zip(map(tuple, X.tolist()), domain.caps(X).tolist(), strict=True)
        fresh = {design: cap for design, cap in drawn if design not in self._caps}
        self._is_complete = not fresh
        self._enqueue(fresh, len(self._caps))
        self._caps.update(fresh)

    def _enqueue(self, caps: dict[Design, int], start: int) -> None:
        for position, (design, cap) in enumerate(caps.items(), start):
            runs = self._replicates(position)
            if cap > (self._rounds - 1) * runs:
                self._queue.extend([(design, min(self._rounds * runs, cap))] * min(runs, cap))
