"""From a model's outputs to objectives, which are maximised, and to outcomes with limits."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from torch import Tensor
from torch.special import log_ndtr

from botorch_qhsri import _tuning as tuning
from botorch_qhsri._checks import as_finite, as_index, as_number, show
from botorch_qhsri._core.dominance import non_dominated, pareto_rank

OutcomeConstraints = Mapping[int, tuple[float | None, float | None]]


@dataclass(frozen=True)
class Outcomes:
    """`p` objectives and then `c` constrained outcomes, as sums of `m` outputs.

    Attributes:
        weights: `(p + c) x m`. They stay on the host, where reading them costs no sync.
        limits: `2 x c`, in float64 on the model's device.
        offset: that of the first objective.
        transform: a user's own, which gives the objectives. `weights` is then `c x m`.
    """

    weights: np.ndarray
    limits: Tensor
    offset: float = 0.0
    transform: Any = None

    @classmethod
    def read(
        cls,
        outputs: int | Tensor,
        like: Tensor,
        posterior_transform: Any = None,
        outcome_constraints: OutcomeConstraints | None = None,
    ) -> "Outcomes":
        """From keywords about `m` outputs, or about the sums of them in `outputs` (`j x m`)."""
        sums = np.eye(outputs) if isinstance(outputs, int) else outputs.double().numpy(force=True)
        given, transform = read_limits(outcome_constraints, len(sums)), posterior_transform
        constrained, limits = sums[list(given)], stack_limits(given, like.new_empty(0).double())
        if type(transform) is ScalarizedPosteriorTransform:
            weights = as_finite("posterior_transform.weights", transform.weights, like)
            if len(weights) != len(sums):
                raise ValueError(
                    f"posterior_transform has the weights {show(weights)}, but the model has "
                    f"{len(sums)} outputs."
                )
            objective = np.array(weights.tolist()) @ sums
            return cls(np.vstack([objective, constrained]), limits, float(transform.offset))
        if transform is not None:
            if not callable(transform) or not isinstance(outputs, int):
                raise TypeError(
                    f"posterior_transform must be a PosteriorTransform, got {show(transform)}."
                )
            return cls(constrained, limits, transform=transform)
        if len(given) == len(sums):
            raise ValueError(
                f"outcome_constraints={show(outcome_constraints)} constrains every output, which "
                "leaves no objective. Name one with posterior_transform."
            )
        return cls(np.vstack([np.delete(sums, list(given), 0), constrained]), limits)

    @property
    def objective_outputs(self) -> list[int]:
        """The outputs on which an objective may depend."""
        rows = self.weights[: len(self.weights) - self.limits.shape[1]]
        return np.flatnonzero(rows.any(0) | (self.transform is not None)).tolist()

    @property
    def directions(self) -> list[int]:
        """For each output, 1 if it is better high, -1 if low, and 0 if that is not known.

        The first outcome that involves it decides. One with an upper limit is better low.
        """
        if self.transform is not None:
            return [0] * self.weights.shape[1]
        signs = np.sign(self.weights).astype(int)
        signs[len(signs) - self.limits.shape[1] :][
            self.limits[1].isfinite().numpy(force=True)
        ] *= -1
        return np.take_along_axis(signs, (signs != 0).argmax(0)[None], 0)[0].tolist()

    @property
    def summed(self) -> list[int]:
        """The outputs that are added to others. Warped, their sum would not be Gaussian."""
        is_used = self.weights != 0
        return np.flatnonzero(is_used[is_used.sum(1) > 1].any(0)).tolist()

    def of(self, Y: Tensor) -> tuple[Tensor, Tensor]:
        """The objectives (`n x p`) and constrained outcomes (`n x c`) of outputs `Y` (`n x m`).

        A missing output makes only the outcomes NaN that involve it.
        """
        weights = Y.new_tensor(self.weights)
        sums = torch.where(weights != 0, Y[:, None] * weights, 0.0).sum(-1)
        p = len(weights) - self.limits.shape[1]
        if self.transform is None:
            return self.offset + sums[:, :p], sums[:, p:]
        values = self.transform.evaluate(Y)
        return values[:, None] if values.ndim == 1 else values, sums

    def at_worst(self, Y: Tensor, margin: Tensor) -> Tensor:
        """The objectives (`n x p`) if each output is worse than `Y` by `margin` (`n x m`)."""
        return self.of(Y - margin * Y.new_tensor(self.directions))[0]

    def feasible(self, Y: Tensor) -> Tensor:
        """Mask of the rows of `Y` (`n x m`) whose outcomes are all known and within the limits."""
        objectives, constrained = self.of(Y)
        return is_feasible(constrained, self.limits.to(Y)) & objectives.isfinite().all(-1)

    def rank(self, Y: Tensor, deviation: Tensor | None = None) -> Tensor:
        """The rank (`n`) of each row of `Y` (`n x m`), which is infinite if an outcome is missing.

        Feasible rows come first, from 0, by their objective or their Pareto layer. The others
        follow from `n`, by how far they are from the limits. If `Y` are estimates with a
        `deviation` (`n x m`), objectives count by a cautious bound.
        """
        (objectives, constrained), feasible = self.of(Y), self.feasible(Y)
        if deviation is not None:
            objectives = self.at_worst(Y, tuning.CAUTION * deviation)
        excess = (constrained - constrained.clamp(*self.limits)).abs()
        usual = excess.masked_fill(excess == 0, torch.nan).nanmedian(0).values.nan_to_num(1.0)
        rank = len(Y) + (excess / usual).sum(-1) + 0 * objectives.sum(-1)
        if len(best := objectives[feasible]):
            is_front = best.shape[1] > 1
            places = pareto_rank(best) if is_front else (-best[:, 0]).unique(return_inverse=True)[1]
            rank[feasible] = places.to(rank)
        return rank.nan_to_num(math.inf, math.inf)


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
    counts = feasible | ~feasible.any()
    # Masked and not compacted, which would take a host sync each time.
    rows = torch.where(counts[:, None], Y, Y.amin(0))
    on_front = (non_dominated(rows) & counts)[:, None]
    low, high = rows.masked_fill(~on_front, torch.inf).amin(0), rows.amax(0)
    # A margin from the front's range alone would trap the search around a narrow front.
    spread = Y.std(0, correction=0).clamp_min(least_spread)
    return low - tuning.REF_MARGIN * (high - low).maximum(2 * spread)
