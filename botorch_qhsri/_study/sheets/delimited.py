"""The rows of a text with separators. A stray quotation mark must not swallow any of them."""

import csv
import io
import itertools
import re
from collections.abc import Iterator, Sequence

from botorch_qhsri._study.sheets.cells import read_number, trimmed
from botorch_qhsri._study.sheets.sheet import HEADER_WITHIN, Line, Names, Sheet

_SEPARATORS = ",;\t|"
_LONGEST_HEADER = 100_000  # characters


def read_lines(sheet: Sheet, text: str, names: Names) -> Iterator[Line]:
    """The filled rows of `text`, split at the separator that brings out most of `names`."""
    lines = io.StringIO(text.rstrip("\x1a\0"), newline="").readlines()

    def header(separator: str) -> list[str]:
        opening = itertools.islice(filter(str.strip, lines), HEADER_WITHIN)
        rows = (csv.reader([line[:_LONGEST_HEADER]], delimiter=separator) for line in opening)
        return max((next(row, []) for row in rows), key=names.count, default=[])

    stated = re.match(r'"?sep=([^"\r\n\0])"?\s', text)
    separator = stated[1] if stated else max(_SEPARATORS, key=lambda s: names.count(header(s)))
    sheet.separator, wanted = (
        separator,
        [names.find(cell) is not None for cell in header(separator)],
    )
    padded = separator != "\t" and f'{separator} "' in text
    # An added line end makes a quotation that is still open in the last row span two lines.
    reader = csv.reader([*lines, "\n"], delimiter=separator, skipinitialspace=padded)
    is_odd, start = text.count('"') % 2 == 1, 0
    try:
        for number, row in enumerate(reader, 1):
            own = lines[start : reader.line_num]
            if own and '"' in own[0]:
                is_open = reader.line_num > len(lines)
                if (is_open and separator in row[-1]) or (len(own) > 1 and (is_odd or is_open)):
                    raise csv.Error("a quotation mark is never closed")
                if _swallows(row, own, separator, wanted) or _closes_in_a_cell(own, separator):
                    raise csv.Error(
                        f"a quotation mark makes one cell of all up to the next one, in line "
                        f"{reader.line_num}. Remove them, or write a ditto mark out in words"
                    )
            start = reader.line_num
            if cells := {j: kept for j, cell in enumerate(row) if (kept := trimmed(cell))}:
                yield Line(number, cells, len(row))
    except csv.Error as error:
        raise ValueError(f"{sheet.source}, line {start + 1}: {error}.") from None


def _swallows(row: Sequence[str], lines: Sequence[str], separator: str, wanted: list[bool]) -> bool:
    """Whether a quotation in `row`, which was read from `lines`, holds other cells or rows.

    `wanted` says of each cell of the header whether it is one of the names.
    """
    width = len(wanted)
    if len(lines) == 1 and len(row) >= width:
        return False
    spans = ["\n" in cell or "\r" in cell for cell in row]
    for cell, is_long in zip(row, spans, strict=True):
        is_lone = cell.lstrip(" ").startswith((separator, "\r", "\n"))  # its cell ends at once
        if is_lone and (separator in cell or width == 1) and (is_long or len(row) < width):
            return True
    # A swallowed row has all the cells, and a number below a number. So may a line of a
    # program's output in a wanted column, which must therefore be like its row throughout.
    may_be_output = all(itertools.compress(wanted, spans))
    first, *others = (line.split(separator) for line in lines)
    return any(
        (True, True) in kinds and not (may_be_output and any(a != b for a, b in kinds))
        for kinds in (_are_numbers(first, other) for other in others if len(other) == width)
    )


def _closes_in_a_cell(lines: Sequence[str], separator: str) -> bool:
    """Whether a quotation over several lines ends at a mark that belongs to another cell."""
    if len(lines) == 1:
        return False
    unpadded = (re.sub(rf'" +(?={re.escape(separator)}|\s*$)', '"', line) for line in lines)
    try:
        next(csv.reader(unpadded, delimiter=separator, skipinitialspace=True, strict=True))
    except csv.Error:
        return True
    return False


def _are_numbers(first: Sequence[str], second: Sequence[str]) -> list[tuple[bool, bool]]:
    """For each place that both rows fill, whether each has a number there."""
    above, below = (
        [cell.strip().strip('"') for cell in row[: len(second)]] for row in (first, second)
    )
    return [
        (read_number(a) is not None, read_number(b) is not None)
        for a, b in zip(above, below, strict=False)
        if a and b
    ]
