"""Observed series that a study takes from sheets, and runs' series as columns."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from botorch_qhsri._problem.parameters import is_number
from botorch_qhsri._problem.stated.entries import at, entry, table
from botorch_qhsri._problem.stated.problem import NamedProblem
from botorch_qhsri._problem.stated.series import SERIES_KEYS
from botorch_qhsri._study.sheets.reading import read_sheet
from botorch_qhsri._study.sheets.sheet import Names
from botorch_qhsri._study.verdicts import reason_in

_FILE_KEYS = ("file", "column", "decimal", "encoding", "sheet")


def with_values(observed: Any, folder: Path) -> tuple[dict[str, Any], list[Path]]:
    """A study's `[observed]` with values in place of files, and those files."""
    with at("observed"):
        series, files = dict(table(observed)), []
    for name, given in series.items():
        if isinstance(given, Mapping) and "file" in given:
            with at(f"observed.{name}"):
                table(given, [*_FILE_KEYS, *SERIES_KEYS])
                if "values" in given:
                    raise ValueError("give a file or values, not both")
                files.append(folder / os.path.expanduser(entry(given, "file", str, "")))
                rest = {key: value for key, value in given.items() if key not in _FILE_KEYS}
                series[name] = rest | {"values": _column(files[-1], name, given)}
    return series, files


def spread(result: Mapping[str, Any], problem: NamedProblem) -> tuple[dict[str, Any], str | None]:
    """`result` with a key for each value of a series, and why it fails if a length is wrong."""
    flat, reason = dict(result), None
    for name, series in problem.observed.items():
        if not series.is_single and flat.get(name) is not None:
            values = flat[name].tolist() if hasattr(flat[name], "tolist") else flat[name]
            count = len(values) if isinstance(values, list | tuple) else 1
            if count == len(series.values):
                del flat[name]
                values = values if isinstance(values, list | tuple) else [values]
                flat.update(zip(series.columns(name), values, strict=True))
            else:
                reason = f"The result's {name!r} has {count:,} values, not {len(series.values):,}."
    return flat, reason


def spread_rows(results: Any, problem: NamedProblem) -> Any:
    """Dicts or a DataFrame, with a column for each value of a series that they hold as a list."""
    if hasattr(results, "isna") and hasattr(results, "columns"):
        if not any(name in results.columns for name in problem.observed):
            return results
        frame = results.reset_index(drop="id" not in results.index.names)
        results = frame.astype(object).where(frame.notna(), None).to_dict("records")
    rows = []
    for row in (
        results if isinstance(results, Iterable) and not isinstance(results, Mapping) else [results]
    ):
        if isinstance(row, Mapping):
            row, reason = spread(row, problem)
            row["failure"] = reason_in(row.get("failure")) or reason
        rows.append(row)
    return rows


def _column(path: Path, name: str, given: Mapping[str, Any]) -> list[float | None]:
    if not path.is_file():
        raise ValueError(f"there is no file {path}")
    column = entry(given, "column", str, name)
    sheet = read_sheet(
        path,
        Names([column]),
        decimal=entry(given, "decimal", str),
        encoding=entry(given, "encoding", str),
        worksheet=entry(given, "sheet", str),
    )
    sheet.check_calculated()
    values = sheet.numbers(column)
    for i, value in enumerate(values):
        if sheet.rows[i] != (sheet.rows[i - 1] if i else sheet.header_row) + 1:
            raise sheet.error(i, column, "the row above is blank. Delete it, or write NA for a gap")
        if isinstance(value, str) and value.lower() == "nan":
            values[i] = None
        elif value is not None and not is_number(value):
            raise sheet.error(i, column, f"{value!r} is not a number")
    return values
