"""A Cholesky factor that grows by blocks of designs, and solves by matrix products alone.

With K = LL', the whitened covariances V = k(x, designs) L⁻ᵀ have the explained variance as their
squared norm. Block forward substitution gives each block of V from the blocks before it and from
its own block of k, in one product with a stored panel. That takes half the work and memory of a
dense inverse, and conditioning on more designs only appends a panel.
"""

from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor

from botorch_qhsri._models.posterior.priors import Prior

ONE_PANEL = 320  # up to this many designs, one product with a dense inverse beats several
_CPU_PANEL, _GPU_PANEL = 192, 1024  # narrow panels waste less work, wide ones fewer operations


@dataclass(frozen=True)
class Factor:
    """The factors of `m` matrices of order `size`.

    Attributes:
        panels: for the block of designs from `start` to `stop`, `m x stop x (stop - start)`.
    """

    panels: tuple[Tensor, ...] = ()

    @classmethod
    def of(cls, prior: Prior, Z: Tensor, keys: Tensor, noise: Tensor) -> tuple["Factor", Tensor]:
        """The factor of the designs' kernel plus `noise` (`m x size x 1`), and a flag of failure.

        It conditions on one block after another, so no whole matrix is ever held. The first block
        is narrow on every device, as `MixedFactor` keeps it in float64.
        """
        size, width = Z.shape[1], _CPU_PANEL if Z.is_cpu else _GPU_PANEL
        edges = range(_CPU_PANEL, size, width) if size > ONE_PANEL else ()
        factor, failures = cls(), []
        for start, stop in pairwise([0, *edges, size]):
            K = factor.whiten_in_place(prior.kernel(Z[:, start:stop], keys[:, :stop]))
            V, corner = K[..., :start], K[..., start:]
            corner.diagonal(dim1=-2, dim2=-1).add_(noise[:, start:stop, 0])
            if start:
                corner = corner.baddbmm(V, V.mT, alpha=-1)
            corner, failed = torch.linalg.cholesky_ex(corner)
            factor = factor.extended(V, corner)
            failures.append(failed)
        return factor, torch.cat(failures).any()

    @property
    def size(self) -> int:
        return self.panels[-1].shape[-2] if self.panels else 0

    def whiten(self, K: Tensor) -> Tensor:
        """V from covariances `K` (`m x a x size`)."""
        return K @ self.panels[0] if len(self.panels) == 1 else self.whiten_in_place(K.clone())

    def whiten_in_place(self, V: Tensor) -> Tensor:
        """`whiten`, overwriting the covariances in `V`."""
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
        inverse = torch.linalg.solve_triangular(corner, identity, upper=False).mT
        panel = torch.cat([V.mT @ -inverse, inverse], -2) if self.panels else inverse.contiguous()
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
