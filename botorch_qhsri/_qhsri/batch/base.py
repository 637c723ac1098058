"""What Algorithm 2 carries from round to round."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from botorch_qhsri import _tuning as tuning
from botorch_qhsri._models.posterior import MarginalPosterior
from botorch_qhsri._models.posterior.candidates import Candidates
from botorch_qhsri._qhsri.batch.spacing import keep_min_distance
from botorch_qhsri._qhsri.steps.weights import Weighted

if TYPE_CHECKING:
    from botorch_qhsri._qhsri.steps.search import Search


class Batch(ABC):
    """Distinct designs in the making. Their order never depends on how many are asked for.

    Attributes:
        posterior, incumbent: as they stand once the rounds so far are fantasized.
        candidates: those of the latest round under `posterior`, or None before the first search.
        X: the `n x d` designs so far.
        portfolios: one for each round so far.
        assets: the designs (`l x d`) of the first of them.
    """

    is_complete = is_fantasized = False

    def __init__(self, search: "Search") -> None:
        self.problem, self.incumbent = search.problem, search.incumbent
        self.posterior, self._search = search.posterior, search
        self.candidates: Candidates | None = None
        self.X = self.assets = self.problem.example[:0]
        self.portfolios: list[Weighted] = []

    def needs_round(self, q: int) -> bool:
        """Whether another round is due for `q` designs."""
        has_candidates = self.candidates is None or len(self.candidates) > 0
        return len(self.X) < q and has_candidates and self._has_rounds_left()

    def admit(self, found: Candidates) -> Candidates:
        """Those of the search's candidates that may join the batch."""
        is_open = self.problem.observed.is_open
        self.candidates = found[is_open(found.X, self.X)] if len(self.X) else found
        return self.candidates

    def allocate(self, portfolio: Weighted) -> None:
        """Take in one round's portfolio of `candidates`."""
        assert self.candidates is not None
        if not self.portfolios:
            self.assets = self.candidates.X[portfolio.rows]
        if len(support := portfolio.support(with_lead=len(self.X) == 0)):
            chosen = self.candidates[self._choose(self.candidates, portfolio, support)]
            self._add(chosen[keep_min_distance(chosen.X, self.problem)])
        self.portfolios.append(portfolio)

    def append(self, X: Tensor) -> None:
        """Add designs that come after the rounds. If there are none, the batch is complete."""
        self.X = torch.cat([self.X, X[keep_min_distance(X, self.problem)]])
        self.is_complete = len(X) == 0

    @abstractmethod
    def fantasize(self) -> None:
        """Condition on the latest round's designs, at their posterior means."""

    @abstractmethod
    def for_replicates(self) -> tuple[Tensor, Weighted]:
        """The designs (`l x d`) that share a batch of replicates, and their shares."""

    def designs_to_replicate(self) -> int:
        """How many designs the rounds must find before `for_replicates`."""
        return 1

    @abstractmethod
    def _has_rounds_left(self) -> bool: ...

    @abstractmethod
    def _choose(self, found: Candidates, portfolio: Weighted, support: Tensor) -> Tensor:
        """A round's rows of `found`, in order. `support` are those that hold a weight."""

    def _add(self, designs: Candidates) -> None:
        self.X = torch.cat([self.X, designs.X])

    def _fantasize_pending(self) -> None:
        if len(X := self.problem.observed.pending.X[-tuning.MAX_CONDITIONED :]):
            running = Candidates.at(X, self.posterior).mean[self.problem.space.contains(X)]
            self.posterior = self._with_pending(self.posterior)
            self.incumbent = self.incumbent.fantasize(running)

    def _with_pending(self, posterior: MarginalPosterior) -> MarginalPosterior:
        pending = self.problem.observed.pending
        X, runs = (each[-tuning.MAX_CONDITIONED :] for each in (pending.X, pending.counts))
        if len(X) == 0:
            return posterior
        return posterior.condition(X, runs if self.problem.replicate else None)
