"""Constraints as text, such as "water + 2 * salt <= 100". The text is never executed."""

import math
import re
from collections.abc import Collection

from botorch_qhsri._problem.arithmetic import FUNCTIONS, ArithmeticConstraint, Step
from botorch_qhsri._problem.named import Constraint, LinearConstraint
from botorch_qhsri._problem.parameters import suggestion

_NUMBER = r"(?:\d++(?:\.\d*+)?|\.\d++)(?:[eE][+-]?\d++)?+"  # 1e-3 never names an e
_RELATIONS = {"<=": "<=", "\u2264": "<=", ">=": ">=", "\u2265": ">=", "==": "==", "=": "=="}
_MOST_SYMBOLS, _DEEPEST = 1000, 50  # in a constraint that is not a plain sum


def read_constraint(text: str, names: Collection[str]) -> Constraint:
    """The constraint on `names` that `text` states. A plain sum of multiples is linear."""
    name = _any_of(names)
    term = re.compile(
        rf"\s*+(?P<sign>[+-]?)\s*+(?:(?:(?P<factor>{_NUMBER})\s*+\*?\s*+)??(?P<name>{name})(?!\w)"
        rf"(?:\s*(?P<operator>[*/])\s*(?P<operand>{_NUMBER}))?|(?P<number>{_NUMBER}))\s*"
    )
    weights: dict[str, float] = {}
    position, bound, relation, starts_side = 0, 0.0, None, True
    while position < len(text) or starts_side:
        sign = next((sign for sign in _RELATIONS if text.startswith(sign, position)), None)
        if sign and relation is None and not starts_side:
            position, relation, starts_side = position + len(sign), _RELATIONS[sign], True
            continue
        match = term.match(text, position)
        if match is None or not (match["sign"] or starts_side):
            return _Arithmetic(text, names).read()
        weight = (-1.0 if match["sign"] == "-" else 1.0) * (1 if relation is None else -1)
        if match["number"]:
            bound -= weight * float(match["number"])
        else:
            operand = float(match["operand"] or 1)
            if match["operator"] == "/" and not operand:
                raise ValueError(f"{text!r} divides by 0")
            weight *= float(match["factor"] or 1)
            weight = weight / operand if match["operator"] == "/" else weight * operand
            weights[match["name"]] = weights.get(match["name"], 0.0) + weight
        position, starts_side = match.end(), False
    if relation is None:
        raise ValueError(f"{text!r} needs one of <=, >= and ==")
    return LinearConstraint(weights, relation, bound)


class _Arithmetic:
    """Reads an inequality by recursive descent, with Python's precedence."""

    def __init__(self, text: str, names: Collection[str]) -> None:
        self._text, self._names, self._position, self._count = text, names, 0, 0
        self._name = rf"(?:{_any_of(names)})(?!\w)"

    def read(self) -> ArithmeticConstraint:
        left = self._sum(0)
        relation = self._take(_any_of(_RELATIONS))
        right = self._sum(0) if relation else []
        if self._text[self._position :].strip():
            raise self._unreadable()
        if relation is None:
            raise ValueError(f"{self._text!r} needs one of <=, >= and ==")
        if _RELATIONS[relation] == "==":
            raise ValueError(
                f'{self._text!r} is an equality, which must be a sum of multiples such as "a + 2 * '
                'b == 10". Use <= or >=, or compute one of the parameters from the others'
            )
        return ArithmeticConstraint(*[left, right][:: 1 if _RELATIONS[relation] == "<=" else -1])

    def _take(self, pattern: str) -> str | None:
        match = re.compile(rf"\s*+({pattern})").match(self._text, self._position)
        if match is None:
            return None
        self._position, self._count = match.end(), self._count + 1
        if self._count > _MOST_SYMBOLS:
            raise ValueError(f"it has more than {_MOST_SYMBOLS:,} names, numbers and signs")
        return match[1]

    def _sum(self, depth: int) -> list[Step]:
        steps = self._product(depth)
        while sign := self._take("[+-]"):
            steps += [*self._product(depth), ("operator", sign)]
        return steps

    def _product(self, depth: int) -> list[Step]:
        steps = self._power(depth)
        while sign := self._take("[*/]"):
            operand = self._power(depth)
            if sign == "/" and operand == [("number", 0)]:
                raise ValueError(f"{self._text!r} divides by 0")
            steps += [*operand, ("operator", sign)]
        return steps

    def _power(self, depth: int) -> list[Step]:
        if depth > _DEEPEST:
            raise ValueError(f"it is nested more than {_DEEPEST} deep")
        if sign := self._take("[+-]"):
            return [("number", 0.0), *self._power(depth + 1), ("operator", sign)]
        steps = self._operand(depth)
        if self._take(r"\*\*|\^"):
            steps += [*self._power(depth + 1), ("operator", "^")]
        return steps

    def _operand(self, depth: int) -> list[Step]:
        function = self._take(rf"(?:{_any_of(FUNCTIONS)})(?=\s*+\()")
        if function is None and (name := self._take(self._name)):
            return [("name", name)]
        if self._take(r"\("):
            steps = self._sum(depth + 1)
            if not self._take(r"\)"):
                raise self._unreadable()
            return [*steps, ("function", function)] if function else steps
        if (number := self._take(_NUMBER)) is None:
            raise self._unreadable()
        if not math.isfinite(float(number)):
            raise ValueError(f"its numbers must be finite, got {number}")
        return [("number", float(number))]

    def _unreadable(self) -> ValueError:
        rest, names = self._text[self._position :].lstrip(), self._names
        if (word := re.match(r"[^\W\d]\w*", rest)) and word[0] not in names:
            return ValueError(f"{word[0]!r} is not a parameter{suggestion(word[0], names)}")
        return ValueError(
            f"{self._text!r} cannot be read from {rest!r} on. Write arithmetic of parameters with "
            'one of <=, >= and ==, such as "a + 2 * b <= 10"'
        )


def _any_of(words: Collection[str]) -> str:
    return "|".join(map(re.escape, sorted(words, key=len, reverse=True)))
