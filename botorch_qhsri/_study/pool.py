"""A pool of candidates from a sheet, which also fills in what the parameters leave open."""

import os
import unicodedata
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from botorch_qhsri._loop.state import Design
from botorch_qhsri._problem.parameters import is_number, spelled, suggestion
from botorch_qhsri._problem.stated.entries import entry, table
from botorch_qhsri._problem.stated.problem import NamedProblem
from botorch_qhsri._study.columns import MISSING, design_columns
from botorch_qhsri._study.extras import design_extras
from botorch_qhsri._study.sheets.cells import folded, read_number
from botorch_qhsri._study.sheets.reading import read_sheet
from botorch_qhsri._study.sheets.sheet import Names, Sheet


def read_pool(given: Any, folder: Path, parameters: Mapping[str, Any]) -> Sheet:
    """The sheet that a study's `pool` names, with a column for each of `parameters`."""
    given = given if isinstance(given, Mapping) else {"file": given}
    table(given, ("file", "decimal", "encoding", "sheet"))
    if given.get("file") is None:
        raise ValueError("file is missing")
    path = folder / os.path.expanduser(entry(given, "file", str))
    if not path.is_file():
        raise ValueError(f"there is no file {path}")
    entries = {name: p for name, p in parameters.items() if isinstance(p, Mapping)}
    listed = [p["choices"] for p in entries.values() if isinstance(p.get("choices"), list)]
    labels = [value for values in listed for value in values if isinstance(value, str)]
    sheet = read_sheet(
        path,
        Names(parameters),
        labels,
        decimal=entry(given, "decimal", str),
        encoding=entry(given, "encoding", str),
        worksheet=entry(given, "sheet", str),
    )
    for name in parameters:
        if name not in sheet.columns:
            raise ValueError(f"{path} has no column {name!r}{suggestion(name, sheet.others)}")
    if not sheet.rows:
        raise ValueError(f"{path} has no rows")
    sheet.check_calculated()
    numeric = [name for name, p in entries.items() if _is_range(p, sheet.columns[name][2:])]
    recurring = [cell for cells in sheet.columns.values() for cell in set(cells[2:])]
    sheet.skip_legends(numeric, [*labels, *(cell for cell in recurring if isinstance(cell, str))])
    for note in sheet.notes:  # as a UserWarning, since our own class would import torch
        warnings.warn(f"{path}: {note}", stacklevel=2)
    return sheet


def completed(parameters: Mapping[str, Any], pool: Sheet) -> dict[str, Any]:
    """`parameters`, with the pool's ranges and labels wherever they state none."""
    return {
        name: _implied(pool, name, given) | dict(given) if isinstance(given, Mapping) else given
        for name, given in parameters.items()
    }


def candidates(
    pool: Sheet, problem: NamedProblem
) -> tuple[np.ndarray, dict[Design, list[dict[str, Any]]]]:
    """The pool's distinct rows as `N x d` designs, and the other cells of each design's rows."""
    columns, space = [], problem.space
    for name, values in design_columns(pool, space).items():
        parameter = space.parameters[name]
        for i, value in enumerate(values):
            if reason := "it is empty" if value is MISSING else parameter.refusal(value):
                raise pool.error(i, name, reason)
        columns.append(parameter.encode(values))
    X, extras = np.stack(columns, axis=1), dict[Design, list[dict[str, Any]]]()
    for design, own in zip(X.tolist(), design_extras(pool, problem), strict=True):
        if own:
            extras.setdefault(tuple(design), []).append(own)
    return np.unique(X, axis=0), extras


def _is_range(given: Mapping[str, Any], cells: list[Any]) -> bool:
    if given:
        return "choices" not in given and "ordered" not in given
    return bool(cells) and all(read_number(str(cell)) is not None for cell in cells)


def _implied(pool: Sheet, name: str, given: Mapping[str, Any]) -> dict[str, Any]:
    if "choices" in given or {"low", "high"} <= given.keys():
        return {}
    if "ordered" in given:  # which asks for labels, even if they look like numbers
        return {"choices": _labels(pool, name)}
    values = pool.numbers(name, whole=given.get("type") in ("int", "integer"))
    numbers = [value for value in values if is_number(value)]
    if not given and 2 * len(numbers) < len(values) - pool.columns[name].count(None):
        return {"choices": _labels(pool, name)}
    for i, value in enumerate(values):
        if not is_number(value):
            reason = "it is empty" if value is None else f"{value!r} is not a number"
            raise pool.error(i, name, f"{reason}. If these are labels, write ordered = false")
    whole = all(number == int(number) and abs(number) < 1e12 for number in numbers)
    return {"low": min(numbers), "high": max(numbers), "type": "int" if whole else "float"}


def _labels(pool: Sheet, name: str) -> list[str]:
    labels: dict[str, str] = {}
    for i, cell in enumerate(pool.columns[name]):
        label = "" if cell is None else unicodedata.normalize("NFC", spelled(cell))
        if pool.is_guessed and not label.isascii():
            reason = f"{label!r} may be misread, as the file is not Unicode"
            raise pool.error(i, name, f"{reason}. Save it as UTF-8, or state the pool's encoding")
        if (other := labels.setdefault(folded(label), label)) != label:
            reason = f"{label!r} may or may not mean {other!r}"
            raise pool.error(i, name, f"{reason}. Spell them alike, or list the choices")
    return list(labels.values())
