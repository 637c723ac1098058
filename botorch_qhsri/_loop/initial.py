"""The initial design."""

import torch
from scipy.spatial import KDTree
from torch import Generator, Tensor

from botorch_qhsri._core.random import make_generator, sobol
from botorch_qhsri._loop.plans import Plan
from botorch_qhsri._loop.state import Design
from botorch_qhsri._problem.domain import Domain
from botorch_qhsri._space.rows import first_copies, is_fresh

_SPREAD_CHOICES = 256  # this many choices lead the initial design in a space-filling order


class InitialPlan(Plan):
    """Space-filling designs, each `replicates` times.

    A resumed campaign walks the same sequence and passes over what it has run. When a finite
    space is used up, a replicating campaign goes round it again.

    Attributes:
        told: `n x d` designs from which to grow, if the constraints leave Sobol points no room.
    """

    def __init__(self, domain: Domain, seed: int, replicates: int) -> None:
        super().__init__(revision=-1)
        self._domain, self._seed, self._replicates = domain, seed, replicates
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
        self._draw(max(known + count // self._replicates + 1, 2 * known))
        if len(self._caps) > known:
            return True
        done = self._rounds * self._replicates
        if unfinished := {design: cap for design, cap in self._caps.items() if cap > done}:
            self._rounds += 1
            self._enqueue(unfinished)
        return bool(unfinished)

    def _draw(self, total: int) -> None:
        if self._is_complete or total <= len(self._caps):
            return
        domain, generator = self._domain, make_generator(self._seed, self.told.device)
        if domain.pool is None:
            X = domain.space.sample(total + len(domain.avoid), generator, self.told)
        else:
            first = first_copies(domain.pool, domain.space.tolerance)
            X = domain.pool[first[_spread(domain.space.to_unit(domain.pool), generator)]]
        X = X[is_fresh(X, domain.avoid, domain.space.tolerance)][:total]
        drawn = zip(map(tuple, X.tolist()), domain.caps(X).tolist(), strict=True)
        fresh = {design: cap for design, cap in drawn if design not in self._caps}
        self._is_complete = not fresh
        self._caps.update(fresh)
        self._enqueue(fresh)

    def _enqueue(self, caps: dict[Design, int]) -> None:
        runs = self._rounds * self._replicates
        for design, cap in caps.items():
            self._queue.extend([(design, min(runs, cap))] * self._replicates)


def _spread(U: Tensor, generator: Generator) -> Tensor:
    """Positions of the rows of `U`: those nearest to Sobol points, then all at random."""
    low, high = U.aminmax(dim=0)
    targets = low + (high - low) * sobol(generator, _SPREAD_CHOICES, U.shape[1])
    _, nearest = KDTree(U.cpu().numpy(), balanced_tree=False).query(targets.cpu().numpy())
    rest = torch.randperm(len(U), generator=generator, device=generator.device)
    return torch.cat([torch.from_numpy(nearest).to(rest), rest])
