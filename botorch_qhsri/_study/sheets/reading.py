"""A sheet from a file: its encoding, its separator, and where its header is."""

import codecs
import itertools
import re
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from botorch_qhsri._bulk import in_bulk
from botorch_qhsri._study.sheets.cells import read_number
from botorch_qhsri._study.sheets.delimited import read_lines
from botorch_qhsri._study.sheets.sheet import HEADER_WITHIN, Line, Names, Sheet, place_columns
from botorch_qhsri._study.sheets.workbook import read_pages

MAX_ROWS = 2_000_000
_SPLIT_NUMBER = re.compile(r"[+-]?\d+ \d+([eE][+-]?\d+)?")  # two cells, with a space between
_MARKED = (
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = (
    *(f"cp{number}" for number in (1252, 1250, 1251, *range(1253, 1259), 932, 936, 949, 950, 874)),
    *("mac_roman", "cp850", "latin-1"),
)
_DECIMALS = {None: None, "point": ".", "comma": ",", ".": ".", ",": ","}


@in_bulk()
def read_sheet(
    path: Path | None,
    names: Names,
    labels: Iterable[str] = (),
    *,
    decimal: str | None = None,
    encoding: str | None = None,
    worksheet: str | None = None,
) -> Sheet:
    """The columns called `names` of a text file or a workbook. None is standard input.

    The header is the row that has most of `names`. A file that is not Unicode is read in the
    code page in which most of `names` and `labels` appear.
    """
    if decimal not in _DECIMALS:
        raise ValueError(f"decimal must be 'point' or 'comma', got decimal={decimal!r}.")
    sheet = Sheet("Standard input" if path is None else str(path), decimal=_DECIMALS[decimal])
    data = sys.stdin.buffer.read() if path is None else path.read_bytes()
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(f"{sheet.source} is an old or locked workbook. Save it as .xlsx or CSV.")
    if data.startswith(b"PK\x03\x04"):
        _fill(sheet, iter(_page(sheet, data, names, worksheet)), names)
    elif worksheet is not None:
        raise ValueError(f"{sheet.source} is not a workbook, so it has no sheet {worksheet!r}.")
    else:
        try:
            text = decode(data, sheet.source, encoding)
        except ValueError:
            if encoding is not None or _unicode_form(data) is not None:
                raise
            text, sheet.is_guessed = _from_code_page(data, [*names.all, *labels])
        _fill(sheet, read_lines(sheet, text, names), names)
    return sheet


def decode(data: bytes, source: str, encoding: str | None = None) -> str:
    """`data` as text, in `encoding` or else in any form of Unicode."""
    encoding = encoding or _unicode_form(data) or "utf-8"
    try:
        return data.decode(encoding).lstrip("\ufeff")
    except LookupError:
        raise ValueError(f"There is no encoding {encoding!r}.") from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ValueError(
            f"{source}, line {line}: this is not {encoding.upper()}. Save the file as UTF-8."
        ) from None


def _unicode_form(data: bytes) -> str | None:
    marked = next((name for mark, name in _MARKED if data.startswith(mark)), None)
    if marked is None and b"\0" in data[:16]:
        return "utf-16-le" if data[1:200:2].count(0) > data[:200:2].count(0) else "utf-16-be"
    return marked


def _from_code_page(data: bytes, words: Sequence[str]) -> tuple[str, bool]:
    """The reading of `data` that has most of `words`, and whether none of them was of help."""

    def readings() -> Iterator[str]:
        for page in _CODE_PAGES:
            with suppress(UnicodeDecodeError):
                yield data.decode(page)
        # UTF-8 to which another program has added a line.
        mixed = data.decode(errors="surrogateescape")
        yield mixed.translate({0xDC00 + byte: byte for byte in range(128, 256)})

    telling = [word.casefold() for word in words if not word.isascii()]
    most, best = -1, ""
    for text in readings():
        lowered = text.casefold()
        if (found := sum(word in lowered for word in telling)) > most:
            most, best = found, text
        if most == len(telling):
            break
    return best, most == 0


def _page(sheet: Sheet, data: bytes, names: Names, worksheet: str | None) -> list[Line]:
    """The rows of the worksheet that is asked for, or else of the one with most of `names`."""
    pages = read_pages(data, sheet.source)
    scores = {
        title: max(_counts(lines[:HEADER_WITHIN], names), default=0)
        for title, lines in pages.items()
        if worksheet in (None, title)
    }
    if not scores:
        raise ValueError(f"{sheet.source} has no sheet {worksheet or ''!r}, only {list(pages)}.")
    fitting = [title for title, score in scores.items() if score == max(scores.values())]
    if len(fitting) > 1 and scores[fitting[0]]:
        raise ValueError(f"{sheet.source} has our columns on {fitting}. Choose one, with --sheet.")
    sheet.other_pages = [title for title in pages if title != fitting[0]]
    if unread := [title for title in sheet.other_pages if scores.get(title, 0) > 1]:
        sheet.notes.append(f"Some of our columns are also on {unread}. To read those, use --sheet.")
    return pages[fitting[0]]


def _counts(lines: Iterable[Line], names: Names) -> list[int]:
    return [names.count(line.cells.values()) for line in lines]


def _fill(sheet: Sheet, lines: Iterator[Line], names: Names) -> None:
    opening = list(itertools.islice(lines, HEADER_WITHIN))
    counts = _counts(opening, names)
    if not any(counts):
        raise ValueError(
            f"{sheet.source} has no header: no row near its top names any of {names.all}, "
            "between commas, semicolons or tabs."
        )
    position = counts.index(max(counts))
    header = opening[position]
    _check_nothing_above(sheet, opening[:position], header, names)
    places, rest = place_columns(sheet, header.cells, names)
    sheet.header_row, found = header.number, {j: dict[int, Any]() for j in rest.values()}
    sheet.columns = {name: [] for name in places}
    sheet.has_more = position > 0
    titles, wide, narrowest = [header.cells[j] for j in places.values()], [], sys.maxsize
    for line in itertools.chain(opening[position + 1 :], lines):
        cells = list(map(line.cells.get, places.values()))
        first = line.cells.get(0) if len(line.cells) == 1 and len(places) > 1 else None
        is_comment = str(first).startswith("#")
        sheet.has_more |= is_comment or not line.cells.keys() <= header.cells.keys()
        if is_comment or cells == titles:
            continue
        if len(sheet.rows) == MAX_ROWS:
            raise ValueError(f"{sheet.source} has more than {MAX_ROWS:,} rows. Split it.")
        for j in line.cells if found else ():
            if j in found:
                found[j][line.number] = line.cells[j]
        sheet.rows.append(line.number)
        narrowest = min(narrowest, line.width)
        if line.width > header.width:
            wide.append(line)
        for column, cell in zip(sheet.columns.values(), cells, strict=True):
            column.append(cell)
    sheet.other_columns = {name: found[j] for name, j in rest.items()}
    for line in wide:  # empty cells at its end are harmless if every row has them
        is_odd = line.width > narrowest or len(sheet.rows) == 1
        if max(line.cells) >= header.width or (is_odd and _has_split_number(line)):
            raise sheet.error(
                sheet.rows.index(line.number),
                None,
                f"it has {line.width} cells, but the header has {header.width}. A cell that holds "
                "the separator, such as a number with a decimal comma, needs quotation marks",
            )


def _has_split_number(line: Line) -> bool:
    cells = line.cells
    return any(_SPLIT_NUMBER.fullmatch(f"{cells[j]} {cells.get(j + 1)}") for j in cells)


def _check_nothing_above(sheet: Sheet, above: list[Line], header: Line, names: Names) -> None:
    """Refuse a table with fewer of our columns above the header, which would pass for a title."""
    for line, below in itertools.pairwise(above):
        ours = [j for j, cell in line.cells.items() if names.find(cell)]
        if len(ours) > 1 and any(read_number(str(below.cells.get(j))) is not None for j in ours):
            raise ValueError(
                f"{sheet.source} has two different headers, in rows {line.number} and "
                f"{header.number}. Put each table in a file of its own."
            )
