"""What the outputs mean: objectives, their directions, and constraints on the rest."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from botorch.acquisition.objective import PosteriorTransform, ScalarizedPosteriorTransform
from torch import Tensor

from botorch_qhsri._checks import as_count, as_finite, as_flag, as_index, as_number, show

OutcomeConstraints = Mapping[int, tuple[float | None, float | None]]


class Goal:
    """Translates between the user's outputs and the generators, which only maximise.

    Attributes:
        num_outputs: `m`, the columns of `Y`.
        maximize: the direction of each of the `k` objectives.
        limits: `outcome_constraints`, checked.
        signs: `m` factors by which `Y` is multiplied before a model is fitted.
        keywords: the generator's keywords for a model fitted that way.
    """

    def __init__(
        self,
        like: Tensor,
        num_objectives: int,
        maximize: bool | Sequence[bool],
        outcome_constraints: OutcomeConstraints | None,
        posterior_transform: PosteriorTransform | None,
        ref_point: Tensor | Sequence[float] | None,
    ) -> None:
        self.num_objectives = as_count("num_objectives", num_objectives)
        if not isinstance(outcome_constraints, Mapping | None):
            raise TypeError(
                "outcome_constraints must be {output index: (lower, upper)}, got "
                f"{show(outcome_constraints)}."
            )
        self.num_outputs = self.num_objectives + len(outcome_constraints or {})
        self._transform = posterior_transform
        self._weights = self._read_weights(like)
        self.limits = _read_limits(outcome_constraints or {}, self.num_outputs)
        self._columns = [i for i in range(self.num_outputs) if i not in self.limits]
        count = self.objectives(like.new_ones(2, self.num_outputs)).shape[1]
        self.maximize = _read_directions(maximize, count)
        self._directions = like.new_tensor([1 if up else -1 for up in self.maximize])

        self.signs = like.new_ones(self.num_outputs)
        self.keywords: dict[str, Any] = {"outcome_constraints": self.limits or None}
        if posterior_transform is None:
            self.signs[self._columns] = self._directions
        elif self._weights is not None:
            self.keywords["posterior_transform"] = ScalarizedPosteriorTransform(
                self._directions * self._weights, self._offset * (1 if self.maximize[0] else -1)
            )
        elif all(self.maximize):
            self.keywords["posterior_transform"] = posterior_transform
        else:
            raise ValueError(
                f"maximize={maximize!r} cannot be combined with a posterior_transform of type "
                f"{type(posterior_transform).__name__}. Put the sign into the transform."
            )
        if ref_point is not None:
            point = as_finite("ref_point", ref_point, like).to(like)
            if count == 1 or point.shape != (count,):
                raise ValueError(
                    "ref_point takes one value for each of several objectives, but there "
                    f"{'is 1' if count == 1 else f'are {count}'} and ref_point={show(point)}."
                )
            self.keywords["ref_point"] = point * self._directions

    def objectives(self, Y: Tensor) -> Tensor:
        """The objectives (`n x k`) of outputs `Y` (`n x m`), in the user's directions."""
        if self._transform is None:
            return Y[:, self._columns]
        if self._weights is not None:
            return self._offset + Y @ self._weights[:, None]
        values = self._transform.evaluate(Y)
        return values[:, None] if values.ndim == 1 else values

    def gains(self, Y: Tensor) -> Tensor:
        """The objectives (`n x k`), each with the sign that makes larger better."""
        return self.objectives(Y) * self._directions

    def feasible(self, Y: Tensor) -> Tensor:
        """Mask of the rows of `Y` (`n x m`) that are finite and meet the outcome constraints."""
        mask = Y.isfinite().all(-1)
        for column, (lower, upper) in self.limits.items():
            if lower is not None:
                mask &= Y[:, column] >= lower
            if upper is not None:
                mask &= Y[:, column] <= upper
        return mask

    def describe(self) -> dict[str, Any]:
        """The goal as a journal's header holds it."""
        transform: Any = None if self._transform is None else type(self._transform).__name__
        if self._weights is not None:
            transform = {"weights": self._weights.tolist(), "offset": self._offset}
        return {
            "num_outputs": self.num_outputs,
            "maximize": list(self.maximize),
            "outcome_constraints": [[i, *pair] for i, pair in sorted(self.limits.items())],
            "posterior_transform": transform,
        }

    def _read_weights(self, like: Tensor) -> Tensor | None:
        """The weights of a scalarising transform, which also tell the number of outputs."""
        transform = self._transform
        if not isinstance(transform, PosteriorTransform | None):
            raise TypeError(
                f"posterior_transform must be a PosteriorTransform, got {show(transform)}."
            )
        if type(transform) is not ScalarizedPosteriorTransform:
            return None
        weights = as_finite("posterior_transform.weights", transform.weights, like).to(like)
        if self.num_objectives > 1 and len(weights) != self.num_outputs:
            raise ValueError(
                f"posterior_transform has the weights {show(weights)}, but num_objectives and "
                f"outcome_constraints make {self.num_outputs} outputs."
            )
        self.num_outputs, self._offset = len(weights), float(transform.offset)
        return weights


def _read_directions(maximize: Any, count: int) -> tuple[bool, ...]:
    if not isinstance(maximize, list | tuple):
        return (as_flag("maximize", maximize),) * count
    if len(maximize) != count:
        raise ValueError(
            f"maximize must be one flag, or one for each of the {count} objectives, got "
            f"maximize={show(maximize)}."
        )
    return tuple(as_flag("maximize", flag) for flag in maximize)


def _read_limits(
    given: OutcomeConstraints, count: int
) -> dict[int, tuple[float | None, float | None]]:
    limits = {}
    for key, pair in given.items():
        name = f"outcome_constraints[{key}]"
        if not hasattr(pair, "__len__") or len(pair) != 2:
            raise TypeError(f"{name} must be (lower, upper), got {show(pair)}.")
        lower, upper = (
            None if end is None or end == open_end else as_number(name, end)
            for end, open_end in zip(pair, (-math.inf, math.inf), strict=True)
        )
        if lower is not None and upper is not None and lower >= upper:
            raise ValueError(f"{name}={show(pair)} needs lower < upper.")
        limits[as_index("outcome_constraints", key, count)] = (lower, upper)
    if len(limits) < len(given):
        raise ValueError(f"outcome_constraints={show(given)} names one output twice.")
    return limits
