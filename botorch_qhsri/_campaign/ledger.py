"""A campaign's state: which evaluations are pending, and how the others ended.

The state changes only through events, the same ones that the journal stores, so replaying
a journal rebuilds it exactly. An event costs time in proportion to its own size.
"""

import signal
import threading
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from botorch_qhsri._campaign.journal import Contents, JournalWriter, Record
from botorch_qhsri._loop.state import Design, Snapshot

Outcome = list[float] | str  # the outputs, or why there are none

_LATEST_TIME = 1e11  # the year 5138
_SAME_DESIGN = 1e-5  # of each range: what a round trip through text or float32 may change


class Ledger:
    """Finished evaluations in order, and pending designs with their counts."""

    def __init__(self, bounds: np.ndarray, num_outputs: int) -> None:
        self.journal: JournalWriter | None = None
        self.pending: Counter[Design] = Counter()
        self.runs: Counter[Design] = Counter()  # pending or finished, unless excused
        self.asked = self.finished = self.failures = self.revision = 0
        self._d, self._m = bounds.shape[1], num_outputs
        self._lower = bounds[0]
        self._range = np.where(bounds[1] > bounds[0], bounds[1] - bounds[0], 1.0)
        self._search: tuple[KDTree, list[Design]] | None = None
        self._rows = np.empty(
            64,
            dtype=[
                ("x", float, (self._d,)),
                ("y", float, (self._m,)),
                ("time", float),
                ("error", object),
                ("failed", bool),
                ("excused", bool),
            ],
        )

    @property
    def rows(self) -> np.ndarray:
        """A record array of the finished evaluations. A failed one has NaN for `y`."""
        return self._rows[: self.finished]

    @property
    def position(self) -> tuple[int, int]:
        """Evaluations asked for and finished so far."""
        return self.asked, self.finished

    def pending_designs(self) -> np.ndarray:
        """`p x d`, one row for each pending evaluation."""
        return np.array(list(self.pending.elements()), dtype=float).reshape(-1, self._d)

    def snapshot(self) -> Snapshot:
        """A copy that later events leave alone."""
        rows = self.rows
        return Snapshot(
            X=rows["x"][~rows["failed"]],
            Y=rows["y"][~rows["failed"]],
            failed=rows["x"][rows["failed"] & ~rows["excused"]],
            pending=self.pending_designs(),
            revision=self.revision,
            position=self.position,
        )

    def identify(self, X: np.ndarray) -> list[Design]:
        """The rows of `X`, each replaced by the pending design that it is a rounding of."""
        designs = [tuple(row) for row in X.tolist()]
        unknown = [i for i, design in enumerate(designs) if design not in self.runs]
        if not unknown or not self.pending:
            return designs
        if self._search is None:
            waiting = list(self.pending)
            self._search = KDTree((np.array(waiting) - self._lower) / self._range), waiting
        tree, waiting = self._search
        unit = (X[unknown] - self._lower) / self._range
        _, nearest = tree.query(unit, p=np.inf, distance_upper_bound=_SAME_DESIGN)
        for i, j in zip(unknown, nearest.tolist(), strict=True):
            if j < len(waiting) and waiting[j] in self.pending:
                designs[i] = waiting[j]
        return designs

    def ask(self, designs: Sequence[Design]) -> None:
        """Make `designs` pending."""
        self._commit("ask", X=designs)

    def tell(self, designs: Sequence[Design], outcomes: Sequence[Outcome]) -> None:
        """Finish evaluations, pending or not."""
        self._commit("tell", X=designs, Y=outcomes)

    def abandon(self, designs: Sequence[Design]) -> None:
        """Forget pending evaluations."""
        self._commit("abandon", X=designs)

    def excuse(self, rows: Sequence[int]) -> None:
        """Note that these failures say nothing about their designs."""
        self._commit("excuse", rows=rows)

    def reorder(self, order: Sequence[int]) -> None:
        """Permute the last `len(order)` finished evaluations."""
        self._commit("reorder", order=order)

    def replay(self, contents: Contents) -> None:
        """Apply a journal's events."""
        for line, event in contents.records[1:]:
            try:
                self._check(event)
            except (ValueError, TypeError, OverflowError) as error:
                raise contents.damage(line, str(error)) from error
            self._apply(event)

    def _commit(self, kind: str, **fields: Sequence) -> None:
        if not all(fields.values()):
            return
        event = {"event": kind, "time": round(time.time(), 3), **fields}
        with uninterrupted():
            if self.journal is not None:
                self.journal.append(event)
            self._apply(event)

    def _apply(self, event: Record) -> None:
        kind = event["event"]
        designs = [tuple(row) for row in event.get("X", ())]
        if kind == "ask":
            self.pending.update(designs)
            self.runs.update(designs)
            self.asked += len(designs)
            self._search = None
            return
        self.revision += 1
        if kind == "tell":
            self._finish(designs, event["Y"], event["time"])
        elif kind == "abandon":
            for design in designs:
                if _discount(self.pending, design):
                    _discount(self.runs, design)
        elif kind == "excuse":
            for row in event["rows"]:
                if not self._rows["excused"][row]:
                    self._rows["excused"][row] = True
                    _discount(self.runs, tuple(self._rows["x"][row].tolist()))
        else:
            last = self.rows[-len(event["order"]) :]
            last[:] = last[list(event["order"])]

    def _finish(self, designs: list[Design], outcomes: Sequence[Outcome], when: float) -> None:
        needed = self.finished + len(designs)
        if needed > len(self._rows):
            self._rows = np.concatenate([self.rows, np.empty(needed, dtype=self._rows.dtype)])
        missing = [np.nan] * self._m
        self._rows[self.finished : needed] = [
            (x, missing, when, y, True, False)
            if isinstance(y, str)
            else (x, y, when, None, False, False)
            for x, y in zip(designs, outcomes, strict=True)
        ]
        self.runs.update([design for design in designs if not _discount(self.pending, design)])
        self.failures += sum(isinstance(y, str) for y in outcomes)
        self.finished = needed

    def _check(self, event: Record) -> None:
        """Raise unless `event` is one that `_commit` could have written in this state."""
        kind = event.get("event")
        if kind not in _FIELDS:
            raise ValueError(f"the event {kind!r} is unknown")
        if event.keys() != {"event", "time", *_FIELDS[kind]}:
            raise ValueError(f"the event {kind!r} cannot have the fields {sorted(event)}")
        if not all(isinstance(event[name], list) and event[name] for name in _FIELDS[kind]):
            raise ValueError(f"{' and '.join(_FIELDS[kind])} must be lists with entries")
        _check_numbers("time", [[event["time"]]], 1)
        if not 0 <= event["time"] < _LATEST_TIME:
            raise ValueError(f"time is {event['time']}, which is not in seconds since 1970")
        _check_numbers("X", event.get("X", ()), self._d)
        if kind == "tell":
            _check_numbers("Y", [y for y in event["Y"] if not isinstance(y, str)], self._m)
            if len(event["X"]) != len(event["Y"]):
                raise ValueError("X and Y differ in length")
        elif kind == "excuse":
            failed = self.rows["failed"]
            if not all(
                type(i) is int and 0 <= i < len(failed) and failed[i] for i in event["rows"]
            ):
                raise ValueError("rows must be the positions of failed evaluations")
        elif kind == "reorder":
            order = event["order"]
            whole = all(type(i) is int for i in order) and len(order) <= self.finished
            if not whole or sorted(order) != list(range(len(order))):
                raise ValueError("order must be a permutation of the last evaluations")


_FIELDS = {
    "ask": ("X",),
    "tell": ("X", "Y"),
    "abandon": ("X",),
    "excuse": ("rows",),
    "reorder": ("order",),
}


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold Ctrl-C back, so that it cannot fall between a write and its bookkeeping."""
    handler = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(handler):
        yield
        return
    held: list[Any] = []
    signal.signal(signal.SIGINT, lambda *arguments: held.append(arguments))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if held:
            handler(*held[0])


def _discount(counts: Counter[Design], design: Design) -> bool:
    """Take one off the count of `design`, if it has any."""
    if design not in counts:
        return False
    counts[design] -= 1
    if not counts[design]:
        del counts[design]
    return True


def _check_numbers(name: str, rows: Sequence[Any], width: int) -> None:
    for row in rows:
        if not isinstance(row, list) or len(row) != width:
            raise ValueError(f"each row of {name} must hold {width} numbers")
        for value in row:
            if type(value) not in (int, float) or not abs(float(value)) < np.inf:
                raise ValueError(f"{name} holds {value!r}, which is not a finite number")
