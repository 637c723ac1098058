"""Projected gradient ascent for a whole population at once, with no host sync of its own."""

from collections.abc import Callable
from contextlib import nullcontext

import torch
from torch import Tensor

from botorch_qhsri import _tuning as tuning
from botorch_qhsri._posterior import MarginalPosterior
from botorch_qhsri._space import Space
from botorch_qhsri._steps.incumbent import Incumbent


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
    reach, posterior = space.width * space.ordered, posterior.near(X, tuning.NEAR_AN_ASCENT)

    def evaluate(points: Tensor) -> tuple[Tensor, Tensor]:
        mean, variance, vjp = posterior.moments_and_gradient(points)
        value, *gradient = incumbent.log_ei_over_and_gradient(mean, variance, best_f)
        return value[:, None], vjp(*gradient).nan_to_num(0, 0, 0) * reach

    # The operations are tiny, so their bookkeeping counts.
    traced = posterior.needs_autograd or incumbent.is_constrained or space.is_constrained
    with nullcontext() if traced else torch.inference_mode():
        X = _ascend(X, evaluate, space, steps)
    return X.clone()


def _ascend(
    X: Tensor, evaluate: Callable[[Tensor], tuple[Tensor, Tensor]], space: Space, steps: int
) -> Tensor:
    reach = space.width * space.ordered
    value, gradient = evaluate(X)
    blocked = torch.where(gradient > 0, space.upper <= X, space.lower >= X)
    rate = tuning.FIRST_MOVE / (gradient * ~blocked).norm(dim=-1, keepdim=True).clamp_min(1e-30)
    for _ in range(steps):
        move = (rate * gradient).clamp(-tuning.LONGEST_MOVE, tuning.LONGEST_MOVE)
        trial = space.project(torch.addcmul(X, move, reach))
        if space.is_constrained:
            trial = torch.where(space.is_near_feasible(trial)[:, None], trial, X)
        trial_value, trial_gradient = evaluate(trial)
        moved = (trial - X) / space.scale
        bend = (moved * (gradient - trial_gradient)).sum(-1, keepdim=True)
        secant = torch.where(bend > 0, (moved * moved).sum(-1, keepdim=True) / bend, 4 * rate)
        better = trial_value > value
        rate = torch.where(better, secant, secant.minimum(0.3 * rate))
        X, gradient = torch.where(better, trial, X), torch.where(better, trial_gradient, gradient)
        value = torch.where(better, trial_value, value)
    return X
