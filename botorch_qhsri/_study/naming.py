"""What new evaluations are known by: the other columns of queued rows, and of a pool's."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from botorch_qhsri._campaign.ledger import Design, Ledger
from botorch_qhsri._problem.named import NamedSpace


def queued_designs(space: NamedSpace, ledger: Ledger) -> list[Design]:
    """The designs of the queue, in order."""
    return [tuple(x) for x in space.encode(ledger.queued).tolist()] if ledger.queued else []


def new_extras(
    designs: Sequence[Design],
    queued: int,
    space: NamedSpace,
    ledger: Ledger,
    pool: Mapping[Design, Sequence[dict[str, Any]]],
) -> list[dict[str, Any]]:
    """The extras of `designs`, of which the first `queued` come from the queue.

    Rows of a pool that have equal parameters take turns, unless a queued row names one of them.
    """
    extras, taken = [], Counter[Design]()
    for i, design in enumerate(designs):
        row = ledger.queued[i] if i < queued else {}
        own = {name: value for name, value in row.items() if name not in space.parameters}
        twins = [
            twin
            for twin in pool.get(design, ())
            if all(twin.get(name, value) == value for name, value in own.items())
        ]
        turn = ledger.runs[design] + taken[design]
        extras.append((twins[turn % len(twins)] if twins else {}) | own)
        taken[design] += 1
    return extras
