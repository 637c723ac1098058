"""Linear constraints as text, such as "water + 2 * salt <= 100". The text is never executed."""

import re
from collections.abc import Collection

from botorch_qhsri._problem.named import LinearConstraint
from botorch_qhsri._problem.parameters import suggestion

_NUMBER = r"(?:\d++(?:\.\d*+)?|\.\d++)(?:[eE][+-]?\d++)?+"  # 1e-3 never names an e
_RELATIONS = {"<=": "<=", "\u2264": "<=", ">=": ">=", "\u2265": ">=", "==": "==", "=": "=="}


def read_constraint(text: str, names: Collection[str]) -> LinearConstraint:
    """The constraint that `text` states: sums of numbers and multiples of `names`, compared."""
    name = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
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
            raise _unreadable(text, position, names)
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


def _unreadable(text: str, position: int, names: Collection[str]) -> ValueError:
    word = re.match(rf"[\s+*-]*(?:{_NUMBER}[\s*]*)?([^\W\d]\w*)", text[position:])
    if word and word[1] not in names:
        return ValueError(f"{word[1]!r} is not a parameter{suggestion(word[1], names)}")
    return ValueError(
        f"{text!r} cannot be read from {text[position:]!r} on. Write a sum of multiples of "
        'parameters with one of <=, >= and ==, such as "a + 2 * b <= 10"'
    )
