"""Long rows of outputs, as a journal holds them."""

import base64
import binascii
import zlib
from typing import Any

import numpy as np

_MOST_LISTED = 32


def packed(outcome: Any) -> Any:
    """An entry of a tell event's `Y`. Only a long list of numbers changes."""
    if not isinstance(outcome, list) or len(outcome) <= _MOST_LISTED:
        return outcome
    data = zlib.compress(np.array(outcome, "<f8").tobytes(), 1)
    return {"packed": base64.b64encode(data).decode()}


def unpacked(entry: Any, m: int) -> Any:
    """What `packed` gave `entry` for, with an array in place of a long list of `m` numbers."""
    if not isinstance(entry, dict):
        return entry
    try:
        data = zlib.decompressobj().decompress(base64.b64decode(entry["packed"]), 8 * m + 1)
    except (KeyError, binascii.Error, zlib.error) as error:
        raise ValueError(f"a packed row of Y cannot be read ({error!r})") from error
    if len(data) != 8 * m or not np.isfinite(row := np.frombuffer(data, "<f8")).all():
        raise ValueError(f"each packed row of Y must hold {m} finite numbers")
    return row
