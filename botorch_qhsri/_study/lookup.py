"""Finding evaluations by their values, for rows that come without an id."""

from collections.abc import Hashable, Iterator, Sequence
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from botorch_qhsri._campaign.ledger import Ledger, Outcome
from botorch_qhsri._problem.named import NamedSpace, Range
from botorch_qhsri._study.verdicts import numbers_in

_SAME_DESIGN = 1e-9  # of each range
_LOOKUPS: "WeakKeyDictionary[Ledger, Lookup]" = WeakKeyDictionary()


class Lookup:
    """An index of one ledger. Keeping up costs what has happened since it was last used.

    Attributes:
        stored: finished ids, oldest first, by `design_keys` and then by `outcome_key`.
    """

    def __init__(self, statement: Any) -> None:
        self.stored: dict[Hashable, dict[Hashable, dict[int, None]]] = {}
        self._waiting: dict[Hashable, dict[int, None]] = {}
        self._homes: dict[int, dict[int, None]] = {}  # where each id is listed
        self._statement, self._told, self._next_id = statement, 0, 1

    @classmethod
    def of(cls, ledger: Ledger, space: NamedSpace) -> "Lookup":
        """The index of `ledger` as it stands."""
        lookup = _LOOKUPS.pop(ledger, None)  # one that is interrupted is not kept
        if lookup is None or lookup._statement is not ledger.statement:
            lookup = cls(ledger.statement)
        lookup._follow(ledger, space)
        _LOOKUPS[ledger] = lookup
        return lookup

    def pending(self, key: Hashable, ledger: Ledger) -> Iterator[int]:
        """The pending ids of a design, oldest first."""
        return filter(ledger.waiting.__contains__, self._waiting.get(key, ()))

    def _follow(self, ledger: Ledger, space: NamedSpace) -> None:
        asked = [id for id in range(self._next_id, ledger.next_id) if id in ledger.waiting]
        keys = design_keys([ledger.waiting[id] for id in asked], space)
        for id, key in zip(asked, keys, strict=True):
            self._list(id, self._waiting.setdefault(key, {}))
        told = ledger.told[self._told :]
        rows = ledger.rows[[ledger.places[id] for id in told]]
        results = zip(rows["y"].tolist(), rows["error"].tolist(), strict=True)
        outcomes = [y if error is None else error for y, error in results]
        for id, key, outcome in zip(told, design_keys(rows["x"], space), outcomes, strict=True):
            self._list(id, self.stored.setdefault(key, {}).setdefault(outcome_key(outcome), {}))
        self._told, self._next_id = len(ledger.told), ledger.next_id

    def _list(self, id: int, home: dict[int, None]) -> None:
        self._homes.get(id, {}).pop(id, None)
        home[id], self._homes[id] = None, home


def design_keys(designs: Sequence[Sequence[float]] | np.ndarray, space: NamedSpace) -> list[tuple]:
    """Equal for designs that differ only in digits that a spreadsheet drops."""
    X = np.array(designs, dtype=float).reshape(-1, len(space.names))
    columns = []
    for codes, parameter in zip(X.T, space.parameters.values(), strict=True):
        codes = parameter.encode(parameter.decode(codes, snap=False))
        if isinstance(parameter, Range) and not parameter.integer:
            low, high = parameter.bounds
            codes = np.rint((codes - low) / (_SAME_DESIGN * (high - low or 1)))
        columns.append(codes.tolist())
    return list(zip(*columns, strict=True))


def outcome_key(outcome: Outcome) -> tuple[str, ...] | frozenset[str]:
    """Equal for results that differ only in such digits. A failure's is a set: of its numbers."""
    if isinstance(outcome, str):
        return frozenset(f"{name}={v + 0.0:.10g}" for name, v in numbers_in(outcome).items())
    return tuple(f"{value + 0.0:.10g}" for value in outcome)
