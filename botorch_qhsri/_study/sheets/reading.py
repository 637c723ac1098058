"""A sheet from a file: its encoding, its separator, and where its header is."""

import codecs
import csv
import io
import itertools
import re
import sys
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from botorch_qhsri._bulk import in_bulk
from botorch_qhsri._extras import require
from botorch_qhsri._study.sheets.cells import trimmed
from botorch_qhsri._study.sheets.sheet import Names, Sheet, place_columns

MAX_ROWS = 2_000_000
_HEADER_WITHIN = 200  # rows
_SEPARATORS = ",;\t|"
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
        _fill(sheet, _workbook_rows(sheet, data, names, worksheet), names)
    elif worksheet is not None:
        raise ValueError(f"{sheet.source} is not a workbook, so it has no sheet {worksheet!r}.")
    else:
        try:
            text = decode(data, sheet.source, encoding)
        except ValueError:
            if encoding is not None or _unicode_form(data) is not None:
                raise
            text, sheet.is_guessed = _from_code_page(data, [*names.all, *labels])
        _fill(sheet, _text_rows(sheet, text, names), names)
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


def _text_rows(sheet: Sheet, text: str, names: Names) -> Iterator[list[str]]:
    text = text.rstrip("\x1a\0")
    stated = re.match(r'"?sep=(.)"?\s', text)
    opening = list(itertools.islice(io.StringIO(text, newline=""), _HEADER_WITHIN))

    def score(separator: str) -> int:
        rows = (next(csv.reader([line[:100_000]], delimiter=separator), []) for line in opening)
        return _find_header(rows, names)[1]

    separator = stated[1] if stated else max(_SEPARATORS, key=score)
    sheet.usual_decimal = None if separator == ";" else "."
    padded = separator != "\t" and f'{separator} "' in text
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=padded)
    unbalanced, line = text.count('"') % 2, 1
    try:
        for row in reader:
            if unbalanced and reader.line_num > line:  # a stray one would swallow whole rows
                raise csv.Error("a quotation mark is never closed")
            line = reader.line_num + 1
            yield row
    except csv.Error as error:
        raise ValueError(f"{sheet.source}, line {line}: {error}.") from None


def _workbook_rows(
    sheet: Sheet, data: bytes, names: Names, worksheet: str | None
) -> Iterator[Sequence[Any]]:
    openpyxl = require("openpyxl", extra="xlsx")
    try:
        values, formulas = (
            openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=cached)
            for cached in (True, False)
        )
    except (zipfile.BadZipFile, KeyError, OSError) as error:
        raise ValueError(f"{sheet.source} is not an .xlsx workbook: {error}") from None
    pages = [page for page in values.worksheets if worksheet in (None, page.title)]
    if not pages:
        raise ValueError(f"{sheet.source} has no sheet {worksheet!r}, only {values.sheetnames}.")
    for page in [*pages, *formulas.worksheets]:
        page.reset_dimensions()  # some programs state a size that is too small
    scores = [_find_header(page.iter_rows(values_only=True), names)[1] for page in pages]
    fitting = [page for page, score in zip(pages, scores, strict=True) if score == max(scores)]
    if len(fitting) > 1 and max(scores):
        titles = [page.title for page in fitting]
        raise ValueError(f"{sheet.source} has our columns on {titles}. Choose one, with --sheet.")
    rows = (book[fitting[0].title].iter_rows(values_only=True) for book in (values, formulas))
    pairs = [(list(row), written) for row, written in zip(*rows, strict=True)]
    width = max((len(row) for row, _ in pairs), default=0)
    # A program that saves formulas without calculating them leaves every one without a value.
    calculated = any(v is not None and v != w for p in pairs for v, w in zip(*p, strict=True))
    for row, written in pairs:
        yield [*(row if calculated else written), *[None] * (width - len(row))]


def _find_header(rows: Iterable[Sequence[Any]], names: Names) -> tuple[int, int]:
    """The position of the first row that has most of `names`, and how many it has."""
    counts = [
        len({names.find(cell) for cell in row} - {None})
        for row in itertools.islice(rows, _HEADER_WITHIN)
    ]
    return (counts.index(max(counts)), max(counts)) if counts else (0, 0)


def _fill(sheet: Sheet, rows: Iterator[Sequence[Any]], names: Names) -> None:
    opening = list(itertools.islice(rows, _HEADER_WITHIN))
    position, found = _find_header(opening, names)
    if not found:
        raise ValueError(
            f"{sheet.source} has no header: no row near its top names any of {names.all}, "
            "between commas, semicolons or tabs."
        )
    header = [trimmed(cell) for cell in opening[position]]
    places = place_columns(sheet, header, names)
    sheet.columns = {name: [] for name in places}
    for number, row in enumerate(itertools.chain(opening[position + 1 :], rows), position + 2):
        cells = [trimmed(row[j]) if j < len(row) else None for j in places.values()]
        filled = [cell for cell in row if cell is not None and trimmed(cell) != ""]
        is_comment = len(filled) == 1 and len(places) > 1 and str(row[0]).startswith("#")
        if not filled or is_comment or cells == [header[j] for j in places.values()]:
            continue
        if len(sheet.rows) == MAX_ROWS:
            raise ValueError(f"{sheet.source} has more than {MAX_ROWS:,} rows. Split it.")
        sheet.rows.append(number)
        if any(map(trimmed, row[len(header) :])):
            raise sheet.error(
                -1,
                None,
                f"it has {len(row)} cells, but the header has {len(header)}. A cell that holds "
                "the separator, such as a number with a decimal comma, needs quotation marks",
            )
        for column, cell in zip(sheet.columns.values(), cells, strict=True):
            column.append(cell)
