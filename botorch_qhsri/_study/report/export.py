"""A campaign as a sheet: a row for each finished evaluation, and then for each pending one."""

import csv
import re
from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from botorch_qhsri._campaign.ledger import Ledger
from botorch_qhsri._problem.stated.problem import NamedProblem
from botorch_qhsri._study.sheets.reading import read_sheet
from botorch_qhsri._study.sheets.sheet import Names
from botorch_qhsri._study.sheets.writing import Time, check_writable

Table = tuple[list[str], list[list[Any]]]


def numbered_table(ledger: Ledger) -> Table:
    """The header and rows of a campaign without names."""
    d, m = ledger.rows["x"].shape[1], ledger.rows["y"].shape[1]
    header = ["status", "time", *(f"x{i}" for i in range(d)), *(f"y{i}" for i in range(m)), "error"]
    return header, [[status, time, *x, *y, error] for status, time, _, x, y, error in _all(ledger)]


def named_table(problem: NamedProblem, ledger: Ledger) -> Table:
    """The header and rows of a study."""
    header = [problem.own("status"), problem.own("time"), *ask_header(problem)]
    columns = [problem.columns.index(name) for name in problem.outputs]
    evaluations = _all(ledger)
    designs = problem.space.decode([x for _, _, _, x, _, _ in evaluations], snap=False)
    return header, [
        [status, time, id, *values.values(), ledger.seeds.get(id), *(y[j] for j in columns), error]
        for (status, time, id, _, y, error), values in zip(evaluations, designs, strict=True)
    ]


def ask_header(problem: NamedProblem) -> list[str]:
    """The columns of a sheet that is to be filled in."""
    space = problem.space
    return ["id", *space.names, *space.constants, "seed", *problem.outputs, "failure"]


def check_export(path: Path, header: Sequence[str], ledger: Ledger) -> None:
    """Raise unless `path` is free, or is an earlier export that nobody has filled in."""
    check_writable(path, ledger.finished + len(ledger.waiting))
    if not path.is_file() or not path.stat().st_size:
        return
    if path.suffix.lower() != ".xlsx" and "id" not in header:
        with path.open(encoding="utf-8-sig", errors="replace", newline="") as file:
            first = ",".join(next(csv.reader([file.readline(100_000)]), []))
        if re.fullmatch(r"status,time(,x\d+)+(,y\d+)+,error", first):
            return
    elif (columns := _columns(path, header)) is not None:
        results = header[header.index("seed") + 1 :] if "seed" in header else ()
        untold = [i for i, id in enumerate(columns.get("id", ())) if _id(id) not in ledger.places]
        if not any(columns[name][i] not in (None, "") for name in results for i in untold):
            return
        raise ValueError(
            f"{path} holds results that are not stored. Tell it, or name another file."
        )
    raise ValueError(f"{path} exists and is not our export, so it is kept. Name another file.")


def check_ask_sheet(path: Path, problem: NamedProblem, ledger: Ledger, q: int) -> None:
    """Raise unless `path` is free, or is an earlier sheet whose evaluations are all over."""
    check_writable(path, q)
    if not path.is_file() or not path.stat().st_size:
        return
    columns = _columns(path, ask_header(problem))
    if columns is None or not all(0 < _id(id) < ledger.next_id for id in columns["id"]):
        raise ValueError(f"{path} exists and is not just our sheet, so it is kept. Name another.")
    if waiting := sum(_id(id) in ledger.waiting for id in columns["id"]):
        raise ValueError(
            f"{path} has {waiting:,} pending evaluations, so it is kept. Tell it, or name another "
            "file."
        )


def _columns(path: Path, header: Sequence[str]) -> dict[str, list[Any]] | None:
    """The file's columns, if they are exactly `header`."""
    try:
        sheet = read_sheet(path, Names(header))
    except ValueError:
        return None
    return sheet.columns if set(sheet.columns) == set(header) and not sheet.others else None


def _id(cell: Any) -> int:
    return int(cell) if str(cell).isdecimal() else 0


def _all(ledger: Ledger) -> list[tuple]:
    rows = ledger.rows
    blank = [None] * rows["y"].shape[1]
    columns = (rows[name].tolist() for name in ("time", "id", "x", "y", "error"))
    finished = [
        ("ok", _when(t), id, x, y, None)
        if error is None
        else ("failed", _when(t), id, x, blank, error)
        for t, id, x, y, error in zip(*columns, strict=True)
    ]
    return [*finished, *(("pending", None, id, x, blank, None) for id, x in ledger.waiting.items())]


def _when(seconds: float) -> str:
    return Time(datetime.fromtimestamp(seconds, UTC).isoformat(timespec="milliseconds"))
