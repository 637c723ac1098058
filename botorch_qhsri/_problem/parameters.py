"""One parameter's values, and the numbers that stand for them in a design.

A number keeps its meaning when a range is widened: it is the value itself, its base-10
logarithm, or the position of a label. Nothing here imports torch.
"""

import difflib
import math
import numbers
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from typing import Any

import numpy as np

Value = str | int | float | bool | None

MAX_LISTED = 10_000  # levels of a range that are listed; more are reached by rounding
_LARGEST_INTEGER = 2**53  # float64 holds every whole number up to this
_LARGEST_LOG_INTEGER = 10**12  # and its logarithm tells neighbours apart up to this
_LOG_DIGITS = 12  # significant digits that survive a logarithm and its inverse
_ON_A_STEP = 1e-6  # of a step


@dataclass(frozen=True)
class Range:
    """Numbers from `low` to `high`, both included.

    Attributes:
        log: search evenly in the logarithm.
        integer: the values are ints.
        step: the values are `low`, `low + step` and so on.
    """

    low: float
    high: float
    log: bool = False
    integer: bool = False
    step: float | None = None

    def __post_init__(self) -> None:
        for name in ("low", "high") if self.step is None else ("low", "high", "step"):
            value = getattr(self, name)
            if not is_number(value):
                raise ValueError(f"{name} must be a finite number, got {value!r}")
            if self.integer and value != int(value):
                raise ValueError(f"{name} must be a whole number, got {value!r}")
            object.__setattr__(self, name, int(value) if self.integer else float(value))
        if self.low > self.high:
            raise ValueError(f"low={self.low!r} is above high={self.high!r}")
        if self.log and self.low <= 0:
            raise ValueError(f"a log scale needs low above 0, got low={self.low!r}")
        if self.step is not None and self.step <= 0:
            raise ValueError(f"step must be above 0, got step={self.step!r}")
        if self.step is not None and not math.isfinite(_width(self.low, self.high) / self.step):
            raise ValueError(f"step={self.step!r} is too fine to count. Leave it out")
        largest = largest_integer(self.log)
        if self.integer and max(-self.low, self.high) > largest:
            raise ValueError(f"whole numbers go up to {largest:,}, got {self.low} to {self.high}")

    @property
    def spacing(self) -> float | None:
        """The distance between neighbouring values, or None if they are continuous."""
        return self.step or (1 if self.integer else None)

    @cached_property
    def steps(self) -> int:
        """How many steps lead from `low` to the last value."""
        assert self.spacing is not None
        return math.floor((self.high - self.low) / self.spacing + _ON_A_STEP)

    @cached_property
    def bounds(self) -> tuple[float, float]:
        """The ends of the design's column."""
        low, high = _scaled(self._nearest(np.array([self.low, self.high], float)), self.log)
        _width(float(low), float(high))  # not sooner: a journal may hold such a range
        return float(low), float(high)

    def levels(self) -> list[float] | None:
        """Every code, if there are few. Levels are drawn equally often, so a log scale has none."""
        if self.spacing is None or self.log or self.steps >= MAX_LISTED:
            return None
        return self._nearest(self.low + self.spacing * np.arange(self.steps + 1.0)).tolist()

    def contains(self, value: Any) -> bool:
        """Whether `value` could be proposed."""
        if not is_number(value) or not self.low <= value <= self.high:
            return False
        position = (value - self.low) / self.spacing if self.spacing else 0
        return abs(position - round(position)) <= _ON_A_STEP

    def refusal(self, value: Any) -> str | None:
        """Why `value` has no code, if so. A value outside the range has one."""
        if not is_number(value):
            return f"{value!r} is not a finite number"
        if self.log and value <= 0:
            return f"{value!r} is not above 0, as a log scale needs"
        return f"{value!r} is not a whole number" if self.integer and value % 1 else None

    def encode(self, values: Sequence[Any]) -> np.ndarray:
        """The codes of values that `refusal` lets pass."""
        return _scaled(np.array(values, dtype=float), self.log)

    def decode(self, codes: np.ndarray, snap: bool = True) -> list[Any]:
        """The values of `codes`; with `snap`, the nearest that could be proposed."""
        values = codes
        if self.log:
            values = 10.0**codes
            if not self.integer:
                values = np.array([float(f"{v:.{_LOG_DIGITS}g}") for v in values.tolist()])
                for end in (self.low, self.high):
                    values[codes == np.log10(end)] = end
        nearest = self._nearest(values)
        slack = _ON_A_STEP * (self.spacing or 0) + 1e-11 * np.abs(nearest) * self.log
        values = np.where(snap | (np.abs(nearest - values) <= slack), nearest, values)
        return [round(v) for v in values.tolist()] if self.integer else values.tolist()

    def _nearest(self, values: np.ndarray) -> np.ndarray:
        if self.spacing is not None:
            position = np.rint((values - self.low) / self.spacing).clip(0, float(self.steps))
            values = self.low + self.spacing * position
            places = max(decimals(self.low), decimals(self.spacing))
            if places:  # three steps of 0.1 are 0.3
                values = np.array([round(v, places) + 0.0 for v in values.tolist()])
        return values.clip(self.low, self.high)


@dataclass(frozen=True)
class Choice:
    """One of a list of strings, numbers, flags or None.

    Attributes:
        ordered: neighbours are alike. Ordered numbers lie at their values, and anything else
            at its position in the list.
        log: ordered numbers lie at their logarithms.
    """

    values: Sequence[Value]
    ordered: bool = False
    log: bool = False

    def __post_init__(self) -> None:
        if isinstance(self.values, str) or not isinstance(self.values, Iterable):
            raise ValueError(f"choices must be a list, got {self.values!r}")
        object.__setattr__(self, "values", tuple(map(plain, self.values)))
        if not self.values:
            raise ValueError("choices is empty")
        seen = set()
        for value in self.values:
            if not isinstance(value, Value):
                raise ValueError(f"a choice is text, a number or a flag, got {value!r}")
            if _key(value) in seen:
                raise ValueError(f"choices has {value!r} twice")
            seen.add(_key(value))
        if self.log and not (self.is_numeric and np.min(np.array(self.values)) > 0):
            raise ValueError(f"a log scale needs ordered numbers above 0, got {list(self.values)}")

    @cached_property
    def is_numeric(self) -> bool:
        """Whether the choices lie at their own values."""
        return self.ordered and all(map(is_number, self.values))

    @cached_property
    def _codes(self) -> dict[Any, float]:
        places = np.array(self.values if self.is_numeric else range(len(self.values)), float)
        return dict(zip(map(_key, self.values), _scaled(places, self.log).tolist(), strict=True))

    @property
    def bounds(self) -> tuple[float, float]:
        """The ends of the design's column."""
        low, high = min(self._codes.values()), max(self._codes.values())
        _width(low, high)
        return low, high

    def levels(self) -> list[float]:
        """Every code, in the order of `values`."""
        return list(self._codes.values())

    def contains(self, value: Any) -> bool:
        """Whether `value` is one of the choices. True is not 1."""
        return isinstance(plain(value), Value) and _key(value) in self._codes

    def refusal(self, value: Any) -> str | None:
        """Why `value` has no code, if so."""
        if self.contains(value):
            return None
        return f"{value!r} is not one of the choices{suggestion(value, self.values)}"

    def encode(self, values: Sequence[Any]) -> np.ndarray:
        """The codes of values that `refusal` lets pass."""
        return np.array([self._codes[_key(value)] for value in values], dtype=float)

    def decode(self, codes: np.ndarray, snap: bool = True) -> list[Any]:
        """The choices nearest to `codes`."""
        levels = np.array(self.levels())
        order = levels.argsort()
        nearest = np.searchsorted((levels[order][1:] + levels[order][:-1]) / 2, codes)
        return [self.values[i] for i in order[nearest].tolist()]


Parameter = Range | Choice


def largest_integer(log: bool) -> int:
    """The size up to which a design's column tells whole numbers apart."""
    return _LARGEST_LOG_INTEGER if log else _LARGEST_INTEGER


def is_number(value: Any) -> bool:
    """Whether `value` is a finite real number, and not a flag."""
    if type(value) is float:
        return math.isfinite(value)
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    return real and abs(plain(value)) < 2**1024


def plain(value: Any) -> Any:
    """A NumPy scalar as Python's own."""
    return value.item() if isinstance(value, np.generic) else value


def is_rounding(told: float, exact: float) -> bool:
    """Could `told` be `exact`, written with fewer digits?"""
    if not math.isfinite(told):
        return False
    digits, _, exponent = repr(float(told)).partition("e")
    whole, _, decimals = digits.partition(".")
    zeros = len(whole) - len(whole.rstrip("0")) if told else 0
    unit = 10.0 ** (int(exponent or 0) + (-len(decimals.rstrip("0")) or zeros))
    # Zeros before the point may stand for dropped digits, but 100 is no rounding of 60.
    limit = unit / 2 if unit <= 1 else min(unit / 2, max(0.5, 0.05 * abs(exact)))
    return abs(told - exact) <= limit * (1 + 1e-9) + 1e-14 * abs(exact)


def decimals(value: float) -> int:
    """How many digits `value` has after its point."""
    return max(-int(Decimal(repr(plain(value))).normalize().as_tuple().exponent), 0)


def spelled(value: Any) -> str:
    """A parameter's value as text, with all its digits."""
    return str(value).lower() if isinstance(value, bool) else str(value)


def suggestion(word: Any, known: Iterable[Any]) -> str:
    """The end of a message: the nearest valid spelling, or else what there is."""
    options = {str(option).casefold(): option for option in known}
    if close := difflib.get_close_matches(str(word).casefold(), options, n=1):
        return f" (did you mean {options[close[0]]!r}?)"
    listed = ", ".join(map(repr, list(options.values())[:20]))
    return f" ({listed}{', ...' * (len(options) > 20)})"


def _key(value: Any) -> tuple[bool, Any]:
    """Equal for equal choices: 1 and 1.0, or two NaNs, but not 1 and True."""
    value = plain(value)
    return (True, "nan") if value != value else (isinstance(value, bool), value)


def _width(low: float, high: float) -> float:
    if not math.isfinite(width := float(high) - float(low)):
        raise ValueError(
            f"{low!r} and {high!r} are too far apart to compute with. Give the range in which the "
            "answer may lie"
        )
    return width


def _scaled(values: np.ndarray, log: bool) -> np.ndarray:
    return np.log10(values) if log else values
