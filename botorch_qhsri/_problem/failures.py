"""Learning where evaluations fail.

A kernel smoother estimates the probability of success, with a bandwidth per variable chosen by
leave-one-out likelihood. Failures that strike at random leave it flat, and then nothing is
ruled out. Otherwise it gives a metric, and tells the failures that form a region from stray ones.

A design must then lie several times closer to a success than to that region. A large batch
crowds against whatever edge it is given, and at the halfway line half of all batches would fail.
It must also keep a clearance, which widens as the region wastes evaluations and then narrows.
"""

from collections.abc import Callable

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from botorch_qhsri import _tuning as tuning
from botorch_qhsri._problem.space.rows import distances

_MAX_FITTED, _MAX_MARKS = 400, 2000  # designs for the smoother and for the distances
_SCALES = (2.0, 4.0, 8.0, 16.0, 32.0, 64.0)  # inverse bandwidths to try, on the unit cube
_CELL = 0.125  # designs this close, in the unit cube, are one cluster
_FLOOR = 0.01  # no estimate comes closer than this to 0 or 1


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
    U = (designs.double() - lower) / width
    sample, sample_share = _thinned(U, _MAX_FITTED), _thinned(share, _MAX_FITTED)
    stretch = _fit_stretch(sample, sample_share) if len(U) > 2 else None
    if stretch is None:
        return None

    def probability(points: Tensor) -> Tensor:
        """As the other designs see it."""
        gaps = distances(points, sample * stretch)
        return (-gaps.square()).masked_fill(gaps == 0, -torch.inf).softmax(-1) @ sample_share

    good, bad = (_thinned(U[mask] * stretch, _MAX_MARKS) for mask in (share > 0, share == 0))
    in_region = probability(bad) < tuning.STRAY_FAILURE * probability(good).median()
    bad = bad[in_region]
    if len(bad) == 0:
        return None

    wasted = len(failed) / (len(failed) + len(succeeded)) * in_region.double().mean()
    safest = torch.cdist(good, bad).amin(-1).max()
    clearance = (tuning.FAILURE_CLEARANCE * wasted * stretch.max()).minimum(safest / 2)

    def margin(x: Tensor) -> Tensor:
        point = (x.detach().double() - lower) / width * stretch
        to_success = _distance(point, good)
        cautious = (tuning.FAILURE_CAUTION * to_success).minimum(
            to_success + tuning.FAILURE_FAR * stretch.max()
        )
        # A design that has worked may always be run again.
        keep_off = torch.where(to_success > 1e-9 * clearance, clearance, 0.0)
        return _distance(point, bad) - keep_off.maximum(cautious)

    return margin


def _thinned(rows: Tensor, limit: int) -> Tensor:
    return rows[:: max(len(rows) - 1, 0) // limit + 1]


def _distance(point: Tensor, marks: Tensor) -> Tensor:
    """From `point` (`d`) to the nearest of `marks` (`n x d`). It works under `torch.vmap`."""
    nearest = (marks.square().sum(-1) - 2 * point @ marks.T).argmin(keepdim=True)
    return (point - marks.index_select(0, nearest)[0]).norm()


def _fit_stretch(U: Tensor, share: Tensor) -> Tensor | None:
    """The inverse bandwidths (`d`), or None if a constant rate explains `share` as well."""
    # Clusters predict themselves in any metric, so each counts once towards its proportions.
    cells, cell = torch.cat([(U / _CELL).floor(), share[:, None].round()], -1).unique(
        dim=0, return_inverse=True
    )
    position = torch.arange(len(U), device=U.device)
    first = position.new_full((len(cells),), len(U)).scatter_reduce(0, cell, position, "amin")
    stretch = _fit_proportions(U[first], share[first])
    stretch = min((scale * stretch for scale in _SCALES), key=lambda s: _loss(U * s, share).item())
    gain = _surprise(share.mean(), share) - _loss(U * stretch, share)
    return stretch if gain > tuning.FAILURE_EVIDENCE else None


def _fit_proportions(U: Tensor, share: Tensor) -> Tensor:
    """Inverse bandwidths (`d`) relative to the largest, with a prior that pulls them together."""

    def loss_and_gradient(values: np.ndarray) -> tuple[float, np.ndarray]:
        with torch.enable_grad():
            logs = U.new_tensor(values).requires_grad_()
            loss = _loss(U * logs.exp(), share) + (logs - logs.mean()).square().sum() / 2
            return loss.item(), torch.autograd.grad(loss, logs)[0].cpu().numpy()

    d = U.shape[1]
    if len(U) < 3:
        return U.new_ones(d)
    start = min(_SCALES, key=lambda scale: _loss(U * scale, share).item())
    fit = minimize(
        loss_and_gradient,
        np.full(d, np.log(start)),
        jac=True,
        method="L-BFGS-B",
        bounds=[(-3, 7)] * d,
        options={"maxfun": 20, "ftol": 1e-3},
    )
    return U.new_tensor(np.exp(fit.x - fit.x.max()))


def _loss(marks: Tensor, share: Tensor) -> Tensor:
    """The smoother's leave-one-out negative log-likelihood, for stretched designs."""
    itself = torch.diag(share.new_full(share.shape, torch.inf))
    logits = 2 * marks @ marks.T - marks.square().sum(-1) - itself
    return _surprise(logits.softmax(-1) @ share, share)


def _surprise(probability: Tensor, share: Tensor) -> Tensor:
    probability = _FLOOR + (1 - 2 * _FLOOR) * probability
    return -(share * probability.log() + (1 - share) * (-probability).log1p()).sum()
