"""Storing a sheet's results: each once, and all of them or none."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from botorch_qhsri._campaign.ledger import Design, Ledger, Outcome
from botorch_qhsri._problem.named import NamedSpace
from botorch_qhsri._problem.stated.problem import NamedProblem
from botorch_qhsri._study.lookup import Lookup, design_keys, outcome_key
from botorch_qhsri._study.rows import Row, is_same
from botorch_qhsri._study.sheets.sheet import Sheet
from botorch_qhsri._study.verdicts import numbers_in

_REPLACE = "To correct it, use --replace (in Python, replace=True)"


@dataclass(frozen=True)
class Receipt:
    """What became of the rows that `Campaign.tell` was given.

    Attributes:
        stored: rows that are new.
        failed: of these, failures.
        outside: of these, rows that answer no pending evaluation.
        moved: of these, rows whose values differ from those asked for by more than rounding.
        replaced: rows that corrected a stored result.
        repeated: rows that were already stored.
        empty: rows that have no whole result yet.
        pending: evaluations that are pending now.
        ignored: the columns that mean nothing to the study.
        notes: what else the user should know of how the rows were read.
    """

    stored: int
    failed: int
    outside: int
    moved: int
    replaced: int
    repeated: int
    empty: int
    pending: int
    ignored: tuple[str, ...]
    notes: tuple[str, ...] = ()

    def __str__(self) -> str:
        def listed(**counts: int) -> str:
            return ", ".join(f"{n:,} {text.replace('_', ' ')}" for text, n in counts.items() if n)

        among = listed(
            failed=self.failed,
            from_outside=self.outside,
            with_other_values_than_asked_for=self.moved,
        )
        rest = listed(
            replaced=self.replaced, already_stored=self.repeated, without_a_result=self.empty
        )
        text = f"Stored {self.stored:,} result{'s' * (self.stored != 1)}"
        text += f"{among and f' ({among})'}{rest and f'; {rest}'}. {self.pending:,} pending."
        text += f" Ignored columns: {', '.join(self.ignored)}." if self.ignored else ""
        return "\n".join([text, *self.notes])


def store_rows(
    rows: Sequence[Row],
    sheet: Sheet,
    problem: NamedProblem,
    ledger: Ledger,
    replace: bool,
    as_new: bool,
) -> Receipt:
    """Tell the ledger those of `rows` that it lacks, in one event."""
    named = _with_ids([row for row in rows if row.id is not None], sheet, problem, ledger, replace)
    unnamed = [row for row in rows if row.id is None]
    taken = {row.id for row in rows}
    if unnamed and not as_new:
        unnamed = _not_yet_stored(unnamed, taken, sheet, problem, ledger, replace)
    _match_pending(unnamed, taken, problem.space, ledger)
    told = sorted([*named, *unnamed], key=lambda row: row.index)
    new = [row for row in told if row.id not in ledger.places]
    ledger.tell([r.design for r in told], [r.outcome for r in told], [r.id for r in told])
    return Receipt(
        stored=len(new),
        failed=sum(isinstance(row.outcome, str) for row in new),
        outside=sum(row.id is None for row in new),
        moved=sum(row.moved for row in new),
        replaced=len(told) - len(new),
        repeated=len(rows) - len(told),
        empty=len(sheet.rows) - len(rows),
        pending=len(ledger.waiting),
        ignored=tuple(name for name in sheet.others if name != problem.own("time")),
        notes=tuple(sheet.notes),
    )


def _with_ids(
    rows: Sequence[Row], sheet: Sheet, problem: NamedProblem, ledger: Ledger, replace: bool
) -> list[Row]:
    first: dict[int | None, Row] = {}
    told = []
    for row in rows:
        if (earlier := first.setdefault(row.id, row)) is not row:
            if found := _difference(row, earlier.design, earlier.outcome, problem):
                reason = f"id {row.id} is also in row {sheet.rows[earlier.index]}, with {found[1]}"
                raise sheet.error(row.index, found[0], reason)
            if _adds_numbers(row.outcome, earlier.outcome):
                earlier.outcome = row.outcome
        elif row.id is None or row.id not in ledger.places:
            told.append(row)
        elif found := _difference(row, *ledger.result_of(row.id), problem):
            if not replace:
                reason = f"id {row.id} is already stored, with {found[1]}. {_REPLACE}"
                raise sheet.error(row.index, found[0], reason)
            told.append(row)
        elif _adds_numbers(row.outcome, ledger.result_of(row.id)[1]):
            told.append(row)
    return told


def _adds_numbers(told: Outcome, known: Outcome) -> bool:
    """Whether a failure comes again, with a number that it lacked."""
    return (
        isinstance(told, str)
        and isinstance(known, str)
        and numbers_in(told).keys() > numbers_in(known).keys()
    )


def _difference(
    row: Row, design: Design, outcome: Outcome, problem: NamedProblem
) -> tuple[str, str] | None:
    """A column in which `row` differs from an evaluation, and what that has there."""
    if isinstance(outcome, str) != isinstance(row.outcome, str):
        return problem.columns[0], "a failure" if isinstance(outcome, str) else "a result"
    if isinstance(outcome, str):
        told_numbers = numbers_in(str(row.outcome))
        for name, number in numbers_in(outcome).items():
            if not is_same(told_numbers.get(name, number), number):
                return name, f"a failure at {number!r}"
    else:
        for name, ours, theirs in zip(problem.columns, row.outcome, outcome, strict=True):
            if not is_same(ours, theirs):
                return name, repr(theirs)
    if row.design != design:
        told, stored = problem.space.decode([row.design, design], snap=False)
        for name in problem.space.names:
            if not is_same(told[name], stored[name]):
                return name, repr(stored[name])
    return None


def _not_yet_stored(
    rows: Sequence[Row],
    taken: set[int | None],
    sheet: Sheet,
    problem: NamedProblem,
    ledger: Ledger,
    replace: bool,
) -> list[Row]:
    """Rows without ids, less one for each stored evaluation that has the same values and result.

    Without noise, a new result for a stored design is a correction, and gets that one's id.
    """
    stored, used, fresh = Lookup.of(ledger, problem.space).stored, set(taken), []
    copies: dict[Any, Iterator[int]] = {}
    for row, key in zip(rows, design_keys([r.design for r in rows], problem.space), strict=True):
        result = outcome_key(row.outcome)
        listed = copies.setdefault((key, result), reversed(stored.get(key, {}).get(result, {})))
        if (copy := next((id for id in listed if id not in used), None)) is None:
            fresh.append((row, key))
        else:
            used.add(copy)
    for row, key in fresh if not problem.noisy else ():
        others = (ids for result, ids in stored.get(key, {}).items() if isinstance(result, tuple))
        row.id = next((id for ids in others for id in reversed(ids) if id not in used), None)
        if row.id is None:
            continue
        used.add(row.id)
        if not replace and (found := _difference(row, *ledger.result_of(row.id), problem)):
            raise sheet.error(
                row.index,
                found[0],
                f"these values are already stored, as id {row.id} with {found[1]}. {_REPLACE}. "
                "If it is another run, use --as-new, or set noisy = true",
            )
    return [row for row, _ in fresh]


def _match_pending(
    rows: Sequence[Row], taken: set[int | None], space: NamedSpace, ledger: Ledger
) -> None:
    """Give a row that has exactly a pending evaluation's values that one's id."""
    rows = [row for row in rows if row.id is None]
    if not rows:
        return
    lookup, queues = Lookup.of(ledger, space), dict[Any, Iterator[int]]()
    for row, key in zip(rows, design_keys([row.design for row in rows], space), strict=True):
        queue = queues.setdefault(key, lookup.pending(key, ledger))
        row.id = next((id for id in queue if id not in taken), None)
        if row.id is not None:
            row.design = ledger.waiting[row.id]
