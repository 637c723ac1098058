"""Lengths of time, as studies and command lines state them."""

import math
import numbers
import re
from typing import Any

_UNIT_SECONDS = {"": 1, "s": 1, "m": 60, "h": 3600, "d": 86400}


def seconds(value: Any) -> float:
    """A number of seconds, or a time such as "90s", "20m", "12h" or "2d"."""
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if is_number and 0 <= float(value) < math.inf:
        return float(value)
    match = re.fullmatch(r"(\d+\.?\d*|\.\d+) ?([smhd]?)", value) if isinstance(value, str) else None
    if match is None:
        raise ValueError(f"{value!r} is not a time such as 90s, 20m, 12h or 2d")
    return float(match[1]) * _UNIT_SECONDS[match[2]]
