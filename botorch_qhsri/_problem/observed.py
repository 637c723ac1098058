"""The designs that are evaluated or pending, and which others they leave open."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from botorch_qhsri._problem.domain import Domain
from botorch_qhsri._problem.space.rows import first_copies, is_fresh, nearest, total_by_design


@dataclass(frozen=True)
class RunCounts:
    """Distinct designs (`n x d`), how many runs (`n`) each has, and what tells them apart."""

    X: Tensor
    counts: Tensor
    tolerance: Tensor

    @classmethod
    def of(cls, rows: Tensor, tolerance: Tensor, counts: Tensor | None = None) -> "RunCounts":
        if len(rows) == 0:
            return cls(rows, rows.new_zeros(0, dtype=torch.long), tolerance)
        first = first_copies(rows, tolerance)
        counts = torch.ones_like(first) if counts is None else counts
        heads = (first == torch.arange(len(rows), device=rows.device)).nonzero()[:, 0]
        totals = torch.zeros_like(counts).index_add_(0, first, counts)
        return cls(rows[heads], totals[heads], tolerance)

    def at(self, X: Tensor) -> Tensor:
        """The runs (`n`) of each of the designs `X`."""
        return total_by_design(X, self.X, self.counts, self.tolerance)


class Observed:
    """`X_pending`, and `X_baseline` or else the `trained` rows and runs of each of the models.

    Attributes:
        baseline: the evaluated designs within the space; they set the incumbent.
        known: the evaluated designs, then the pending ones.
    """

    def __init__(
        self, domain: Domain, trained: list[tuple[Tensor, Tensor]], min_distance: float | None
    ) -> None:
        space, request = domain.space, domain.request
        self._domain, self._min_distance = domain, min_distance
        self.pending, self.evaluated = (
            RunCounts.of(domain.read(name, X).double(), space.tolerance)
            for name, X in (("X_pending", request.X_pending), ("X_baseline", request.X_baseline))
        )
        if request.X_baseline is None and trained:
            rows, counts = (torch.cat(parts) for parts in zip(*trained, strict=True))
            merged = RunCounts.of(space.rounded(rows), space.tolerance, counts)
            self.evaluated = replace(merged, counts=-(-merged.counts // len(trained)))
        self.baseline = self.evaluated.X[space.contains(self.evaluated.X)]
        self.known = torch.cat([self.evaluated.X, self.pending.X])

    def is_open(self, X: Tensor, chosen: Tensor | None = None) -> Tensor:
        """Mask of the rows of `X` that may join the designs `chosen`; of copies, the first."""
        domain, space = self._domain, self._domain.space
        chosen = X[:0] if chosen is None else chosen
        others = torch.cat([chosen, self.known])
        barred = torch.cat([domain.avoid, chosen if domain.replication.allowed else others])
        allowed = is_fresh(X, barred, space.tolerance)
        if self._min_distance and len(others) and len(X):
            distance, _ = nearest(space.to_unit(X), space.to_unit(others))
            allowed &= (distance >= self._min_distance) | self.is_known(X)
        return allowed

    def is_known(self, X: Tensor) -> Tensor:
        """Mask of the rows of `X` that are evaluated or pending."""
        first = first_copies(torch.cat([self.known, X]), self._domain.space.tolerance)
        return first[len(self.known) :] < len(self.known)

    def repeatable(self) -> Tensor:
        """The evaluated and pending designs that the space of a box could have proposed."""
        space = self._domain.space
        known = torch.cat([self.baseline, self.pending.X[space.contains(self.pending.X)]])
        known = known.clamp(space.lower, space.upper)
        return known[((space.post_process(known) - known).abs() <= space.tolerance).all(-1)]
