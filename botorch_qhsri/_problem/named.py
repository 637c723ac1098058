"""A search space stated by name, and its translation to and from rows of numbers.

Every front end that has names uses this one. Nothing here imports torch.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from botorch_qhsri._problem.arithmetic import COARSEST, ROUNDING, ArithmeticConstraint
from botorch_qhsri._problem.conditions import (
    Conditions,
    WithPlaceholders,
    check_conditions,
    inapplicable,
    placeholder,
)
from botorch_qhsri._problem.parameters import (
    Choice,
    Parameter,
    Range,
    Value,
    decimals,
    is_number,
    suggestion,
)

__all__ = ["Choice", "LinearConstraint", "NamedSpace", "Parameter", "Range", "Value"]


@dataclass(frozen=True)
class LinearConstraint:
    """`sum(weights[name] * value of name)` is "<=", ">=" or "==" (`relation`) to `bound`."""

    weights: Mapping[str, float]
    relation: str
    bound: float

    def __post_init__(self) -> None:
        if self.relation not in ("<=", ">=", "=="):
            raise ValueError(f"relation must be '<=', '>=' or '==', got {self.relation!r}")
        if not all(map(is_number, [*self.weights.values(), self.bound])):
            raise ValueError(f"weights and bound must be finite numbers, got {self}")

    @property
    def names(self) -> list[str]:
        """The parameters and constants that it involves."""
        return list(self.weights)

    def holds(self, values: Mapping[str, Any], rounded: Collection[str] = ()) -> bool:
        """Whether one design's `values` meet the constraint, or could have before rounding.

        Those named in `rounded` count as rounded to the most decimals that any of them shows.
        Whole numbers are exact.
        """
        terms = [weight * values[name] for name, weight in self.weights.items()]
        excess, size = sum(terms) - self.bound, sum(map(abs, terms))
        slack = ROUNDING * size
        loose = [name for name in self.weights if name in rounded]
        if places := max((decimals(values[name]) for name in loose), default=0):
            reach = sum(abs(self.weights[name]) for name in loose) * 10.0**-places / 2
            slack += min(reach, COARSEST * max(size, abs(self.bound)))
        too_high, too_low = excess > slack, excess < -slack
        return not ((too_high and self.relation != ">=") or (too_low and self.relation != "<="))


Constraint = LinearConstraint | ArithmeticConstraint


class NamedSpace:
    """Parameters by name. Column `j` of a design belongs to the `j`th of them.

    Args:
        parameters: a `Range` or a `Choice` for each name.
        constants: values that every decoded design carries. They have no column.
        constraints: on ranges, ordered numbers and numeric constants, in their own units.
        conditions: for a parameter that does not always apply, the choices of earlier ones with
            which it does. Other designs have no value for it.

    Example:
        >>> space = NamedSpace(
        ...     {"rate": Range(1e-5, 0.1, log=True), "policy": Choice(["none", "masks"])},
        ...     constants={"days": 30},
        ... )
        >>> space.keywords()
        {'bounds': [[-5.0, 0.0], [-1.0, 1.0]], 'cat_dims': {1: [0.0, 1.0]}}
        >>> space.decode(space.encode([{"rate": 0.003, "policy": "masks"}]))
        [{'rate': 0.003, 'policy': 'masks', 'days': 30}]
    """

    def __init__(
        self,
        parameters: Mapping[str, Parameter],
        constants: Mapping[str, Any] | None = None,
        constraints: Iterable[Constraint] = (),
        conditions: Conditions | None = None,
    ) -> None:
        self.parameters = dict(parameters)
        self.constants = dict(constants or {})
        self.constraints = list(constraints)
        self.names = list(self.parameters)
        self.conditions = dict(conditions or {})
        check_conditions(self.conditions, self.parameters)
        self._placeholders = {name: placeholder(self.parameters[name]) for name in self.conditions}
        self._continuous = {
            name for name, p in self.parameters.items() if isinstance(p, Range) and not p.spacing
        }
        if not self.parameters:
            raise ValueError("There must be at least one parameter.")
        if both := [name for name in self.constants if name in self.parameters]:
            raise ValueError(f"{both[0]!r} is both a parameter and a constant.")
        for constraint in self.constraints:
            self._check(constraint)

    def keywords(self) -> dict[str, Any]:
        """`bounds`, and those other keywords of `Optimizer` that this space needs.

        They are `discrete_dims`, `cat_dims`, `inequality_constraints`, `equality_constraints`,
        `nonlinear_inequality_constraints` (for arithmetic, or a sum on a log scale) and
        `post_processing_func` (for conditions, and steps on a log scale or too many to list).
        All can be pickled.
        """
        parameters = list(self.parameters.values())
        found: dict[str, Any] = {"bounds": np.array([p.bounds for p in parameters]).T.tolist()}
        rounded = {}
        for column, parameter in enumerate(parameters):
            if (levels := parameter.levels()) is not None:
                unordered = isinstance(parameter, Choice) and not parameter.ordered
                found.setdefault("cat_dims" if unordered else "discrete_dims", {})[column] = levels
            elif isinstance(parameter, Range) and parameter.spacing is not None:
                rounded[column] = parameter
        if rounded:
            found["post_processing_func"] = _RoundToSteps(rounded)
        if self.conditions:
            first = found.get("post_processing_func")
            found["post_processing_func"] = WithPlaceholders(
                self.conditions, self.parameters, first
            )
        for constraint in self.constraints:
            keyword, term = self._translated(constraint)
            found.setdefault(keyword, []).append(term)
        return found

    def encode(self, rows: Iterable[Mapping[str, Any]]) -> np.ndarray:
        """The `n x d` float64 designs of `n` dicts. Other keys are ignored.

        Values outside a range or between its steps are kept as they are, since data may lie
        there. One that has no code, such as an unknown choice, raises a ValueError.
        """
        rows = list(map(self.filled, rows) if self.conditions else rows)
        columns = []
        for name, parameter in self.parameters.items():
            for i, row in enumerate(rows):
                if reason := parameter.refusal(row[name]) if name in row else "there is no value":
                    raise ValueError(f"Row {i}, parameter {name!r}: {reason}.")
            columns.append(parameter.encode([row[name] for row in rows]))
        return np.stack(columns, axis=1)

    def decode(self, X: Any, snap: bool = True) -> list[dict[str, Any]]:
        """A dict for each row of `X` (`n x d`: a tensor, an array or lists), constants included.

        Values have their own types. With `snap` they are clipped to their ranges and put on
        their steps; without, they are what was encoded. A real number on a log scale keeps
        12 significant digits, so decoding what was decoded and encoded changes nothing.
        """
        rows = X.tolist() if hasattr(X, "detach") else X
        designs = np.array(rows, dtype=float).reshape(len(rows), len(self.names))
        if not np.isfinite(designs).all():
            raise ValueError("Designs must be finite.")
        columns = [p.decode(designs[:, j], snap) for j, p in enumerate(self.parameters.values())]
        decoded = [
            dict(zip(self.names, values, strict=True), **self.constants)
            for values in zip(*columns, strict=True)
        ]
        for values in decoded if self.conditions else ():
            for name in self.inapplicable(values):
                del values[name]
        return decoded

    def inapplicable(self, values: Mapping[str, Any]) -> list[str]:
        """The parameters that do not apply to one design."""
        return inapplicable(self.conditions, values)

    def filled(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """One design, with a placeholder for each parameter that does not apply to it."""
        return {**values, **{name: self._placeholders[name] for name in self.inapplicable(values)}}

    def contains(self, values: Mapping[str, Any]) -> bool:
        """Whether one design could be proposed: in range, on its steps, within the constraints."""
        return self._fits(values, ())

    def admits(self, values: Mapping[str, Any]) -> bool:
        """As `contains`, for a design as someone wrote it down: 33.34 and 66.67 make 100."""
        return self._fits(values, self._continuous)

    def _fits(self, values: Mapping[str, Any], rounded: Collection[str]) -> bool:
        values = self.filled(values) if self.conditions else values
        return all(
            name in values and parameter.contains(values[name])
            for name, parameter in self.parameters.items()
        ) and all(rule.holds({**values, **self.constants}, rounded) for rule in self.constraints)

    def _check(self, constraint: Constraint) -> None:
        is_equality, weights = False, dict.fromkeys(constraint.names, 1.0)
        if isinstance(constraint, LinearConstraint):
            is_equality, weights = constraint.relation == "==", dict(constraint.weights)
        for name in constraint.names:
            parameter = self.parameters.get(name)
            if parameter is None and name not in self.constants:
                known = suggestion(name, [*self.names, *self.constants])
                raise ValueError(f"A constraint names {name!r}, which is not a parameter{known}.")
            if (isinstance(parameter, Choice) and not parameter.is_numeric) or (
                parameter is None and not is_number(self.constants[name])
            ):
                raise ValueError(f"A constraint names {name!r}, which is not an ordered number.")
            if name in self.conditions:
                raise ValueError(f"A constraint names {name!r}, which does not always apply.")
            if parameter is not None and parameter.log and is_equality:
                raise ValueError(f"An equality cannot name {name!r}, which is on a log scale.")
        if not any(w and name in self.parameters for name, w in weights.items()):
            raise ValueError("A constraint must name at least one parameter.")

    def _translated(self, constraint: Constraint) -> tuple[str, tuple]:
        """The keyword that takes `constraint`, and its entry there."""
        if isinstance(constraint, ArithmeticConstraint):
            return "nonlinear_inequality_constraints", (_ArithmeticSlack(constraint, self), True)
        sign = -1.0 if constraint.relation == "<=" else 1.0
        free = {n: sign * w for n, w in constraint.weights.items() if n in self.parameters}
        fixed = sum(w * self.constants[n] for n, w in constraint.weights.items() if n not in free)
        columns, weights = [self.names.index(name) for name in free], list(free.values())
        bound = sign * (constraint.bound - fixed)
        logs = [self.parameters[name].log for name in free]
        if any(logs):
            return "nonlinear_inequality_constraints", (_Slack(columns, weights, logs, bound), True)
        kind = "equality" if constraint.relation == "==" else "inequality"
        return f"{kind}_constraints", (columns, weights, bound)


@dataclass(frozen=True)
class _RoundToSteps:
    """Puts the columns of a tensor (`... x d`) whose levels are not listed on their steps."""

    ranges: Mapping[int, Range]

    def __call__(self, X: Any) -> Any:
        X = X.clone()
        for column, own in self.ranges.items():
            values = 10 ** X[..., column] if own.log else X[..., column]
            position = ((values - own.low) / own.spacing).round().clamp(0, float(own.steps))
            values = own.low + own.spacing * position
            X[..., column] = values.log10() if own.log else values
        return X


@dataclass(frozen=True)
class _Slack:
    """By how much a tensor of designs (`... x d`) meets a constraint with logarithmic columns."""

    columns: Sequence[int]
    weights: Sequence[float]
    logs: Sequence[bool]
    bound: float

    def __call__(self, X: Any) -> Any:
        terms = zip(self.columns, self.weights, self.logs, strict=True)
        total = sum(w * (10 ** X[..., j] if log else X[..., j]) for j, w, log in terms)
        return (total - self.bound) / (abs(self.bound) or 1.0)


@dataclass(frozen=True)
class _ArithmeticSlack:
    """By how much a tensor of designs (`... x d`) meets an arithmetic constraint."""

    constraint: ArithmeticConstraint
    space: NamedSpace

    def __call__(self, X: Any) -> Any:
        values, used = dict(self.space.constants), self.constraint.names
        for j, (name, parameter) in enumerate(self.space.parameters.items()):
            if name in used:
                values[name] = 10 ** X[..., j] if parameter.log else X[..., j]
        return self.constraint.slack(values, X)
