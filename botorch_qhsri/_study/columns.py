"""A sheet's columns as the values of parameters, and as results."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

from botorch_qhsri._problem.named import Choice, NamedSpace, Parameter
from botorch_qhsri._problem.parameters import is_number, spelled
from botorch_qhsri._study.sheets.cells import folded, read_number, unprotected
from botorch_qhsri._study.sheets.sheet import Sheet, written_forms
from botorch_qhsri._study.verdicts import FAILED, NOT_YET, reason_in

MISSING: Any = type("Missing", (), {"__repr__": lambda _: "an empty cell"})()


def labels_of(space: NamedSpace) -> list[str]:
    """The text among the choices and constants."""
    choices = [v for p in space.parameters.values() if isinstance(p, Choice) for v in p.values]
    return [value for value in (*choices, *space.constants.values()) if isinstance(value, str)]


def parameter_values(sheet: Sheet, name: str, parameter: Parameter) -> list[Any]:
    """The column as the parameter's own values, MISSING where it is empty.

    A cell that is not understood stays as it is, for `parameter.refusal` to describe.
    """
    if not isinstance(parameter, Choice):
        return [MISSING if v is None else v for v in sheet.numbers(name, parameter.integer)]
    if name not in sheet.columns:
        return [MISSING] * len(sheet.rows)
    choices = parameter.values
    exact = {form: v for v in choices for form in _forms(v)}
    loose = _unique((folded(spelled(v)), v) for v in choices)
    # A spreadsheet turns the label 007 into the number 7.
    numeric = _unique((read_number(v), v) for v in choices if isinstance(v, str))
    numbers: list[Any] | None = None
    values = []
    for i, cell in enumerate(sheet.columns[name]):
        if not isinstance(cell, str) and parameter.contains(cell):
            value = cell
        elif cell is None or cell == "":
            value = MISSING
        elif (text := spelled(cell)) in exact:
            value = exact[text]
        elif folded(text) in loose:
            value = loose[folded(text)]
        else:
            numbers = sheet.numbers(name) if numbers is None else numbers
            value = MISSING if numbers[i] is None else numbers[i]
            if is_number(value) and not parameter.contains(value):
                value = numeric.get(value, value)
        values.append(value)
    return values


def design_columns(sheet: Sheet, space: NamedSpace) -> dict[str, list[Any]]:
    """Each parameter's values, with blank labels, and placeholders where it does not apply."""
    columns = {}
    for name, parameter in space.parameters.items():
        blank, values = blank_value(parameter), parameter_values(sheet, name, parameter)
        columns[name] = [blank if value is MISSING else value for value in values]
    for i in range(len(sheet.rows)) if space.conditions else ():
        for name, value in space.filled({n: column[i] for n, column in columns.items()}).items():
            columns[name][i] = value
    return columns


def blank_value(parameter: Parameter) -> Any:
    """What an empty cell means where nothing else gives the value: a blank label, or MISSING."""
    return next((blank for blank in ("", None) if parameter.contains(blank)), MISSING)


def result_values(sheet: Sheet, name: str) -> list[float | None]:
    """The column as floats: None where there is no result yet, and NaN where a run failed."""
    values = sheet.numbers(name)
    for i, value in enumerate(values):
        if value is None or type(value) is float:
            continue
        if isinstance(value, str) and value.lower() in FAILED:
            values[i] = math.nan
        elif isinstance(value, str) and value.lower() in NOT_YET:
            values[i] = None
        elif is_number(value) or isinstance(value, bool):
            values[i] = float(value)
        else:
            raise sheet.error(
                i,
                name,
                f"{value!r} is not a number. For a run that failed, write 'failed', or leave "
                "this empty and give the reason in a column called failure",
            )
    return values


def reasons(sheet: Sheet, name: str) -> list[str | None]:
    """The column as the reasons for failures, and None where it gives none."""
    return [text and unprotected(text) for text in map(reason_in, sheet.cells(name))]


def _forms(value: Any) -> tuple[str, ...]:
    return written_forms(value) if isinstance(value, str) else (spelled(value),)


def _unique(pairs: Iterable[tuple[Any, Any]]) -> Mapping[Any, Any]:
    """The keys that only one pair has."""
    found: dict[Any, Any] = {}
    for key, value in pairs:
        found[key] = MISSING if key in found else value
    return {key: value for key, value in found.items() if value is not MISSING}
