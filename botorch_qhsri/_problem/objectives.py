"""What the outputs mean: objectives, their directions, and constraints on the rest."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from botorch.acquisition.objective import PosteriorTransform, ScalarizedPosteriorTransform
from torch import Tensor

from botorch_qhsri._checks import as_count, as_finite, as_flag, show
from botorch_qhsri._problem.misfit import Observations
from botorch_qhsri._problem.outcomes import (
    OutcomeConstraints,
    Outcomes,
    read_limits,
    read_ref_point,
)
from botorch_qhsri._problem.targets import Targets


class Objectives:
    """Translates between the user's outputs and the generators, which only maximise.

    In a calibration, `scored` puts the misfit in place of the outputs that are observed. Only it,
    `num_outputs` and `limits` are about a run's own outputs; all else is about the scored ones.

    Attributes:
        num_outputs: the columns of `Y`.
        observations: what the first of them should match, or None.
        maximize: the direction of each of the `k` objectives.
        limits: `outcome_constraints`, checked.
        signs: `m` factors for the scored outputs, before a model is fitted.
        keywords, outcomes: the generator's keywords for a model fitted that way, and their meaning.
    """

    def __init__(
        self,
        like: Tensor,
        num_objectives: int,
        maximize: bool | Sequence[bool],
        outcome_constraints: OutcomeConstraints | None,
        posterior_transform: PosteriorTransform | None,
        ref_point: Tensor | Sequence[float] | None,
        observations: Observations | None = None,
    ) -> None:
        self.observations = observations
        self.num_objectives = as_count("num_objectives", num_objectives)
        constrained = len(outcome_constraints) if isinstance(outcome_constraints, Mapping) else 0
        self.num_outputs = self.num_objectives + constrained
        self._transform = posterior_transform
        self._weights = self._read_weights(like)
        m, merged = self.num_outputs, 0 if observations is None else len(observations) - 1
        self.num_outputs += merged
        self.limits = read_limits(outcome_constraints, self.num_outputs)
        limits = {output - merged: pair for output, pair in self.limits.items()}
        if observations is not None:
            _check_calibration(len(observations), self.limits, posterior_transform, maximize)
        self._stated = Outcomes.read(m, like, posterior_transform, limits)
        count = self.values(like.new_ones(2, m)).shape[1]
        self.maximize = _read_directions(maximize, count)
        if observations is not None:
            self.maximize = (False, *self.maximize[1:])
        self._directions = like.new_tensor([1 if up else -1 for up in self.maximize])

        self.signs = like.new_ones(m)
        self.keywords: dict[str, Any] = {"outcome_constraints": limits or None}
        if posterior_transform is None:
            self.signs[self._stated.objective_outputs] = self._directions
        elif self._weights is not None:
            self.keywords["posterior_transform"] = ScalarizedPosteriorTransform(
                self._directions * self._weights, self._offset * (1 if self.maximize[0] else -1)
            )
        elif isinstance(posterior_transform, Targets):
            signs = self._directions.tolist()
            self.keywords["posterior_transform"] = Targets(posterior_transform.targets, signs)
        elif all(self.maximize):
            self.keywords["posterior_transform"] = posterior_transform
        else:
            raise ValueError(
                f"maximize={maximize!r} cannot be combined with a posterior_transform of type "
                f"{type(posterior_transform).__name__}. Put the sign into the transform."
            )
        self.outcomes = Outcomes.read(m, like, **self.keywords)
        if (point := read_ref_point(ref_point, count, like)) is not None:
            self.keywords["ref_point"] = point * self._directions

    def scored(self, Y: np.ndarray) -> np.ndarray:
        """Runs' outputs, with the misfit in place of any that are observed."""
        if self.observations is None:
            return Y
        return np.column_stack([self.observations.misfit(Y), Y[:, len(self.observations) :]])

    def describe_outputs(self) -> str:
        """What a run must return, for an error message."""
        if self.observations is None:
            return "one for each objective and each outcome constraint"
        return "one for each value of observed, then each further objective and outcome constraint"

    def values(self, Y: Tensor) -> Tensor:
        """The objectives (`n x k`) of outputs `Y` (`n x m`), in the user's directions."""
        return self._stated.of(Y)[0]

    def gains(self, Y: Tensor) -> Tensor:
        """The objectives (`n x k`), each with the sign that makes larger better."""
        return self.values(Y) * self._directions

    def feasible(self, Y: Tensor) -> Tensor:
        """Mask of the rows of `Y` (`n x m`) that are finite and meet the outcome constraints."""
        return self._stated.feasible(Y) & Y.isfinite().all(-1)

    def describe(self) -> dict[str, Any]:
        """The objectives as a journal's header holds it."""
        transform: Any = None if self._transform is None else type(self._transform).__name__
        if self._weights is not None:
            transform = {"weights": self._weights.tolist(), "offset": self._offset}
        return {
            "num_outputs": self.num_outputs,
            "maximize": list(self.maximize),
            "outcome_constraints": [[i, *pair] for i, pair in sorted(self.limits.items())],
            "posterior_transform": transform,
            **({} if self.observations is None else self.observations.describe()),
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


def _check_calibration(m: int, limits: OutcomeConstraints, transform: Any, maximize: Any) -> None:
    if transform is not None:
        raise ValueError("observed makes the misfit an objective, so drop posterior_transform.")
    if any(output < m for output in limits):
        raise ValueError(
            f"outcome_constraints={show(limits)} must name outputs that follow the {m} observed "
            "ones. To limit one of those, return it a second time."
        )
    if isinstance(maximize, list | tuple) and maximize and as_flag("maximize", maximize[0]):
        raise ValueError(
            "The first objective is the misfit, which is minimised, so the first flag must be "
            f"False, got maximize={show(maximize)}."
        )


def _read_directions(maximize: Any, count: int) -> tuple[bool, ...]:
    if not isinstance(maximize, list | tuple):
        return (as_flag("maximize", maximize),) * count
    if len(maximize) != count:
        raise ValueError(
            f"maximize must be one flag, or one for each of the {count} objectives, got "
            f"maximize={show(maximize)}."
        )
    return tuple(as_flag("maximize", flag) for flag in maximize)
