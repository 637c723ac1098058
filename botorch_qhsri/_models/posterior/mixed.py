"""Float32 with a bound on its error: means, and whitening after the first few designs.

A variance is 1 less a sum of squares. For a smooth function it is far below float32's rounding of
that 1. But the first designs explain nearly all of the prior, so they are taken out in float64.
What they leave is small, and float32 then errs only in proportion to it.
"""

import torch
from torch import Tensor
from torch.nn.functional import hardshrink

from botorch_qhsri._models.posterior.factor import Factor

_SAFETY = 20.0  # times the typical rounding error
_UNIT = _SAFETY * torch.finfo(torch.float32).eps
_TINY = 1e-18  # entries below this are dropped, as their products would be subnormal and slow
_LEAST_SERVED = 0.5  # of the rows: with fewer, float32 costs more than it saves


class MixedFactor:
    """`Factor.whiten` for correlations, with variances within `tolerance` times themselves."""

    def __init__(self, factor: Factor, cross: Tensor, noise: Tensor, tolerance: float) -> None:
        """`cross` correlates the later designs with the first panel's; `noise` is theirs."""
        self._head, *others = factor.panels
        head, cross = self._head.shape[-1], cross @ self._head
        self._factor, self._cross, self._tolerance = factor, cross.mT, tolerance
        self._tail = Factor(tuple(hardshrink(p[:, head:].float(), _TINY) for p in others))
        left = (1 + noise - (cross * cross).sum(-1, keepdim=True)).clamp_min(0).float()
        gains = []
        for panel in self._tail.panels:
            stop, width = panel.shape[-2:]
            squares = panel * panel
            squares[:, -width:] *= left[:, stop - width : stop]
            gains.append(squares.sum(-2))
        gain = torch.cat(gains, -1)
        self._weights = torch.stack([torch.ones_like(gain), gain], -2).mT
        self._total_gain = gain.sum(-1).double()[:, None, None]
        self._least_share: Tensor | None = None  # that float32 would serve, while it is given up

    def whiten(self, K: Tensor) -> Tensor:
        """V (`m x a x size`) in float64. Rows that float32 might not serve are done again."""
        if self._least_share is not None:
            V = self._factor.whiten(K)
            if (_unexplained(V) > self._least_share).all(0).double().mean() > _LEAST_SERVED:
                self._least_share = None
            return V
        head = self._head.shape[-1]
        first = K[..., :head] @ self._head
        rest = torch.baddbmm(K[..., head:], first, self._cross, alpha=-1).float()
        rest = self._tail.whiten_in_place(hardshrink(rest, _TINY))
        V, left = torch.empty_like(K), _unexplained(first).clamp_min(0)
        V[..., :head], V[..., head:] = first, rest
        explained, gained = (rest.square_() @ self._weights).split(1, -1)
        least_share = self._error(left, gained) / self._tolerance
        rows = (~(left - explained >= least_share)).any(0)[:, 0].nonzero()[:, 0]
        if len(rows):
            V[:, rows] = self._factor.whiten(K[:, rows])
        if len(rows) > (1 - _LEAST_SERVED) * K.shape[1]:
            self._least_share = least_share.mean(1, keepdim=True)
        return V

    def _error(self, left: Tensor, gained: Tensor) -> Tensor:
        """A bound on the rounding in what float32 explains of the variance that is `left`.

        A covariance that is left is at most the product of two deviations that are left. So an
        entry of V errs by about epsilon times the root of `left` and of its column's gain. The
        errors are taken as independent, with a margin. `gained` sums V's squares times the gains.
        """
        spread = (left * gained).sqrt()
        return 2 * _UNIT * spread + left * (_UNIT + _UNIT**2 * self._total_gain)


def has_true_float32(device: torch.device) -> bool:
    """Whether products keep all of float32's digits: TF32, bfloat16 and autocast do not.

    Several global switches bear on that, and differ by device and version. So it is tried.
    """
    identity = torch.eye(128, dtype=torch.float32, device=device)
    values = torch.full_like(identity, 1 + 2**-22)
    return torch.equal((values @ identity).float(), values)


def kernel_sum_error(reach: Tensor, Z: Tensor, weights: Tensor) -> Tensor:
    """A bound (`m`) on float32's error in the kernels at `Z` times their `weights` (`m x n x 1`).

    A kernel value errs with the squared norms in its argument, and the points' norms are at most
    `reach` (`m`). The sum adds an error for each term. All are taken as independent, with a margin.
    """
    norms = (reach + torch.linalg.vector_norm(Z, dim=-1).amax(-1)).square()
    return _UNIT / 4 * (norms + Z.shape[1] ** 0.5) * torch.linalg.vector_norm(weights, dim=(1, 2))


def _unexplained(V: Tensor) -> Tensor:
    return 1 - torch.linalg.vector_norm(V, dim=-1, keepdim=True).square()
