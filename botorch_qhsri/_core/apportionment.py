"""From weights to whole numbers of runs, by Sainte-Laguë apportionment.

Run k of an asset of weight z (k = 0, 1, ...) is due at time (k + 1/2) / z. The first q
runs to fall due are the paper's rounding of gamma * z, and every prefix of them is itself
such a rounding, which is what asynchronous use needs.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

UNCAPPED = 2**40
_GRID, _REFINEMENTS = 65, 6  # the due time of the last run is bracketed to 64 ** -6 of its range


@dataclass(frozen=True)
class Apportionment:
    """Shares out runs among `l` assets.

    Attributes:
        weights: `l` positive float64 weights.
        taken: `l` runs that each asset already has.
        caps: `l` limits on `taken` plus new runs.
        minimum: an asset's first `minimum` runs fall due together, at their mean due time.
        lead: `l` flags for the asset, if any, whose first runs come before all others.
    """

    weights: Tensor
    taken: Tensor
    caps: Tensor
    minimum: int = 1
    lead: Tensor | None = None

    def counts(self, q: int) -> Tensor:
        """New runs per asset (`l`), summing to `q`, which the caps must leave room for."""
        surely, at_most = self._bracket(q)
        contested = self._in_due_order(surely, at_most)[: q - int(surely.sum())]
        return surely + contested.bincount(minlength=len(surely))

    def order(self, q: int) -> Tensor:
        """The asset (`q`) of each of the first `q` runs."""
        surely, at_most = self._bracket(q)
        return self._in_due_order(torch.zeros_like(surely), at_most)[:q]

    @cached_property
    def _first_due(self) -> Tensor:
        due = self.minimum / 2 / self.weights
        return due if self.lead is None else torch.where(self.lead, due.min() / 2, due)

    def _due_by(self, time: Tensor) -> Tensor:
        share = (time[..., None] * self.weights).clamp_max(UNCAPPED)
        runs = (share + 0.5).floor().clamp_min(self.minimum) * (time[..., None] >= self._first_due)
        return (runs.long().minimum(self.caps) - self.taken).clamp_min(0)

    def _bracket(self, q: int) -> tuple[Tensor, Tensor]:
        """Counts that are all among the first `q` runs, and counts that include them all."""
        low = (self._first_due.min() / 2).log()
        high = ((q + self.taken.max() + self.minimum) / self.weights.min()).log()
        steps = torch.linspace(0, 1, _GRID, dtype=low.dtype, device=low.device)
        neighbours = torch.arange(-1, 1, device=low.device)
        for _ in range(_REFINEMENTS):
            grid = low + (high - low) * steps
            short = (self._due_by(grid.exp()).sum(-1) < q).sum().clamp(1, _GRID - 1)
            low, high = grid[short + neighbours]
        return self._due_by((low - 1e-9).exp()), self._due_by((high + 1e-9).exp())

    def _in_due_order(self, start: Tensor, stop: Tensor) -> Tensor:
        sizes = stop - start
        asset = torch.repeat_interleave(sizes)
        first = self.taken + start - (sizes.cumsum(0) - sizes)
        k = torch.arange(len(asset), device=asset.device) + first[asset]
        due = (k.double() + 0.5) / self.weights[asset]
        return asset[
            torch.where(k < self.minimum, self._first_due[asset], due).argsort(stable=True)
        ]
