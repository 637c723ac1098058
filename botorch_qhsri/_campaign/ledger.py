"""A campaign's state: which evaluations are pending, and how the others ended.

The state changes only through events, the same ones that the journal stores, so replaying
a journal rebuilds it exactly. An event costs time in proportion to its own size.
"""

import itertools
import signal
import threading
import time
from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Self

import numpy as np

from botorch_qhsri._bulk import in_bulk
from botorch_qhsri._campaign.events import check_event, shape_of, statement_in
from botorch_qhsri._campaign.journal import Contents, JournalWriter, Record
from botorch_qhsri._campaign.measurements import with_measurements
from botorch_qhsri._campaign.packing import packed, unpacked
from botorch_qhsri._loop.state import Design, Snapshot

Outcome = list[float] | str  # the outputs, or why there are none
DEFAULT_Q = 100  # evaluations in a batch, where nothing else tells


class Ledger:
    """Finished evaluations in order, and pending ones. Each has an id, counted from 1.

    Attributes:
        statement: the problem, as a journal's header holds it.
        shape: the numbers of variables and of outputs.
        seed: the campaign's, from which new evaluations get theirs.
        waiting: the design of each pending id, in the order asked.
        places: the position in `rows` of each finished id.
        told: the id of every result so far, corrections included. It only grows.
        seeds: the recorded seed of each id that has one.
        extras: whatever else a study was told of an id, by name. While its result is not whole,
            that includes the outcomes that were measured.
        extra_names: every name that they have had, in order of appearance.
        queued: a study's designs that are to be asked for next, by name and with their extras.
        announce: if set, it gets new ids, their designs and how many are from the queue before
            they are pending, and gives their extras. If it raises, they never are pending.
    """

    def __init__(self, statement: Record, seed: int) -> None:
        self.statement, self.shape, self.seed = statement, shape_of(statement), seed
        self.journal: JournalWriter | None = None
        self.waiting: dict[int, Design] = {}
        self.places: dict[int, int] = {}
        self.told: list[int] = []
        self.seeds: dict[int, int] = {}
        self.extras: dict[int, Record] = {}
        self.extra_names: dict[str, None] = {}
        self.queued: list[Record] = []
        self.announce: Callable[[Sequence[int], Sequence[Design], int], list[Record]] | None = None
        self.runs: Counter[Design] = Counter()  # pending or finished, unless excused
        self.asked = self.finished = self.failures = self.revision = self.largest_ask = 0
        self.next_id = 1
        self._first_batch = 0  # the last id that was asked for before any result
        self._queues: dict[Design, deque[int]] = {}  # ids by design; some may be over
        self._rows = _empty_rows(0, *self.shape)

    @classmethod
    def starting_from(cls, header: Record) -> Self:
        """An empty ledger for a journal's header."""
        if type(header.get("seed")) is not int or header["seed"] < 0:
            raise ValueError("the header lacks a seed")
        return cls(statement_in(header), header["seed"])

    @classmethod
    def replayed(cls, contents: Contents) -> Self:
        """The state that a whole journal describes."""
        line, header = contents.records[0]
        try:
            ledger = cls.starting_from(header)
        except ValueError as error:
            raise contents.damage(line, str(error)) from error
        ledger.replay(contents)
        return ledger

    @property
    def rows(self) -> np.ndarray:
        """A record array of the finished evaluations. A failed one has NaN for `y`."""
        return self._rows[: self.finished]

    @property
    def position(self) -> tuple[int, int]:
        """Evaluations asked for and finished so far."""
        return self.asked, self.finished

    def knows(self, id: int) -> bool:
        """Whether this evaluation is pending or finished."""
        return id in self.waiting or id in self.places

    def design_of(self, id: int) -> Design:
        """What a pending evaluation was asked at, or a finished one was told at."""
        return self.waiting[id] if id in self.waiting else self.result_of(id)[0]

    def result_of(self, id: int) -> tuple[Design, Outcome]:
        """The design and the outcome of a finished evaluation."""
        row = self._rows[self.places[id]]
        return tuple(row["x"].tolist()), row["error"] if row["failed"] else row["y"].tolist()

    def seed_to_run(self, id: int) -> int:
        """The seed of a pending evaluation. Those from a version 1 journal have none recorded."""
        return self.seeds[id] if id in self.seeds else _seeds(self.seed, [id])[0]

    def pending_designs(self) -> np.ndarray:
        """`p x d`, one row for each pending evaluation."""
        return np.array(list(self.waiting.values()), dtype=float).reshape(-1, self.shape[0])

    def pending_ids(self, designs: Sequence[Design]) -> list[int | None]:
        """For each design its oldest pending evaluation that no earlier one has taken, or None."""
        supplies: dict[Design, Iterator[int]] = {}
        for design in designs:
            if design not in supplies:
                supplies[design] = filter(self.waiting.__contains__, self._queues.get(design, ()))
        return [next(supplies[design], None) for design in designs]

    def snapshot(self) -> Snapshot:
        """A copy that later events leave alone."""
        rows = self.rows
        state = Snapshot(
            X=rows["x"][~rows["failed"]],
            Y=rows["y"][~rows["failed"]],
            failed=rows["x"][rows["failed"] & ~rows["excused"]],
            pending=self.pending_designs(),
            stragglers=sum(id <= self._first_batch for id in self.waiting),
            revision=self.revision,
            position=self.position,
        )
        return with_measurements(state, self)

    def ask(self, designs: Sequence[Design], queued: int = 0) -> list[int]:
        """Make `designs` pending, and return their ids. The first `queued` leave the queue."""
        ids = list(range(self.next_id, self.next_id + len(designs)))
        extras = [] if self.announce is None else self.announce(ids, designs, queued)
        more = ({"extras": extras} if any(extras) else {}) | ({"queued": queued} if queued else {})
        if ids:
            self._commit("ask", X=designs, ids=ids, seeds=_seeds(self.seed, ids), **more)
        return ids

    def tell(
        self,
        designs: Sequence[Design],
        outcomes: Sequence[Outcome | None],
        ids: Sequence[int | None] | None = None,
        extras: Sequence[Record] = (),
    ) -> None:
        """Finish evaluations. A finished id is corrected, and None is a new evaluation.

        Without `ids`, each design finishes its oldest pending evaluation, if it has one.
        An outcome of None leaves an evaluation as it is, or a new one pending. `extras` are added
        to those that it has, and a value of None removes one.
        """
        ids = self._numbered(self.pending_ids(designs) if ids is None else ids)
        more = {"extras": extras} if any(extras) else {}
        self._commit("tell", X=designs, Y=list(map(packed, outcomes)), ids=ids, **more)

    def queue(self, designs: Sequence[Record]) -> None:
        """Add to `queued`."""
        self._commit("queue", designs=designs)

    def abandon(self, ids: Sequence[int]) -> None:
        """Forget pending evaluations."""
        self._commit("abandon", X=[self.waiting[id] for id in ids], ids=ids)

    def excuse(self, rows: Sequence[int]) -> None:
        """Note that these failures say nothing about their designs."""
        self._commit("excuse", rows=rows)

    def reorder(self, order: Sequence[int]) -> None:
        """Permute the last `len(order)` finished evaluations."""
        self._commit("reorder", order=order)

    def restate(
        self, statement: Record, X: list | None = None, outputs: list[int] | None = None
    ) -> None:
        """Change the problem.

        Args:
            X: the designs in its terms, finished and then pending, if they differ.
            outputs: for each of its outputs, the position that it had, if they differ.
        """
        changes = {"X": X, "outputs": outputs}
        self._commit("restate", **statement, **{k: v for k, v in changes.items() if v})

    @in_bulk()
    def replay(self, contents: Contents) -> None:
        """Apply a journal's events."""
        for line, event in contents.events:
            try:
                check_event(event, self)
            except (ValueError, TypeError, OverflowError) as error:
                raise contents.damage(line, str(error)) from error
            self._apply(event)

    def _numbered(self, ids: Sequence[int | None]) -> list[int]:
        fresh = itertools.count(self.next_id)
        return [next(fresh) if id is None else id for id in ids]

    def _commit(self, kind: str, **fields: Any) -> None:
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
        if kind == "queue":
            self.queued += event["designs"]
            return
        if kind == "ask":
            ids = range(self.next_id, self.next_id + len(designs))
            self._wait_for(ids, designs)
            self.seeds.update(zip(ids, event.get("seeds", ()), strict=False))
            self._add_extras(ids, event.get("extras", ()))
            del self.queued[: event.get("queued", 0)]
            self.asked, self.next_id = self.asked + len(ids), ids.stop
            self.largest_ask = max(self.largest_ask, len(ids))
            if not self.finished:
                self._first_batch = ids.stop - 1
            return
        self.revision += 1
        if kind == "tell":
            told = event.get("ids") or self._numbered(self.pending_ids(designs))
            self._add_extras(told, event.get("extras", ()))
            outcomes = [unpacked(y, self.shape[1]) for y in event["Y"]]
            is_over = [y is not None for y in outcomes]
            for id, design, over in zip(told, designs, is_over, strict=True):
                if not over and id not in self.places and self.waiting.get(id) != design:
                    if id in self.waiting:
                        _discount(self.runs, self._release(id))
                    self._wait_for([id], [design])
            parts: Any = (list(itertools.compress(v, is_over)) for v in (told, designs, outcomes))
            self._finish(event["time"], *parts)
            self.next_id = max(self.next_id, max(told) + 1)
        elif kind == "abandon":
            for id in filter(None, event.get("ids") or self.pending_ids(designs)):
                _discount(self.runs, self._release(id))
        elif kind == "excuse":
            for row in event["rows"]:
                if not self._rows["excused"][row]:
                    self._rows["excused"][row] = True
                    _discount(self.runs, tuple(self._rows["x"][row].tolist()))
        elif kind == "reorder":
            last = self.rows[-len(event["order"]) :]
            last[:] = last[list(event["order"])]
            self.places.update(zip(last["id"].tolist(), itertools.count(self.finished - len(last))))
        else:
            self._restate(statement_in(event), designs, event.get("outputs"))

    def _add_extras(self, ids: Sequence[int], extras: Sequence[Record]) -> None:
        for id, added in zip(ids, extras, strict=False):
            if added:
                merged = self.extras.get(id, {}) | added
                self.extras[id] = {name: v for name, v in merged.items() if v is not None}
                self.extra_names.update(dict.fromkeys(added))

    def _wait_for(self, ids: Sequence[int], designs: Sequence[Design]) -> None:
        for id, design in zip(ids, designs, strict=True):
            self.waiting[id] = design
            self._queues.setdefault(design, deque()).append(id)
        self.runs.update(designs)

    def _release(self, id: int) -> Design:
        """End the wait for `id`, and return the design that was asked for."""
        design = self.waiting.pop(id)
        queue = self._queues[design]
        while queue and queue[0] not in self.waiting:
            queue.popleft()
        if not queue:
            del self._queues[design]
        return design

    def _finish(
        self, when: float, ids: list[int], designs: list[Design], outcomes: Sequence[Outcome]
    ) -> None:
        if not ids:
            return
        if (needed := self.finished + len(ids)) > len(self._rows):
            self._rows = np.concatenate([self.rows, _empty_rows(needed, *self.shape)])
        for id, design in zip(ids, designs, strict=True):
            if id in self.places:
                old = self._rows[self.places[id]]
                self.failures -= bool(old["failed"])
                if not old["excused"]:
                    _discount(self.runs, tuple(old["x"].tolist()))
            else:
                self.places[id], self.finished = self.finished, self.finished + 1
            # A design that comes back changed keeps its run too, or it would be asked for again.
            if id not in self.waiting or self._release(id) != design:
                self.runs[design] += 1
        missing = [np.nan] * self.shape[1]
        self._rows[[self.places[id] for id in ids]] = [
            (id, x, missing, when, y, True, False)
            if isinstance(y, str)
            else (id, x, y, when, None, False, False)
            for id, x, y in zip(ids, designs, outcomes, strict=True)
        ]
        self.told += ids
        self.failures += sum(isinstance(y, str) for y in outcomes)

    def _restate(self, statement: Record, designs: list[Design], outputs: list[int] | None) -> None:
        self.statement, self.shape = statement, shape_of(statement)
        old, self._rows = self.rows, _empty_rows(self.finished, *self.shape)
        for name in old.dtype.names or () if self.finished else ():
            self._rows[name] = old[name][:, outputs] if name == "y" and outputs else old[name]
        if designs:
            self._rows["x"] = np.reshape(designs[: self.finished], (-1, self.shape[0]))
            self.runs = Counter(itertools.compress(designs, ~self._rows["excused"]))
            ids, self.waiting, self._queues = list(self.waiting), {}, {}
            self._wait_for(ids, designs[self.finished :])


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold Ctrl-C and SIGTERM back, so that none falls between a write and its bookkeeping."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    numbers = [getattr(signal, name, signal.SIGINT) for name in ("SIGINT", "SIGTERM", "SIGHUP")]
    handlers = {n: handler for n in numbers if callable(handler := signal.getsignal(n))}
    held: list[Any] = []
    for number in handlers:
        signal.signal(number, lambda *arguments: held.append(arguments))
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        if held:
            handlers[held[0][0]](*held[0])


def _empty_rows(count: int, d: int, m: int) -> np.ndarray:
    fields: list[Any] = [("id", np.int64), ("x", float, (d,)), ("y", float, (m,)), ("time", float)]
    return np.zeros(count, [*fields, ("error", object), ("failed", bool), ("excused", bool)])


def _seeds(campaign_seed: int, ids: Sequence[int]) -> list[int]:
    """Seeds below 2**31, which every language takes. Each step is one-to-one, so none repeats."""
    values = np.array(ids, dtype=np.uint64)
    for key in np.random.SeedSequence(campaign_seed).generate_state(3).tolist():
        values = (values + key) * 0x2C1B3C6D % 2**31
        values ^= values >> 15
    return values.tolist()


def _discount(counts: Counter[Design], design: Design) -> None:
    """Take one off the count of `design`, if it has any."""
    if counts[design] > 1:
        counts[design] -= 1
    else:
        counts.pop(design, None)
