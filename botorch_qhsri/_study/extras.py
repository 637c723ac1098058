"""What comes with an evaluation besides its design and its outcomes, and is kept with it."""

import itertools
import json
import math
import re
from collections.abc import Iterable, Mapping
from typing import Any

from botorch_qhsri._campaign.ledger import Ledger
from botorch_qhsri._problem.stated.problem import RESERVED, NamedProblem
from botorch_qhsri._study.sheets.cells import unprotected
from botorch_qhsri._study.sheets.sheet import Sheet

_DEEPEST = 20  # lists and tables within each other; deeper ones are kept as text
_OURS = {  # what our own export has in these columns
    "time": re.compile(r"\d{4}-\d\d-\d\dT[\d:]{8}\.\d{3}\+00:00"),
    "status": re.compile("ok|failed|pending"),
}
_PLAIN_NUMBER = re.compile(r"-?\d{1,17}(\.\d{1,20})?(e[+-]\d{1,3})?")


def extras_in(entries: Mapping[Any, Any], problem: NamedProblem) -> dict[str, Any]:
    """The filled entries that the study has no name for, as a journal can hold them.

    One whose name is that of a column of ours gets "other_" before it.
    """
    extras, ours = {}, {problem.own(word): pattern for word, pattern in _OURS.items()}
    for key, value in entries.items():
        name = str(key)
        if name in problem.known or (value := _storable(value, 0)) in (None, ""):
            continue
        if (pattern := ours.get(name.lower())) and pattern.fullmatch(str(value)):
            continue
        extras[f"other_{name}" if pattern or name.lower() in RESERVED else name] = value
    return extras


def sheet_extras(sheet: Sheet, problem: NamedProblem, more: Iterable[str] = ()) -> list[dict]:
    """The extras of each row: the sheet's other columns, and those called `more`."""
    own = [name for name in (*more, problem.block or "") if name in sheet.columns]
    columns = {name: dict(zip(sheet.rows, sheet.columns[name], strict=True)) for name in own}
    rows: dict[int, dict[str, Any]] = {}
    is_text = sheet.separator is not None
    for name, cells in (sheet.other_columns | columns).items():
        name = unprotected(name)
        for number, cell in cells.items():
            if cell is not None:
                rows.setdefault(number, {})[name] = _from_text(cell) if is_text else cell
    return [extras_in(rows[number], problem) if number in rows else {} for number in sheet.rows]


def design_extras(sheet: Sheet, problem: NamedProblem) -> list[dict]:
    """The extras of rows that are still to be run. None may pass for a part of their result."""
    taken = {"error", *map(str.lower, itertools.chain(*problem.errors.values()))}
    return [
        {f"other_{name}" if name.lower() in taken else name: v for name, v in row.items()}
        for row in sheet_extras(sheet, problem)
    ]


def extra_names(problem: NamedProblem, ledger: Ledger) -> list[str]:
    """The names of all stored extras, but for the block and for parts of results."""
    return [n for n in ledger.extra_names if n not in problem.known and n != problem.block]


def shared_extras(problem: NamedProblem, ledger: Ledger, x: Any) -> dict[str, Any]:
    """The extras on which all runs of the design `x` (`d`) agree that have them."""
    ids = ledger.rows["id"][(ledger.rows["x"] == x).all(1)].tolist() if ledger.extras else []
    runs, shared = [ledger.extras.get(id, {}) for id in ids], {}
    for name in extra_names(problem, ledger):
        values = [run[name] for run in runs if name in run]
        if values and all(value == values[0] for value in values):
            shared[name] = values[0]
    return shared


def as_cell(value: Any) -> Any:
    """An extra as a sheet holds it."""
    return json.dumps(value, ensure_ascii=False) if isinstance(value, list | dict) else value


def _from_text(cell: Any) -> Any:
    """A number only if it is written again in just that way, so that 007 and 1.10 stay text."""
    if not isinstance(cell, str):
        return cell
    if _PLAIN_NUMBER.fullmatch(cell):
        number = int(cell) if cell.lstrip("-").isdigit() else float(cell)
        return number if repr(number) == cell else cell
    return unprotected(cell)


def _storable(value: Any, depth: int) -> Any:
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, Mapping) and depth < _DEEPEST:
        return {str(key): _storable(each, depth + 1) for key, each in value.items()}
    if isinstance(value, list | tuple) and depth < _DEEPEST:
        return [_storable(each, depth + 1) for each in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None if math.isnan(value) else str(value)
    return value if isinstance(value, int | None) else str(value)
