"""Parameters that apply only to some choices of others. Nothing here imports torch.

Where one does not apply, its column holds one fixed code, so that equal designs are equal rows.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from botorch_qhsri._problem.parameters import Choice, Parameter, suggestion

Conditions = Mapping[str, Mapping[str, Choice]]  # by parameter: what each of some others must be


def check_conditions(conditions: Conditions, parameters: Mapping[str, Parameter]) -> None:
    """Raise unless each condition names choices of a parameter that stands before its own."""
    names = list(parameters)
    for name, condition in conditions.items():
        earlier = [n for n in names[: names.index(name)] if isinstance(parameters[n], Choice)]
        for other, wanted in condition.items():
            if other not in earlier:
                raise ValueError(
                    f"when names {other!r}, which is not an earlier parameter with choices"
                    + (suggestion(other, earlier) if earlier else "")
                )
            for value in wanted.values:
                if reason := parameters[other].refusal(value):
                    raise ValueError(f"when: {reason}")


def inapplicable(conditions: Conditions, values: Mapping[str, Any]) -> list[str]:
    """The parameters that do not apply to a design with these `values`."""
    names: list[str] = []
    for name, condition in conditions.items():
        if not all(
            n not in names and own.contains(values.get(n, ())) for n, own in condition.items()
        ):
            names.append(name)
    return names


def placeholder(parameter: Parameter) -> Any:
    """The value whose code stands in the column of a parameter that does not apply."""
    low, high = parameter.bounds
    return parameter.decode(np.array([low / 2 + high / 2]))[0]


@dataclass(frozen=True)
class WithPlaceholders:
    """Puts the placeholders into a tensor of designs (`... x d`), after a function `first`."""

    conditions: Conditions
    parameters: Mapping[str, Parameter]
    first: Callable[[Any], Any] | None

    def __call__(self, X: Any) -> Any:
        X = X.clone() if self.first is None else self.first(X)
        column, applies = {name: j for j, name in enumerate(self.parameters)}, dict[str, Any]()
        for name, condition in self.conditions.items():
            mask: Any = True
            for other, wanted in condition.items():
                parent: Any = self.parameters[other]
                is_wanted = X.new_tensor(list(map(wanted.contains, parent.values))).bool()
                nearest = (X[..., column[other], None] - X.new_tensor(parent.levels())).abs()
                mask = is_wanted[nearest.argmin(-1)] & applies.get(other, True) & mask
            applies[name], own = mask, self.parameters[name]
            X[..., column[name]] = X[..., column[name]].where(
                mask, own.encode([placeholder(own)])[0]
            )
        return X
