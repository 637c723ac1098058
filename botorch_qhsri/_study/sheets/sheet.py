"""The columns of a table that a reader asked for, with errors that name row and column."""

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from botorch_qhsri._problem.parameters import plain
from botorch_qhsri._study.sheets.cells import (
    OTHER_MARK,
    Uncalculated,
    ambiguous_mark,
    as_text,
    folded,
    is_empty,
    printable,
    read_number,
    shown_marks,
    trimmed,
)

HEADER_WITHIN = 200  # filled rows
_LEGENDS = 2  # rows under the header: one of units, and one of types
_STARTS_AS_A_NUMBER = re.compile(r"(?!1 ?/ ?[^\W\d]|10\^)[^\w(\[]*\d")  # and not as 1/s or 10^3


class Line(NamedTuple):
    """A row's number, its filled cells by position, and in a text how many cells it has in all."""

    number: int
    cells: dict[int, Any]
    width: int = 0


@dataclass
class _Witnesses:
    """Up to two cells that show each decimal mark, and the marks seen to set off thousands."""

    cells: dict[str, list[tuple[int, str]]] = field(default_factory=lambda: {".": [], ",": []})
    thousands: set[str] = field(default_factory=set)


class Names:
    """Recognises column names, also in another letter case where that leaves no doubt."""

    def __init__(self, names: Iterable[str]) -> None:
        self.all = list(dict.fromkeys(names))
        self._exact = {form: name for name in self.all for form in written_forms(name)}
        self._folded: dict[str, str | None] = {}
        for name in self.all:
            self._folded[folded(name)] = None if folded(name) in self._folded else name

    def find(self, cell: Any) -> str | None:
        """The name that a header's `cell` stands for, if any."""
        if cell is None:
            return None
        text = trimmed(str(cell))
        return self._exact.get(text) or self._folded.get(folded(text))

    def count(self, cells: Iterable[Any]) -> int:
        """How many of the names are among a row's `cells`."""
        return len({self.find(cell) for cell in cells} - {None})


@dataclass
class Sheet:
    """Some columns of a table.

    Attributes:
        source: what to call it in a message.
        rows: each row's number, as its owner counts them.
        columns: the trimmed cells of each column that was asked for and found.
        others: the names of the remaining columns.
        other_columns: their filled cells, by name and row number. A name
            that recurs gets its column's number.
        header_row: the number of the header's row in a file.
        decimal: the decimal mark, if the user has stated it.
        separator: that of a text file.
        is_guessed: whether nothing showed its code page, so that letters may be wrong.
        has_more: whether its file has cells outside the table, such as a title or a comment.
        other_pages: the titles of its workbook's other worksheets.
        notes: what a reader has passed over, for the user to hear of.
    """

    source: str
    rows: list[int] = field(default_factory=list)
    columns: dict[str, list[Any]] = field(default_factory=dict)
    others: list[str] = field(default_factory=list)
    other_columns: dict[str, dict[int, Any]] = field(default_factory=dict)
    header_row: int = 0
    decimal: str | None = None
    separator: str | None = None
    is_guessed: bool = False
    has_more: bool = False
    other_pages: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    _seen: dict[str | None, _Witnesses] = field(default_factory=dict, init=False, repr=False)

    def error(self, i: int, column: str | None, reason: str) -> ValueError:
        """The error for the `i`th row."""
        where = f", column {column!r}" if column is not None else ""
        return ValueError(f"{self.source}, row {self.rows[i]}{where}: {reason.rstrip('.')}.")

    def note(self, indices: list[int], remark: str) -> None:
        """Add a note on these rows."""
        listed = ", ".join(str(self.rows[i]) for i in indices[:5])
        more = f" and {len(indices) - 5:,} more" if len(indices) > 5 else ""
        self.notes.append(f"Row{'s' * (len(indices) > 1)} {listed}{more}: {remark}.")

    def cells(self, column: str) -> list[Any]:
        """The cells of `column`, which are all None if the sheet lacks it."""
        return self.columns[column] if column in self.columns else [None] * len(self.rows)

    def numbers(self, column: str, whole: bool = False) -> list[Any]:
        """The cells of `column` as numbers, and None where empty. Other cells stay as they are.

        `whole` says that the column holds whole numbers, where 1,234 can mean only one thing.
        """
        values = []
        for i, cell in enumerate(self.cells(column)):
            value = None if is_empty(cell) else cell
            if isinstance(value, str):
                mark = ambiguous_mark(value)
                number = read_number(value, self._settle(i, column, mark, whole) if mark else ".")
                value = value if number is None else number
            values.append(value)
        return values

    def check_calculated(self, remarks: Iterable[str] = ()) -> None:
        """Refuse a formula that has no value. In the columns `remarks`, a blank one is empty."""
        remarks = set(remarks)
        for name, cells in self.columns.items():
            found = [i for i, cell in enumerate(cells) if type(cell) is Uncalculated]
            for i in found:
                if not (name in remarks and cells[i].is_blank):
                    raise self.error(
                        i,
                        name,
                        f"the formula {cells[i]!r} was never calculated. Open the workbook in a "
                        "spreadsheet, recalculate and save it first",
                    )
                cells[i] = None
            if found:
                self.notes.append(f"The formulas under {name!r} have no values, so count as empty.")

    def skip_legends(self, numeric: Iterable[str], words: Iterable[str]) -> None:
        """Drop a row of units or types under the header, and note it.

        Such a row has text in a column of `numeric`, but no number, and none of the `words`
        that a row of data may have.
        """
        numeric, known = set(numeric), set(map(folded, words))
        for _ in range(min(_LEGENDS, len(self.rows) - 1)):
            row = {name: cells[0] for name, cells in self.columns.items() if not is_empty(cells[0])}
            if not numeric & row.keys() or any(
                not isinstance(cell, str)
                or _STARTS_AS_A_NUMBER.match(cell)
                or folded(cell) in known
                for cell in row.values()
            ):
                return
            quoted = ", ".join(map(repr, row.values()))
            self.notes.append(f"Row {self.rows.pop(0)} was skipped as units or types: {quoted}.")
            for cells in self.columns.values():
                del cells[0]
            self._seen.clear()

    def _settle(self, i: int, column: str, mark: str, whole: bool) -> str:
        """The decimal mark for a cell such as 1,234, whose `mark` may also set off thousands.

        A reading needs two witnesses, since one may be a slip of the finger, and none against it.
        """
        cell, other, own = self.columns[column][i], OTHER_MARK[mark], self._witnesses(column)
        if self.decimal == mark:
            return mark
        if self.decimal or (whole and not cell.endswith("000")):
            if not own.cells[mark]:
                return other
            raise self._doubt(i, column, own.cells[mark][:1])
        if len(own.cells[mark]) == 2 and not own.cells[other]:
            return mark
        seen = self._witnesses(None)
        # The separator is a witness too. Between commas or tabs, a point needs no other.
        usual = {",": 1} if self.separator == ";" else {".": 2}
        for decimal in (mark, other) if mark in seen.thousands else (mark,):
            support = len(seen.cells[decimal]) + usual.get(decimal, 0)
            if support >= 2 and not seen.cells[OTHER_MARK[decimal]]:
                return decimal
        raise self._doubt(i, column, (own.cells[other] or seen.cells[other])[:1])

    def _doubt(self, i: int, column: str, against: list[tuple[int, str]]) -> ValueError:
        cell = self.columns[column][i]
        shown = "".join(
            f", and row {self.rows[k]}, column {name!r}, has {self.columns[name][k]!r}"
            for k, name in against
        )
        if any(shown_marks(self.columns[n][k])[0] != ambiguous_mark(cell) for k, n in against):
            shown += ", so the sheet shows both marks"
        advice = (
            "Write both alike"
            if self.decimal
            else f"{'Correct the wrong cell, or state' if against else 'State'} the decimal mark, "
            'with --decimal point or comma (for a pool, or in Python, decimal = "point")'
        )
        return self.error(
            i, column, f"{cell!r} may have three decimals, or be in the thousands{shown}. {advice}"
        )

    def _witnesses(self, column: str | None) -> _Witnesses:
        """Those of one column, or of all."""
        if column not in self._seen:
            found = self._seen[column] = _Witnesses()
            for name in self.columns if column is None else [column]:
                for i, (decimal, thousands) in enumerate(map(shown_marks, self.columns[name])):
                    if decimal and len(found.cells[decimal]) < 2:
                        found.cells[decimal].append((i, name))
                    found.thousands.add(thousands)
        return self._seen[column]


def written_forms(text: str) -> tuple[str, ...]:
    """How a name or a label stands in a CSV file of ours, in a workbook, and as it is."""
    return as_text(text), printable(text), text


def place_columns(
    sheet: Sheet, header: Mapping[int, Any], names: Names
) -> tuple[dict[str, int], dict[str, int]]:
    """Where each of `names` stands in `header`, and each of the rest, which go to `others`."""
    places: dict[str, int] = {}
    rest: dict[str, int] = {}
    for j, cell in header.items():
        name = names.find(cell)
        if name is None:
            if not is_empty(trimmed(cell)):
                sheet.others.append(title := str(cell))
                rest[f"{title} ({j + 1})" if title in rest else title] = j
        elif name in places:
            raise ValueError(
                f"{sheet.source} has {name!r} twice, as columns {places[name] + 1} and {j + 1}."
            )
        else:
            places[name] = j
    return places, rest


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
    places, rest = place_columns(sheet, dict(enumerate(header)), names)
    sheet.columns = {n: [trimmed(scalar(line[j])) for line in lines] for n, j in places.items()}
    sheet.other_columns = {n: dict(enumerate(line[j] for line in lines)) for n, j in rest.items()}
    return sheet


def scalar(value: Any) -> Any:
    """Python's own number for a NumPy scalar, or for a tensor or an array with one entry."""
    if hasattr(value, "shape") and math.prod(value.shape) == 1:
        return value.item()
    return plain(value)
