"""What a journal's events may hold. A line without a checksum has only these checks."""

import math
from collections.abc import Sequence
from typing import Any, Protocol

from botorch_qhsri._campaign.journal import Record
from botorch_qhsri._campaign.packing import unpacked

_LATEST_TIME = 1e11  # the year 5138
_FIELDS = {  # those that an event must have, and those that it may have
    "ask": ({"X"}, {"ids", "seeds", "extras", "queued"}),
    "tell": ({"X", "Y"}, {"ids", "extras"}),
    "queue": ({"designs"}, set()),
    "abandon": ({"X"}, {"ids"}),
    "excuse": ({"rows"}, set()),
    "reorder": ({"order"}, set()),
    "restate": (set(), {"problem", "study", "X", "outputs"}),
}


class State(Protocol):
    """The part of a ledger that says which events may follow."""

    shape: tuple[int, int]
    waiting: dict[int, Any]
    queued: list[Record]
    finished: int
    next_id: int

    @property
    def rows(self) -> Any: ...

    def knows(self, id: int) -> bool: ...


def statement_in(record: Record) -> Record:
    """The part of a header, or of a restate event, that states the problem."""
    return {key: record[key] for key in ("problem", "study") if key in record}


def shape_of(statement: Record) -> tuple[int, int]:
    """The numbers of variables and of outputs."""
    try:
        ((kind, stated),) = statement.items()
        if kind == "problem":
            return len(stated["bounds"][0]), len(range(stated["num_outputs"]))
        limits = [rule for _, rule in stated["constraints"] if not isinstance(rule, str)]
        series = [own["values"] for _, own in stated.get("observed", ())]
        compared = sum(len(values) if isinstance(values, list) else 1 for values in series)
        return len(stated["parameters"]), max(compared + len(stated["objectives"]), 1) + len(limits)
    except (LookupError, TypeError, ValueError) as error:
        raise ValueError(f"its problem is missing or incomplete ({error!r})") from error


def check_event(event: Record, ledger: State) -> None:
    """Raise unless `event` is one that `ledger` could have written in its present state."""
    kind = event.get("event")
    if kind not in _FIELDS:
        raise ValueError(f"the event {kind!r} is unknown")
    needed, optional = _FIELDS[kind]
    if event.keys() - optional != {"event", "time", *needed}:
        raise ValueError(f"the event {kind!r} cannot have the fields {sorted(event)}")
    for name in event.keys() - {"event", "time", "problem", "study", "queued"}:
        if not isinstance(event[name], list) or not event[name]:
            raise ValueError(f"{name} must be a list with entries")
        if name in ("Y", "ids", "seeds", "extras") and len(event[name]) != len(event["X"]):
            raise ValueError(f"X and {name} differ in length")
        if name in ("extras", "designs"):
            if not all(isinstance(each, dict) for each in event[name]):
                raise ValueError(f"{name} must hold objects")
        elif name not in ("X", "Y") and not all(type(i) is int and i >= 0 for i in event[name]):
            raise ValueError(f"{name} must hold whole numbers")
    _check_numbers("time", [[event["time"]]], 1)
    if not 0 <= event["time"] < _LATEST_TIME:
        raise ValueError(f"time is {event['time']}, which is not in seconds since 1970")
    d, m = ledger.shape
    _check_numbers("X", event.get("X", ()), d)
    for y in event.get("Y", ()):
        if isinstance(y, dict):
            unpacked(y, m)
        elif not isinstance(y, str) and (y is not None or "ids" not in event):
            _check_numbers("Y", [y], m)
    queued = event.get("queued", 0)
    if type(queued) is not int or not 0 <= queued <= len(ledger.queued):
        raise ValueError(f"queued must count up to {len(ledger.queued)} designs of the queue")
    _check_ids(kind, event.get("ids", []), ledger)
    if kind == "excuse":
        failed = ledger.rows["failed"]
        if not all(i < len(failed) and failed[i] for i in event["rows"]):
            raise ValueError("rows must be the positions of failed evaluations")
    elif kind == "reorder":
        order = event["order"]
        if len(order) > ledger.finished or sorted(order) != list(range(len(order))):
            raise ValueError("order must be a permutation of the last evaluations")
    elif kind == "restate":
        shape, count = shape_of(statement_in(event)), ledger.finished + len(ledger.waiting)
        outputs = event.get("outputs", range(m))
        fits = shape == (d, len(outputs)) and max(outputs) < m
        if (count and not fits) or ("X" in event and len(event["X"]) != count):
            raise ValueError("its problem, X and outputs do not fit the evaluations so far")


def _check_ids(kind: str, ids: list[int], ledger: State) -> None:
    new = ids if kind == "ask" else [id for id in ids if not ledger.knows(id)]
    if len(set(ids)) < len(ids) or new != list(range(ledger.next_id, ledger.next_id + len(new))):
        raise ValueError(f"ids must differ, and new ones must count on from {ledger.next_id}")
    if kind == "abandon" and not all(id in ledger.waiting for id in ids):
        raise ValueError("ids must be those of pending evaluations")


def _check_numbers(name: str, rows: Sequence[Any], width: int) -> None:
    for row in rows:
        if not isinstance(row, list) or len(row) != width:
            raise ValueError(f"each row of {name} must hold {width} numbers")
        for value in row:
            if type(value) not in (int, float) or not math.isfinite(value):
                raise ValueError(f"{name} holds {value!r}, which is not a finite number")
