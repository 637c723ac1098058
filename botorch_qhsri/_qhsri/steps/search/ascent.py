"""Projected gradient ascent for a whole population at once, with no host sync of its own."""

from collections.abc import Callable

import torch
from torch import Tensor

from botorch_qhsri import _tuning as tuning
from botorch_qhsri._core.constants import constant
from botorch_qhsri._models.posterior import MarginalPosterior
from botorch_qhsri._problem.space import Space
from botorch_qhsri._qhsri.steps.incumbent import Incumbent

# The least curvature, over the last one, after a step that gained and after one that did not.
_CURVATURE_FACTORS = 0.1, 3.3


def ascend(
    X: Tensor,
    best_f: Tensor,
    posterior: MarginalPosterior,
    incumbent: Incumbent,
    space: Space,
    steps: int,
) -> Tensor:
    """Raise each row's (`n x d`) EI on its `best_f` (`n x p`), with Barzilai-Borwein steps.

    Ordered discrete columns are relaxed, so the result still needs `Space.repair`.
    """
    reach, posterior = space.width * space.ordered, posterior.near(X, tuning.NEAR)

    def evaluate(points: Tensor, is_last: bool = False) -> Tensor:
        if is_last:
            return incumbent.log_ei_over(*posterior.moments(points), best_f)[:, None]
        mean, variance, vjp = posterior.moments_and_gradient(points)
        value, *gradient = incumbent.log_ei_over_and_gradient(mean, variance, best_f)
        return torch.cat([points, vjp(*gradient).nan_to_num_(0, 0, 0) * reach, value], -1)

    return _ascend(evaluate(X), evaluate, reach, space, steps)


def _ascend(
    state: Tensor, evaluate: Callable[..., Tensor], reach: Tensor, space: Space, steps: int
) -> Tensor:
    """A row of `state` (`n x (2d + 1)`) is a design, its unit-cube gradient and its value."""
    d = space.d
    X, gradient = state[:, :d], state[:, d:-1]
    blocked = torch.where(gradient > 0, space.upper <= X, space.lower >= X)
    curvature = (gradient * ~blocked).norm(dim=-1, keepdim=True).clamp_min(1e-30)
    curvature = curvature / tuning.FIRST_MOVE
    units = torch.stack([space.scale**-2, -space.scale.reciprocal()])
    relaxed, tightened = (constant(factor, state) for factor in _CURVATURE_FACTORS)
    for step in range(steps):
        trial = space.project(torch.addcmul(X, gradient / curvature, reach))
        if space.is_constrained:
            trial = torch.where(space.is_near_feasible(trial)[:, None], trial, X)
        if step == steps - 1:  # no step will need a gradient
            return torch.where(evaluate(trial, is_last=True) > state[:, -1:], trial, X)
        change = (tried := evaluate(trial)) - state
        both = change[:, :-1].unflatten(1, (2, d)) * units
        squared, bend = (both @ change[:, :d, None]).unbind(1)
        better = change[:, -1:] > 0
        curvature = (bend / squared).fmax(curvature * torch.where(better, relaxed, tightened))
        state = torch.where(better, tried, state)
        X, gradient = state[:, :d], state[:, d:-1]
    return X
