"""Learning where evaluations fail.

A kernel smoother estimates the chance of success, with one bandwidth per variable chosen by
leave-one-out likelihood. Failures that strike at random leave it flat, and then nothing is
ruled out. Unlike a GP, it does not return to optimism behind the failures it has seen.
"""

from collections.abc import Callable

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

_MAX_DESIGNS = 600  # larger campaigns are thinned evenly
_PRECISIONS = np.log([3.0, 30.0, 300.0, 3000.0])  # starting points, on the unit cube
_FLOOR = 0.01  # no chance is estimated closer than this to 0 or 1
_EVIDENCE = 3.0  # log-likelihood by which the smoother must beat a constant chance
_LEVEL = 0.8  # of the chance that is typical where evaluations succeed


def success_margin(
    succeeded: Tensor, failed: Tensor, bounds: Tensor
) -> Callable[[Tensor], Tensor] | None:
    """A function of one design (`d`) that is negative where evaluations are likely to fail.

    `succeeded` and `failed` hold one row per evaluation. The result is None when the failures
    show no pattern.
    """
    if len(failed) == 0 or len(succeeded) == 0:
        return None
    lower, width = bounds[0].double(), (bounds[1] - bounds[0]).double()
    width = torch.where(width > 0, width, 1.0)
    designs, group = torch.cat([succeeded, failed]).unique(dim=0, return_inverse=True)
    share = group[: len(succeeded)].bincount(minlength=len(designs)).double() / group.bincount()
    kept = slice(None, None, (len(designs) - 1) // _MAX_DESIGNS + 1)
    U, share = ((designs.double() - lower) / width)[kept], share[kept]
    if len(U) < 3:
        return None
    stretch = _fit_stretch(U, share)
    if stretch is None:
        return None
    marks = U * stretch
    heights = marks.square().sum(-1)

    def chance(points: Tensor) -> Tensor:
        return (2 * (points * stretch) @ marks.T - heights).softmax(-1) @ share

    level = _LEVEL * chance(U[share > 0]).median()
    return lambda x: chance((x.detach().double() - lower) / width) - level


def _fit_stretch(U: Tensor, share: Tensor) -> Tensor | None:
    """The inverse bandwidths (`d`), or None if a constant chance explains `share` as well."""

    def surprise(chance: Tensor) -> Tensor:
        chance = _FLOOR + (1 - 2 * _FLOOR) * chance
        return -(share * chance.log() + (1 - share) * (-chance).log1p()).sum()

    def loss(log_precision: Tensor) -> Tensor:
        marks = U * (log_precision / 2).exp()
        logits = 2 * marks @ marks.T - marks.square().sum(-1) - itself
        unevenness = (log_precision - log_precision.mean()).square().sum()
        return surprise(logits.softmax(-1) @ share) + unevenness / 18

    def loss_and_gradient(values: np.ndarray) -> tuple[float, np.ndarray]:
        with torch.enable_grad():
            leaf = U.new_tensor(values).requires_grad_()
            value = loss(leaf)
            return value.item(), torch.autograd.grad(value, leaf)[0].cpu().numpy()

    d = U.shape[1]
    itself = torch.diag(U.new_full((len(U),), torch.inf))
    start = min(_PRECISIONS, key=lambda value: loss(U.new_full((d,), value)).item())
    fit = minimize(
        loss_and_gradient,
        np.full(d, start),
        jac=True,
        method="L-BFGS-B",
        bounds=[(-5, 14)] * d,
        options={"maxfun": 20, "ftol": 1e-3},
    )
    if fit.fun > surprise(share.mean()).item() - _EVIDENCE:
        return None
    return (U.new_tensor(fit.x) / 2).exp()
