"""Ascent of the mean along outcome limits, by projection onto their linearisation.

Once a model is sure of its limits, EI falls off a cliff at each, and its gradient zigzags. Yet the
best design usually lies where several of them meet.
"""

import torch
from torch import Tensor

from botorch_qhsri._models.posterior import MarginalPosterior
from botorch_qhsri._problem.space import Space
from botorch_qhsri._qhsri.steps.incumbent import Incumbent

_STEPS, _RESTORING = 14, 2  # the last few only return to the limits
_FIRST_RADIUS, _SHRINKING = 0.5, 0.65  # of the unit cube
_PUSH = 4  # radii: most of a step is lost to the projection
_PENALTIES = [10 ** (0.75 * i) for i in range(10)]


def along_limits(
    X: Tensor, margin: Tensor, posterior: MarginalPosterior, incumbent: Incumbent, space: Space
) -> Tensor:
    """From `X` (`n x d`), the best means that stay `margin` (`n`) deviations inside the limits."""
    p, (lower, upper), reach = incumbent.p, incumbent.limits, space.width * space.ordered
    # One copy of each row for the objectives' sum, and one for each constrained outcome.
    identity = torch.diag(incumbent.scale.reciprocal())
    weights = torch.cat([identity[:p].sum(0, keepdim=True), identity[p:]])
    copies, weights = len(weights), weights.repeat(len(X), 1)
    for step in range(_STEPS):
        mean, variance, vjp = posterior.moments_and_gradient(X.repeat_interleave(copies, 0))
        J = (vjp(weights, 0 * weights).nan_to_num(0, 0, 0) * reach).unflatten(0, (-1, copies))
        length = J.norm(dim=-1).clamp_min(1e-12)
        J, mean = J / length[..., None], mean[::copies, p:]
        inset = margin[:, None] * variance[::copies, p:].sqrt()
        slack = torch.cat([upper - inset - mean, mean - inset - lower], -1)
        slack = (slack / (incumbent.scale[p:] * length[:, 1:]).repeat(1, 2)).clamp(-10, 1e3)
        radius = _FIRST_RADIUS * _SHRINKING**step
        wish = J[:, 0] * (_PUSH * radius * (step < _STEPS - _RESTORING))
        box = (space.lower - X) / space.scale, (space.upper - X) / space.scale
        move = _nearest(wish, torch.cat([J[:, 1:], -J[:, 1:]], 1), slack, *box)
        move = move * (radius / move.abs().amax(-1, keepdim=True)).clamp_max(1)
        X = space.project(torch.addcmul(X, move.nan_to_num(0, 0, 0), reach))
    return X


def _nearest(wish: Tensor, A: Tensor, b: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """The point `s` (`n x d`) nearest to `wish` with `A s <= b` and `low <= s <= high`.

    Each Newton step raises a quadratic penalty on the constraints that the last one broke.
    """
    s = wish
    for penalty in _PENALTIES:
        broken = A.mT * (penalty * ((A @ s[..., None])[..., 0] > b))[:, None]
        edge = s.clamp(low, high)
        outside = penalty * (s != edge).to(s)
        right = wish + (broken @ b[..., None])[..., 0] + outside * edge
        s = torch.linalg.solve_ex(broken @ A + torch.diag_embed(1 + outside), right).result
    return s
