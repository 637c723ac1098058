"""Checked access to the tables of a study. Each error names its place."""

from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from botorch_qhsri._problem.parameters import is_number, plain, suggestion

_KINDS = {bool: "true or false", int: "a whole number", float: "a number", str: "text in quotes"}


@contextmanager
def at(place: str) -> Iterator[None]:
    """Put `place` before the message of any ValueError."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{place}: {str(error).rstrip('.')}.") from None


def table(value: Any, keys: Collection[str] | None = None) -> Mapping[str, Any]:
    """`value`, if it is a table that has no other keys than `keys`."""
    if not isinstance(value, Mapping):
        raise ValueError(f"expected a table, got {value!r}")
    for key in value:
        if not isinstance(key, str) or not key.strip():
            raise ValueError(f"a name must be text, got {key!r}")
        if keys is not None and key not in keys:
            raise ValueError(f"there is no key {key!r}{suggestion(key, keys)}")
    return value


def entry(entries: Mapping[str, Any], key: str, kind: type, default: Any = None) -> Any:
    """The value of `key`, which must be a bool, int, float or str, as `kind` says."""
    value = plain(entries.get(key))
    if value is None:
        return default
    if not (is_number(value) if kind is float else type(value) is kind):
        raise ValueError(f"{key} must be {_KINDS[kind]}, got {value!r}")
    return value


def one_of(key: str, value: Any, options: Mapping[str, Any]) -> Any:
    """What `options` has for the word `value`, in any letter case."""
    if not isinstance(value, str) or value.strip().lower() not in options:
        raise ValueError(f"{key} cannot be {value!r}{suggestion(value, options)}")
    return options[value.strip().lower()]
