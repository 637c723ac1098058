"""A Cholesky factor that grows by blocks of designs, and solves by matrix products alone.

With K = LL', the whitened covariances V = k(x, designs) L⁻ᵀ have the explained variance as their
squared norm. Block forward substitution gives each block of V from the blocks before it and from
its own block of k, in one product with a stored panel. That takes half the work and memory of a
dense inverse, and conditioning on more designs only appends a panel.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

_SAFETY = 20.0  # times the typical rounding error; the largest seen on real runs was 16 times


@dataclass(frozen=True)
class Factor:
    """The factors of `m` matrices of order `size`.

    Attributes:
        panels: for the block of designs from `start` to `stop`, `m x stop x (stop - start)`.
    """

    panels: tuple[Tensor, ...] = ()

    @classmethod
    def of(cls, L: Tensor, width: int) -> "Factor":
        """From lower Cholesky factors (`m x size x size`), in panels of `width` designs."""
        factor = cls()
        for start in range(0, L.shape[-1], width):
            block = slice(start, start + width)
            factor = factor.extended(L[:, block, :start], L[:, block, block])
        return factor

    @property
    def size(self) -> int:
        return self.panels[-1].shape[-2] if self.panels else 0

    def whiten(self, K: Tensor) -> Tensor:
        """V from covariances `K` (`m x a x size`), in the factor's dtype."""
        if len(self.panels) == 1:
            return K.to(self.panels[0].dtype) @ self.panels[0]
        V = K.to(self.panels[0].dtype, copy=True) if self.panels else K
        for panel in self.panels:
            stop, width = panel.shape[-2:]
            V[..., stop - width : stop] = V[..., :stop] @ panel
        return V

    def weights(self, V: Tensor) -> Tensor:
        """The transpose of `whiten`: from its result, the kriging weights. It overwrites `V`."""
        if len(self.panels) == 1:
            return V @ self.panels[0].mT
        for panel in reversed(self.panels):
            stop, width = panel.shape[-2:]
            part = V[..., stop - width : stop] @ panel.mT
            V[..., : stop - width] += part[..., :-width]
            V[..., stop - width : stop] = part[..., -width:]
        return V

    def extended(self, V: Tensor, corner: Tensor, merge_up_to: int = 0) -> "Factor":
        """With `b` more designs, given their `whiten` and the factor of what it leaves unexplained.

        The new panel joins the last one if they are at most `merge_up_to` wide together.
        """
        identity = torch.eye(corner.shape[-1], dtype=V.dtype, device=V.device)
        panel = torch.cat([-V, identity.expand_as(corner)], -1)
        panel = torch.linalg.solve_triangular(corner, panel, upper=False).mT.contiguous()
        if not self.panels or self.panels[-1].shape[-1] + len(identity) > merge_up_to:
            return Factor((*self.panels, panel))
        last = self.panels[-1]
        stop, width = last.shape[-2:]
        through_last = last @ panel[:, stop - width : stop]
        panel[:, stop - width : stop] = 0
        panel[:, :stop] += through_last
        padded = torch.nn.functional.pad(last, (0, 0, 0, len(identity)))
        return Factor((*self.panels[:-1], torch.cat([padded, panel], -1)))

    def last_columns(self, count: int) -> Tensor:
        """`m x size x count`: covariances times these give the last columns of `whiten`."""
        last = self.panels[-1]
        if len(self.panels) == 1:
            return last[..., -count:]
        unit = last.new_zeros(len(last), count, self.size)
        unit[..., -count:].diagonal(dim1=-2, dim2=-1).fill_(1)
        return self.weights(unit).mT

    @cached_property
    def single(self) -> "Factor":
        """The same in float32, less the entries whose products would be subnormal."""
        return Factor(tuple(torch.nn.functional.hardshrink(p.float(), 1e-15) for p in self.panels))

    def explained_with_error(self, V: Tensor) -> tuple[Tensor, Tensor]:
        """The squared norms (`m x a x 1`) of `whiten`'s result, and a bound on their rounding.

        Correlations are at most 1, so an entry of V errs by about epsilon times the norm of its
        panel's column. The errors are taken as independent, with a margin.
        """
        sums = (V * V) @ self._column_weights
        unit = _SAFETY * torch.finfo(V.dtype).eps
        error = 2 * unit * sums[..., 1:].sqrt() + unit**2 * self._column_total + unit
        return sums[..., :1], error

    @cached_property
    def _column_weights(self) -> Tensor:
        squares = torch.cat([(panel * panel).sum(-2) for panel in self.panels], -1)
        return torch.stack([torch.ones_like(squares), squares], -1)

    @cached_property
    def _column_total(self) -> Tensor:
        return self._column_weights[..., 1:].sum(-2, keepdim=True)
