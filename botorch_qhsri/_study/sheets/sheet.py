"""The columns of a table that a reader asked for, with errors that name row and column."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from botorch_qhsri._problem.parameters import plain
from botorch_qhsri._study.sheets.cells import (
    ambiguous_mark,
    as_text,
    decimal_marks,
    folded,
    is_empty,
    read_number,
    trimmed,
)


class Names:
    """Recognises column names, also in another letter case where that leaves no doubt."""

    def __init__(self, names: Iterable[str]) -> None:
        self.all = list(dict.fromkeys(names))
        self._exact = {form: name for name in self.all for form in (as_text(name), name)}
        self._folded: dict[str, str | None] = {}
        for name in self.all:
            self._folded[folded(name)] = None if folded(name) in self._folded else name

    def find(self, cell: Any) -> str | None:
        """The name that a header's `cell` stands for, if any."""
        if cell is None:
            return None
        text = trimmed(str(cell))
        return self._exact.get(text) or self._folded.get(folded(text))


@dataclass
class Sheet:
    """Some columns of a table.

    Attributes:
        source: what to call it in a message.
        rows: each row's number, as its owner counts them.
        columns: the trimmed cells of each column that was asked for and found.
        others: the names of the remaining columns.
        decimal: the decimal mark, if the user has stated it.
        usual_decimal: the one to assume when no number shows it; None if there is none.
        is_guessed: whether nothing showed its code page, so that letters may be wrong.
    """

    source: str
    rows: list[int] = field(default_factory=list)
    columns: dict[str, list[Any]] = field(default_factory=dict)
    others: list[str] = field(default_factory=list)
    decimal: str | None = None
    usual_decimal: str | None = "."
    is_guessed: bool = False
    _marks: set[str] | None = field(default=None, init=False, repr=False)

    def error(self, i: int, column: str | None, reason: str) -> ValueError:
        """The error for the `i`th row."""
        where = f", column {column!r}" if column is not None else ""
        return ValueError(f"{self.source}, row {self.rows[i]}{where}: {reason.rstrip('.')}.")

    def cells(self, column: str) -> list[Any]:
        """The cells of `column`, which are all None if the sheet lacks it."""
        return self.columns[column] if column in self.columns else [None] * len(self.rows)

    def numbers(self, column: str, whole: bool = False) -> list[Any]:
        """The cells of `column` as numbers, and None where empty. Other cells stay as they are.

        `whole` says that the column holds whole numbers, where 1,234 can mean only one thing.
        """
        values, own = [], None
        for i, cell in enumerate(self.cells(column)):
            value = None if is_empty(cell) else cell
            if isinstance(value, str):
                decimal = "."
                if mark := ambiguous_mark(value):
                    own = decimal_marks(self.cells(column)) if own is None else own
                    decimal = self._settle(i, column, mark, own, whole)
                number = read_number(value, decimal)
                value = value if number is None else number
            values.append(value)
        return values

    def _settle(self, i: int, column: str, mark: str, own: set[str], whole: bool) -> str:
        """The decimal mark for a cell such as 1,234: its column's, or else its sheet's."""
        if self.decimal is not None:
            return self.decimal
        if len(own) == 1:
            return next(iter(own))
        cell = self.columns[column][i]
        if whole and not cell.endswith("000"):
            return "," if mark == "." else "."
        if self._marks is None:
            self._marks = decimal_marks(c for cells in self.columns.values() for c in cells)
        if not own and (self._marks or set(self.usual_decimal or "")) == {mark}:
            return mark
        raise self.error(
            i,
            column,
            f"{cell!r} may have three decimals, or be in the thousands. State the decimal mark, "
            'with --decimal point or comma (for a pool, or in Python, decimal = "point")',
        )


def place_columns(sheet: Sheet, header: Sequence[Any], names: Names) -> dict[str, int]:
    """Where each of `names` stands in `header`. The rest go to `sheet.others`."""
    places: dict[str, int] = {}
    for j, cell in enumerate(header):
        name = names.find(cell)
        if name is None:
            sheet.others += [] if is_empty(trimmed(cell)) else [str(cell)]
        elif name in places:
            raise ValueError(
                f"{sheet.source} has {name!r} twice, as columns {places[name] + 1} and {j + 1}."
            )
        else:
            places[name] = j
    return places


def sheet_of(table: Any, names: Names, source: str) -> Sheet:
    """A sheet from dicts or a DataFrame, whose NaNs are empty cells. Rows count from 0."""
    if hasattr(table, "isna") and hasattr(table, "columns"):
        named = any(names.find(name) for name in table.index.names if name not in table.columns)
        frame = table.reset_index(drop=not named)
        header = list(frame.columns)
        lines = frame.astype(object).where(frame.notna(), None).to_numpy().tolist()
    else:
        dicts = [table] if isinstance(table, Mapping) else table
        dicts = list(dicts) if isinstance(dicts, Iterable) else [dicts]
        for row in dicts:
            if not isinstance(row, Mapping):
                raise TypeError(f"{source} must be dicts, a DataFrame or a path, got {row!r}.")
        header = list({key: None for row in dicts for key in row})
        lines = [[row.get(key) for key in header] for row in dicts]
    sheet = Sheet(source, list(range(len(lines))))
    for name, j in place_columns(sheet, header, names).items():
        sheet.columns[name] = [trimmed(scalar(line[j])) for line in lines]
    return sheet


def scalar(value: Any) -> Any:
    """Python's own number for a NumPy scalar, or for a tensor or an array with one entry."""
    if hasattr(value, "shape") and math.prod(value.shape) == 1:
        return value.item()
    return plain(value)
