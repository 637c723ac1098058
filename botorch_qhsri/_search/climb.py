"""Projected gradient ascent for a whole population at once, with no host sync of its own."""

import torch
from torch import Tensor

from botorch_qhsri._goal import Goal
from botorch_qhsri._posterior import Belief
from botorch_qhsri._space import Space

_FIRST_MOVE, _LONGEST_MOVE = 0.03, 0.3  # in the unit cube


def climb(X: Tensor, aims: Tensor, belief: Belief, goal: Goal, space: Space, steps: int) -> Tensor:
    """Raise each row's (`n x d`) expected gain over its aim (`n x p`), with Barzilai-Borwein steps.

    Ordered discrete columns are relaxed, so the result still needs `Space.repair`.
    """
    if belief.needs_autograd or goal.limits.shape[1] or space.is_constrained:
        return _ascend(X, aims, belief, goal, space, steps)
    with torch.inference_mode():  # the operations are tiny, so their bookkeeping counts
        X = _ascend(X, aims, belief, goal, space, steps)
    return X.clone()


def _ascend(
    X: Tensor, aims: Tensor, belief: Belief, goal: Goal, space: Space, steps: int
) -> Tensor:
    reach = space.width * space.ordered

    def evaluate(points: Tensor) -> tuple[Tensor, Tensor]:
        mean, variance, pull_back = belief.moments_and_slopes(points)
        value, *slopes = goal.log_gain_and_slopes(mean, variance, aims)
        return value[:, None], pull_back(*slopes).nan_to_num(0, 0, 0) * reach

    value, slope = evaluate(X)
    blocked = torch.where(slope > 0, space.upper <= X, space.lower >= X)
    rate = _FIRST_MOVE / (slope * ~blocked).norm(dim=-1, keepdim=True).clamp_min(1e-30)
    for _ in range(steps):
        move = (rate * slope).clamp(-_LONGEST_MOVE, _LONGEST_MOVE)
        trial = space.project(torch.addcmul(X, move, reach))
        if space.is_constrained:
            trial = torch.where(space.is_near_feasible(trial)[:, None], trial, X)
        trial_value, trial_slope = evaluate(trial)
        moved = (trial - X) / space.scale
        bend = (moved * (slope - trial_slope)).sum(-1, keepdim=True)
        secant = torch.where(bend > 0, (moved * moved).sum(-1, keepdim=True) / bend, 4 * rate)
        better = trial_value > value
        rate = torch.where(better, secant, secant.minimum(0.3 * rate))
        X, slope = torch.where(better, trial, X), torch.where(better, trial_slope, slope)
        value = torch.where(better, trial_value, value)
    return X
