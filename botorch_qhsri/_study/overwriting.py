"""Writing a table over an earlier file. Nothing that a user has put there is deleted.

A file that is still needed is refused. Of one that holds anything the journal lacks, a copy stays.
"""

import itertools
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from botorch_qhsri._campaign.ledger import Ledger
from botorch_qhsri._problem.parameters import spelled
from botorch_qhsri._problem.stated.problem import NamedProblem
from botorch_qhsri._study.extras import extra_names
from botorch_qhsri._study.report.export import Table, ask_header, named_table
from botorch_qhsri._study.rows import is_same
from botorch_qhsri._study.sheets.cells import read_number, trimmed
from botorch_qhsri._study.sheets.reading import read_sheet
from botorch_qhsri._study.sheets.sheet import Names, Sheet, written_forms
from botorch_qhsri._study.sheets.writing import check_writable, is_edited_workbook, write_whole


def check_ask_sheet(path: Path, problem: NamedProblem, ledger: Ledger, q: int) -> Sheet | None:
    """Raise unless `path` is free, or is an earlier sheet whose evaluations are all over."""
    sheet = _earlier(
        path, ask_header(problem), extra_names(problem, ledger), q, "is not just our sheet"
    )
    if sheet is not None:
        ids = list(map(_id, sheet.columns["id"]))
        if not all(0 < id < ledger.next_id for id in ids):
            raise ValueError(
                f"{path} has rows that the journal did not ask for, so it is kept. Name another."
            )
        if waiting := sum(id in ledger.waiting for id in ids):
            raise ValueError(
                f"{path} has {waiting:,} pending evaluations, so it is kept. Tell it, or name "
                "another file."
            )
    return sheet


def clear_for_ask(path: Path, problem: NamedProblem, ledger: Ledger, q: int) -> Path | None:
    """As `check_ask_sheet`, and give the copy of what must not be lost, if one was made."""
    sheet = check_ask_sheet(path, problem, ledger, q)
    return None if sheet is None else _copy_if_needed(path, sheet, named_table(problem, ledger))


def clear_for_export(path: Path, table: Table, ledger: Ledger) -> Path | None:
    """As `clear_for_ask`, where `path` may be an earlier export that nobody has filled in."""
    header, rows = table
    if "id" not in header and path.suffix.lower() != ".xlsx" and path.is_file():
        with path.open(encoding="utf-8-sig", errors="replace") as file:
            first = file.readline(100_000).strip().replace('"', "")
        if re.fullmatch(r"status,time(,x\d+)+(,y\d+)+,error", first):  # of any size of problem
            header = first.split(",")
    end = header.index("failure") + 1 if "id" in header else len(header)
    sheet = _earlier(path, header[:end], header[end:], len(rows), "is not our export")
    if sheet is None:
        return None
    results = header[header.index("seed") + 1 : end] if "seed" in header else ()
    for i, id in enumerate(map(_id, sheet.cells("id"))):
        untold = (
            []
            if id in ledger.places
            else [n for n in results if n not in ledger.extras.get(id, ())]
        )
        if any(sheet.columns[name][i] is not None for name in untold):
            raise ValueError(
                f"{path} holds results that are not stored. Tell it, or name another file."
            )
    return _copy_if_needed(path, sheet, table)


def check_draws(path: Path, names: Sequence[str], rows: int) -> None:
    """Raise unless `path` is free, or holds just as many draws of these parameters."""
    foreign = "is not our sheet of draws"
    sheet = _earlier(path, names, (), rows, foreign)
    if sheet is not None and (sheet.has_more or len(sheet.rows) != rows):
        raise ValueError(f"{path} exists and {foreign}, so it is kept. Name another file.")


def _earlier(
    path: Path, header: Sequence[str], extras: Sequence[str], rows: int, foreign: str
) -> Sheet | None:
    """The sheet at `path`, with the columns `header` and perhaps `extras`. None without a file."""
    check_writable(path, rows)
    if not path.is_file() or not path.stat().st_size:
        return None
    try:
        sheet = read_sheet(path, Names([*header, *extras]))
    except ValueError:
        sheet = None
    if sheet is None or not sheet.columns.keys() >= set(header) or sheet.others:
        raise ValueError(f"{path} exists and {foreign}, so it is kept. Name another file.")
    if sheet.other_pages:
        raise ValueError(
            f"{path} also has the worksheets {sheet.other_pages}, so it is kept. Name another file."
        )
    return sheet


def _copy_if_needed(path: Path, sheet: Sheet, table: Table) -> Path | None:
    data = path.read_bytes()
    if not (sheet.has_more or is_edited_workbook(data)) and _is_within(sheet, table):
        return None
    names = (path.with_name(f"{path.name}.{number}.bak") for number in itertools.count(1))
    copy = next(n for n in names if not n.exists() or (n.is_file() and n.read_bytes() == data))
    write_whole(copy, data)
    return copy


def _is_within(sheet: Sheet, table: Table) -> bool:
    """Whether every cell of `sheet` is in the export `table`, or is just an earlier status."""
    header, rows = table
    if not sheet.columns.keys() <= set(header):
        return False
    key = "id" if "id" in header else "time"
    place = header.index(key)
    stored: dict[str, list[dict[str, Any]]] = {}
    for row in rows:
        stored.setdefault(str(row[place]), []).append(dict(zip(header, row, strict=True)))
    results = header[header.index("seed") + 1 :] if key == "id" else header[header.index("y0") :]
    for values in zip(*sheet.columns.values(), strict=True):
        cells = {n: cell for n, cell in zip(sheet.columns, values, strict=True) if cell is not None}
        if cells.get(header[0]) == "pending":
            del cells[header[0]]
        twins = stored.get(str(cells.get(key)), []) if key in cells else []
        if not twins and not cells.keys() & results:
            continue  # it was pending, and has been abandoned or has had no id to go by
        matches = (all(_shows(cell, twin[n]) for n, cell in cells.items()) for twin in twins)
        if (found := next((k for k, match in enumerate(matches) if match), None)) is None:
            return False
        del twins[found]
    return True


def _shows(cell: Any, value: Any) -> bool:
    if not isinstance(cell, str):
        return is_same(cell, value)
    if isinstance(value, str):
        return cell in map(trimmed, written_forms(value))
    mark = "," if "," in cell else "."
    return value is not None and (cell == spelled(value) or is_same(read_number(cell, mark), value))


def _id(cell: Any) -> int:
    return int(cell) if re.fullmatch(r"\d{1,18}", str(cell)) else 0
