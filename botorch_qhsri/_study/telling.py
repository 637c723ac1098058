"""Storing a sheet's results: each once, and all of them or none."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from botorch_qhsri._campaign.ledger import Design, Ledger, Outcome
from botorch_qhsri._problem.named import NamedSpace
from botorch_qhsri._problem.parameters import spelled
from botorch_qhsri._problem.stated.problem import MISFIT, NamedProblem
from botorch_qhsri._study.extras import as_cell
from botorch_qhsri._study.lookup import Lookup, design_keys, outcome_key
from botorch_qhsri._study.rows import Row, is_same
from botorch_qhsri._study.sheets.sheet import Sheet
from botorch_qhsri._study.verdicts import modelled, numbers_in, verdict, without_numbers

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
        ignored: the columns that the study has no name for. They are kept with the results.
        notes: what else the user should know of how the rows were read.
        partial: of the `empty` rows, those that have some of their outcomes, which are kept.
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
    partial: int = 0

    def __str__(self) -> str:
        def listed(**counts: int) -> str:
            return ", ".join(f"{n:,} {text.replace('_', ' ')}" for text, n in counts.items() if n)

        among = listed(
            failed=self.failed,
            from_outside=self.outside,
            with_other_values_than_asked_for=self.moved,
        )
        rest = listed(
            replaced=self.replaced,
            already_stored=self.repeated,
            kept_with_outcomes_to_come=self.partial,
            without_a_result=self.empty - self.partial,
        )
        text = f"Stored {self.stored:,} result{'s' * (self.stored != 1)}"
        text += f"{among and f' ({among})'}{rest and f'; {rest}'}. {self.pending:,} pending."
        text += f" Other columns: {', '.join(self.ignored)}." if self.ignored else ""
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
    named = _one_for_each_id([row for row in rows if row.id is not None], sheet, problem)
    unnamed = [row for row in rows if row.id is None]
    taken = {row.id for row in rows}
    if unnamed and not as_new:
        _match_stored(unnamed, taken, sheet, problem, ledger, replace)
    _match_pending(unnamed, taken, problem.space, ledger)
    listed = sorted([*named, *unnamed], key=lambda row: row.index)
    for row in listed:
        _reduce_to_news(row, sheet, problem, ledger, replace)
    told = [row for row in listed if row.outcome is not None or row.extras]
    over = [row for row in told if row.outcome is not None]
    new = [row for row in over if row.id not in ledger.places]
    unfinished = [row for row in listed if row.outcome is None and row.id not in ledger.places]
    ledger.tell(*([getattr(row, f) for row in told] for f in ("design", "outcome", "id", "extras")))
    return Receipt(
        stored=len(new),
        failed=sum(isinstance(row.outcome, str) for row in new),
        outside=sum(row.id is None for row in new),
        moved=sum(row.moved for row in new),
        replaced=len(over) - len(new),
        repeated=len(rows) - len(over) - len(unfinished),
        empty=len(sheet.rows) - len(rows) + len(unfinished),
        pending=len(ledger.waiting),
        ignored=tuple(name for name in sheet.others if name not in (problem.own("time"), MISFIT)),
        notes=tuple(sheet.notes),
        partial=len(unfinished),
    )


def _one_for_each_id(rows: Sequence[Row], sheet: Sheet, problem: NamedProblem) -> list[Row]:
    """The first row of each id, with what later ones add to it."""
    first: dict[int | None, Row] = {}
    for row in rows:
        if (earlier := first.setdefault(row.id, row)) is row:
            continue
        if row.outcome is None or earlier.outcome is None:
            found = _contradiction(row.numbers, earlier.numbers)
            row.reason = row.reason or earlier.reason
            _complete(row, earlier.numbers, problem)
        else:
            found = _difference(row, earlier.design, earlier.outcome, problem)
        if found:
            reason = f"id {row.id} is also in row {sheet.rows[earlier.index]}, with {found[1]}"
            raise sheet.error(row.index, found[0], reason)
        if earlier.outcome is None or _adds_numbers(row.outcome, earlier.outcome):
            earlier.outcome, earlier.numbers, earlier.reason = row.outcome, row.numbers, row.reason
        earlier.extras |= row.extras
    return list(first.values())


def _reduce_to_news(
    row: Row, sheet: Sheet, problem: NamedProblem, ledger: Ledger, replace: bool
) -> None:
    """Join `row` to what is stored of its evaluation, and leave in it only what that changes."""
    kept, found = ledger.extras.get(row.id or 0, {}), None
    measured = {name: value for name, value in kept.items() if name in problem.known}
    if row.id in ledger.waiting and measured:
        found = _contradiction(row.numbers, measured)
        _complete(row, measured, problem)
    elif row.id is not None and row.id in ledger.places:
        design, outcome = ledger.result_of(row.id)
        if row.outcome is None:
            row.reason = without_numbers(outcome) if isinstance(outcome, str) else None
            _complete(row, _numbers_of(outcome, problem), problem)
        found = _difference(row, design, outcome, problem)
        if not found and not _adds_numbers(row.outcome, outcome):
            row.design, row.outcome, row.numbers = design, None, {}
    if found and not replace:
        reason = f"id {row.id} is already stored, with {found[1]}. {_REPLACE}"
        raise sheet.error(row.index, found[0], reason)
    if isinstance(row.outcome, list) or found:
        row.extras |= dict.fromkeys(measured)
    row.extras |= modelled(row.numbers, row.outcome, problem)
    row.extras = {name: v for name, v in row.extras.items() if not _is_kept(v, kept.get(name))}


def _complete(row: Row, numbers: dict[str, float], problem: NamedProblem) -> None:
    row.numbers = numbers | row.numbers
    row.outcome = verdict(row.numbers, row.reason, problem)


def _numbers_of(outcome: Outcome, problem: NamedProblem) -> dict[str, float]:
    if isinstance(outcome, str):
        return numbers_in(outcome)
    return dict(zip(problem.columns, outcome, strict=True))


def _contradiction(told: dict[str, float], known: dict[str, float]) -> tuple[str, str] | None:
    """An output in which two parts of one result differ, and its `known` value."""
    differing = (name for name in known if name in told and not is_same(told[name], known[name]))
    return next(((name, repr(known[name])) for name in differing), None)


def _is_kept(told: Any, kept: Any) -> bool:
    """Whether an extra is the stored one, perhaps after a round trip through a sheet."""
    return is_same(told, kept) or (kept is not None and told == spelled(as_cell(kept)))


def _adds_numbers(told: Outcome | None, known: Outcome) -> bool:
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
        for name, ours, theirs in zip(problem.columns, row.outcome or (), outcome, strict=True):
            if not is_same(ours, theirs):
                return name, repr(theirs)
    if row.design != design:
        told, stored = problem.space.decode([row.design, design], snap=False)
        for name in problem.space.names:
            if not is_same(told.get(name), stored.get(name)):
                return name, repr(stored.get(name))
    return None


def _match_stored(
    rows: Sequence[Row],
    taken: set[int | None],
    sheet: Sheet,
    problem: NamedProblem,
    ledger: Ledger,
    replace: bool,
) -> None:
    """Give rows without ids those of stored evaluations that have the same values and results.

    Without noise, a new result for a stored design is a correction, and gets that one's id.
    """
    stored, used, fresh = Lookup.of(ledger, problem.space).stored, set(taken), []
    copies: dict[Any, Iterator[int]] = {}
    for row, key in zip(rows, design_keys([r.design for r in rows], problem.space), strict=True):
        if row.outcome is None:
            ids = (id for ids in stored.get(key, {}).values() for id in ids if id not in used)
            row.id = next((id for id in ids if _is_part(row, ledger, id, problem)), None)
            used.add(row.id)
            continue
        result = outcome_key(row.outcome)
        listed = copies.setdefault((key, result), reversed(stored.get(key, {}).get(result, {})))
        if (copy := next((id for id in listed if id not in used), None)) is None:
            fresh.append((row, key))
        else:
            used.add(copy)
            row.id, (row.design, row.outcome) = copy, ledger.result_of(copy)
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


def _is_part(row: Row, ledger: Ledger, id: int, problem: NamedProblem) -> bool:
    numbers = _numbers_of(ledger.result_of(id)[1], problem)
    return row.numbers.keys() <= numbers.keys() and not _contradiction(row.numbers, numbers)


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
