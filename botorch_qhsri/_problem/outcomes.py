"""Limits on outcomes, feasibility, and the reference point. Objectives are maximised."""

import math
from collections.abc import Mapping
from typing import Any

from torch import Tensor
from torch.special import log_ndtr

from botorch_qhsri import _tuning as tuning
from botorch_qhsri._checks import as_finite, as_index, as_number, show
from botorch_qhsri._core.dominance import non_dominated

OutcomeConstraints = Mapping[int, tuple[float | None, float | None]]


def read_limits(given: Any, count: int) -> dict[int, tuple[float | None, float | None]]:
    """`outcome_constraints` on `count` outputs, checked, with None for each open end."""
    if not isinstance(given, Mapping | None):
        raise TypeError(
            f"outcome_constraints must be {{output index: (lower, upper)}}, got {show(given)}."
        )
    limits = {}
    for key, pair in (given or {}).items():
        name = f"outcome_constraints[{key}]"
        if (output := as_index("outcome_constraints", key, count)) in limits:
            raise ValueError(f"outcome_constraints={show(given)} names one output twice.")
        if not hasattr(pair, "__len__") or len(pair) != 2:
            raise TypeError(f"{name} must be (lower, upper), got {show(pair)}.")
        lower, upper = (
            None if end is None or end == open_end else as_number(name, end)
            for end, open_end in zip(pair, (-math.inf, math.inf), strict=True)
        )
        if lower is not None and upper is not None and lower >= upper:
            raise ValueError(f"{name}={show(pair)} needs lower < upper.")
        limits[output] = lower, upper
    return limits


def stack_limits(limits: OutcomeConstraints, like: Tensor) -> Tensor:
    """The `2 x c` lower and upper limits, infinite at an open end."""
    lower = [-math.inf if end is None else end for end, _ in limits.values()]
    return like.new_tensor(
        [lower, [math.inf if end is None else end for _, end in limits.values()]]
    )


def is_feasible(outcomes: Tensor, limits: Tensor) -> Tensor:
    """Mask (`...`) of the `outcomes` (`... x c`) that lie within `limits` (`2 x c`)."""
    return ((outcomes >= limits[0]) & (outcomes <= limits[1])).all(-1)


def log_feasibility(mean: Tensor, variance: Tensor, limits: Tensor, bound: bool = False) -> Tensor:
    """Log probability (`...`) that normal outcomes (`... x c`) lie within `limits`.

    With `bound`, an upper bound on it that holds for any smaller variance.
    """
    deviation = variance.sqrt()
    reach = 1e6 * deviation.detach()
    above = (mean - limits[0]).minimum(reach) / deviation
    below = (limits[1] - mean).minimum(reach) / deviation
    near, far = above.minimum(below), above.maximum(below)
    one_sided = log_ndtr(near)
    if bound:
        return (one_sided * (near < 0)).sum(-1)
    overshoot = (log_ndtr(-far) - one_sided).clamp(-700, -1e-15)
    return (one_sided + (-overshoot.expm1()).log()).sum(-1)


def read_ref_point(given: Any, p: int, like: Tensor) -> Tensor | None:
    """`ref_point` for `p` objectives, checked, in `like`'s dtype."""
    if given is None:
        return None
    point = as_finite("ref_point", given, like).to(like)
    if p == 1 or point.shape != (p,):
        raise ValueError(
            "ref_point takes one value for each of several objectives, but there "
            f"{'is 1' if p == 1 else f'are {p}'} and ref_point={show(point)}."
        )
    return point


def infer_ref_point(Y: Tensor, feasible: Tensor, least_spread: Tensor | float = 0.0) -> Tensor:
    """A point (`p`) behind the front of the `feasible` rows of `Y` (`n x p`), or else of all."""
    rows = Y[feasible | ~feasible.any()]
    low, high = rows[non_dominated(rows)].aminmax(dim=0)
    # A margin from the front's range alone would trap the search around a narrow front.
    spread = Y.std(0, correction=0).clamp_min(least_spread)
    return low - tuning.REF_MARGIN * (high - low).maximum(2 * spread)
