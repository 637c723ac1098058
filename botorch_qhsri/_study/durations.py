"""Lengths of time, as studies and command lines state them."""

import numbers
import re
import sys
from typing import Any

_UNIT_SECONDS = {"": 1, "s": 1, "m": 60, "h": 3600, "d": 86400}


def seconds(value: Any) -> float:
    """A number of seconds, or a time such as "90s", "20m", "12h" or "2d"."""
    total = value
    if isinstance(value, str) and (match := re.fullmatch(r"(\d++\.?\d*|\.\d+) ?([smhd]?)", value)):
        total = float(match[1]) * _UNIT_SECONDS[match[2]]
    is_number = isinstance(total, numbers.Real) and not isinstance(total, bool)
    if not (is_number and 0 <= total <= sys.float_info.max):
        raise ValueError(f"{value!r} is not a time such as 90s, 20m, 12h or 2d")
    return float(total)
