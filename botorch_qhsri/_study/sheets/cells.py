"""What the text of a cell means, and how to write text so that a spreadsheet leaves it alone."""

import re
import unicodedata
from typing import Any

OTHER_MARK = {".": ",", ",": "."}

_EMPTY = {"", "na", "n/a", "#n/a", "-", "\u2013", "\u2014", "null", "none", "<na>"}
_PLAIN = re.compile(r"[+-]?(\d++[.,]?\d*+|[.,]\d++)([eEdD][+-]?\d+)?")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,' ])\d{3}(?:\1\d{3})*(?:(?!\1)([.,])\d*)?")
_AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")
_TYPOGRAPHY = str.maketrans("\u2212\u2013\u00a0\u202f\u2009\u2019", "--   '")
_TYPOGRAPHY |= {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}  # full-width forms
_INVISIBLE = "\u200b\u200c\u200d\u200e\u200f\u202a\u202b\u202c\u2060\ufeff"
_CONTROLS = re.compile(  # with those that break a line, or turn its direction
    r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]"
)
_FORMULA = re.compile(r"""(?<![\s"])[\s"]*+[=+\-@]""")
_LONGEST_LINE = 2000  # characters of a message
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*+"
_CONVERTED = re.compile(  # into a number, a date, a time or a flag
    rf"(?=.*\d)([\s\d.,:/%()$\u20ac\u00a3e+-]|{_MONTH}|[ap]m)++|true|false|'.*", re.IGNORECASE
)


class Uncalculated(str):
    """A formula whose workbook has no value for it."""

    is_blank = False  # whether an empty value stands in its place


def trimmed(cell: Any) -> Any:
    """`cell` without the spaces and invisible marks that copying and pasting leaves."""
    if not isinstance(cell, str) or isinstance(cell, Uncalculated):
        return cell
    return cell.strip() if cell.isascii() else cell.strip().strip(_INVISIBLE).strip()


def folded(text: str) -> str:
    """Equal for spellings that differ in letter case, spacing or Unicode form."""
    text = unicodedata.normalize("NFKC", trimmed(text).removeprefix("'")).casefold()
    return re.sub(r"[\s_]+", " ", text)


def is_empty(cell: Any) -> bool:
    """Whether a trimmed cell says that there is nothing here."""
    return cell is None or (isinstance(cell, str) and cell.lower() in _EMPTY)


def shown_marks(cell: Any) -> tuple[str, str]:
    """The decimal mark and the mark for thousands that `cell` leaves no doubt about, or ""."""
    if not isinstance(cell, str):
        return "", ""
    text = cell if cell.isascii() else cell.translate(_TYPOGRAPHY)
    if ("." not in text and "," not in text) or _AMBIGUOUS.fullmatch(text):
        return "", ""
    if _PLAIN.fullmatch(text):
        return "," if "," in text else ".", ""
    if grouped := _GROUPED.fullmatch(text):
        return grouped[2] or OTHER_MARK[grouped[1]], grouped[1]
    return "", ""


def ambiguous_mark(text: str) -> str | None:
    """The mark in a number such as 1,234, which may set off decimals or thousands."""
    match = _AMBIGUOUS.fullmatch(text if text.isascii() else text.translate(_TYPOGRAPHY))
    return match and match[1]


def read_number(text: str, decimal: str = ".") -> float | None:
    """The number that `text` spells, or None. `decimal` settles an `ambiguous_mark`."""
    text = (text if text.isascii() else text.translate(_TYPOGRAPHY)).removeprefix("'")
    if _PLAIN.fullmatch(text) and ambiguous_mark(text) in (None, decimal):
        return float(text.replace(",", ".").lower().replace("d", "e"))
    if grouped := _GROUPED.fullmatch(text):
        return float(text.replace(grouped[1], "").replace(",", "."))
    return None


def printable(text: str) -> str:
    """`text` with control characters spelled out, so that a terminal does not obey them."""
    return _CONTROLS.sub(lambda match: ascii(match[0])[1:-1], text)


def one_line(message: str) -> str:
    """`message` as one printable line, without its middle if it quotes something very long."""
    if len(message) > _LONGEST_LINE:
        message = f"{message[: _LONGEST_LINE // 2]} [...] {message[-_LONGEST_LINE // 2 :]}"
    return printable(message).replace("\n", " ")


def unprotected(text: str) -> str:
    """`text` without the apostrophe that `as_text` would have put before it."""
    return text[1:] if text[:1] == "'" and as_text(text[1:]) == text else text


def as_text(text: str) -> str:
    """`text` with an apostrophe wherever a spreadsheet could see a formula, number or date."""

    def defused(match: re.Match) -> str:
        # A spreadsheet that expects another separator starts cells inside our quotes too.
        starts_cell = match.start() == 0 or text[match.start() - 1] == ";"
        return "'" * starts_cell + match[0].replace("\t", "\t'").replace("\n", "\n'")

    text = printable(text)
    is_converted = _CONVERTED.fullmatch(text) and text[0] not in "+-"
    return ("'" if is_converted else "") + _FORMULA.sub(defused, text)
