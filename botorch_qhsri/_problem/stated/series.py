"""A series of a study's `[observed]`."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from botorch_qhsri._problem.misfit import MAX_OUTPUTS
from botorch_qhsri._problem.parameters import is_number, plain
from botorch_qhsri._problem.stated.entries import entry, table

SERIES_KEYS = ("values", "length", "sd", "relative_sd")


@dataclass(frozen=True)
class Series:
    """Observed values, with None for each gap, and their errors.

    Attributes:
        is_single: whether a run gives a number for it, and not a list.
    """

    values: tuple[float | None, ...]
    sd: float = 0.0
    relative_sd: float = 0.0
    is_single: bool = False

    @classmethod
    def read(cls, given: Any) -> "Series":
        """From its table in a study."""
        if not isinstance(given, Mapping):
            raise ValueError("expected a table such as { values = [0, 3, 9], sd = 2 }")
        if (values := table(given, SERIES_KEYS).get("values")) is None:
            raise ValueError("values, or a file and a column, are missing")
        values = values.tolist() if hasattr(values, "tolist") else values
        is_single = not isinstance(values, list | tuple)
        numbers = [_value(i, plain(v)) for i, v in enumerate([values] if is_single else values)]
        length = entry(given, "length", int, len(numbers))
        if not max(len(numbers), 1) <= length <= (1 if is_single else MAX_OUTPUTS):
            raise ValueError(
                f"it has {len(numbers):,} values and a length of {length:,}. The length must "
                f"cover them, and a list holds from 1 to {MAX_OUTPUTS:,}"
            )
        errors = {key: entry(given, key, float, 0.0) for key in ("sd", "relative_sd")}
        for key, error in errors.items():
            if key in given and error <= 0:
                raise ValueError(f"{key} must be above 0, got {error!r}")
        if errors["relative_sd"] and not errors["sd"] and 0 in numbers:
            raise ValueError(f"value {numbers.index(0)} is 0, so relative_sd needs an sd beside it")
        return cls((*numbers, *[None] * (length - len(numbers))), **errors, is_single=is_single)

    def columns(self, name: str) -> list[str]:
        """The name of each of its outputs."""
        return [name] if self.is_single else [f"{name}[{i}]" for i in range(len(self.values))]

    def errors(self) -> list[float | None] | None:
        """The deviation of each value, if one is stated."""
        if not self.sd and not self.relative_sd:
            return None
        return [v if v is None else math.hypot(self.sd, self.relative_sd * v) for v in self.values]

    def describe(self) -> dict[str, Any]:
        """The table from which `read` gives it again."""
        errors = {"sd": self.sd, "relative_sd": self.relative_sd}
        values = self.values[0] if self.is_single else list(self.values)
        return {"values": values, **{key: error for key, error in errors.items() if error}}


def _value(position: int, value: Any) -> float | None:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return None
    if not is_number(value):
        raise ValueError(f"value {position} must be a number, or nan for a gap, got {value!r}")
    return float(value)
