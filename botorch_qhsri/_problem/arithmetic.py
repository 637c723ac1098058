"""A constraint that is any arithmetic of parameters. Nothing here imports torch."""

import operator
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from botorch_qhsri._problem.parameters import decimals

ROUNDING = 1e-10  # of the size of a constraint's terms
COARSEST = 0.01  # of that size: digits that leave more open than this are no excuse
FUNCTIONS = ("abs", "sqrt", "exp", "log", "log10", "sin", "cos")

Step = tuple[str, Any]  # ("number", 2.0), ("name", "a"), ("function", "exp") or ("operator", "*")
_OPERATORS = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}
_OPERATORS |= {"^": operator.pow}


@dataclass(frozen=True)
class ArithmeticConstraint:
    """`lesser <= greater`, each a list of steps in postfix order. Where one is NaN, it fails."""

    lesser: Sequence[Step]
    greater: Sequence[Step]

    @property
    def names(self) -> list[str]:
        """The parameters and constants that it involves."""
        steps = (*self.lesser, *self.greater)
        return list(dict.fromkeys(name for kind, name in steps if kind == "name"))

    def holds(self, values: Mapping[str, Any], rounded: Collection[str] = ()) -> bool:
        """As `LinearConstraint.holds`."""
        with np.errstate(all="ignore"):
            lesser, greater = self._sides(values)
            size = np.nan_to_num(max(abs(lesser), abs(greater)), posinf=0)
            loose, reach = [name for name in self.names if name in rounded], 0.0
            if places := max((decimals(values[name]) for name in loose), default=0):
                for name in loose:
                    low, high = self._sides({**values, name: values[name] + 10.0**-places / 2})
                    reach += np.nan_to_num(abs(high - low - (greater - lesser)))
            return bool(greater - lesser >= -ROUNDING * size - min(reach, COARSEST * size))

    def slack(self, values: Mapping[str, Any], like: Any) -> Any:
        """By how much tensors of `values` meet it, relative to a side that is a plain number."""
        sides = self.lesser, self.greater
        lesser, greater = (
            _computed(side, values, like.new_tensor, operator.methodcaller) for side in sides
        )
        sizes = [abs(side[0][1]) for side in sides if len(side) == 1 and side[0][0] == "number"]
        return (greater - lesser) / (max(sizes, default=0) or 1.0)

    def _sides(self, values: Mapping[str, Any]) -> list[Any]:
        return [
            _computed(side, values, np.float64, lambda name: getattr(np, name))
            for side in (self.lesser, self.greater)
        ]


def _computed(
    steps: Sequence[Step], values: Mapping[str, Any], number: Callable, function: Callable
) -> Any:
    stack: list[Any] = []
    for kind, what in steps:
        if kind == "operator":
            right = stack.pop()
            stack.append(_OPERATORS[what](stack.pop(), right))
        elif kind == "function":
            stack.append(function(what)(stack.pop()))
        else:
            value = values[what] if kind == "name" else what
            stack.append(value if hasattr(value, "detach") else number(float(value)))
    return stack.pop()
