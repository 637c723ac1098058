"""Tables on their way into files. Text stays text, and a file is replaced whole or not at all."""

import csv
import io
import os
import shutil
import sys
import zipfile
from collections.abc import Iterable, Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any

from botorch_qhsri._extras import require
from botorch_qhsri._problem.parameters import spelled
from botorch_qhsri._study.sheets.cells import as_text, printable

_WORKBOOK_ROWS = 2**20
_SIGNATURE = b"Written by qhsri."  # the archive's comment, which no program saves again


class Time(str):
    """A moment in ISO 8601, which is written as it is."""


def check_writable(path: Path, rows: int = 0) -> None:
    """Raise now what `write_sheet` would raise only after the work is done."""
    if path.suffix.lower() == ".xlsx":
        require("openpyxl", extra="xlsx")
        _check_fits(rows)
    if path.is_dir() or not os.access(path if path.exists() else path.resolve().parent, os.W_OK):
        raise ValueError(f"{path} cannot be written: check its folder and its permissions.")


def write_sheet(path: Path | None, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Write a workbook if `path` ends in .xlsx, and otherwise CSV. None is standard output.

    A cell that is None stays empty.
    """
    if path is not None and path.suffix.lower() == ".xlsx":
        write_whole(path, _workbook([header, *rows]))
        return
    text = as_csv(header, rows, "\t" if path is not None and path.suffix.lower() == ".tsv" else ",")
    if path is None:
        _print_whole(text)
    else:  # Excel reads a file as UTF-8 only if it starts with a byte-order mark
        write_whole(path, text.encode("ascii" if text.isascii() else "utf-8-sig"))


def as_csv(header: Sequence[str], rows: Iterable[Sequence[Any]], separator: str = ",") -> str:
    """The text that `write_sheet` writes."""
    text, protected = io.StringIO(), lru_cache(maxsize=None)(as_text)
    csv.writer(text, lineterminator="\n", delimiter=separator).writerows(
        [protected(c) if type(c) is str else c if c is None else spelled(c) for c in row]
        for row in (header, *rows)
    )
    return text.getvalue()


def is_edited_workbook(data: bytes) -> bool:
    """Whether this is a workbook that another program has saved, with who knows what in it."""
    return data.startswith(b"PK\x03\x04") and not data.endswith(_SIGNATURE)


def write_whole(path: Path, data: bytes) -> None:
    """Give `path` this content. A kill leaves the old or the new, and nothing between."""
    if path.exists() and not path.is_file():  # a pipe or a device
        path.write_bytes(data)
        return
    path = path.resolve()
    draft = path.with_name(f".{path.name}.{os.getpid()}.new")
    try:
        with draft.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            shutil.copymode(path, draft)
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def _print_whole(text: str) -> None:
    if sys.stdout is None:
        raise ValueError("Standard output is closed. Name a file, with --csv.")
    try:
        text.encode(encoding := sys.stdout.encoding or "utf-8")
    except UnicodeEncodeError as error:
        raise ValueError(
            f"Standard output is in {encoding}, which has no {text[error.start]!r}. Name a file, "
            "with --csv."
        ) from None
    sys.stdout.write(text)
    sys.stdout.flush()


def _workbook(rows: Sequence[Sequence[Any]]) -> bytes:
    _check_fits(len(rows) - 1)
    openpyxl = require("openpyxl", extra="xlsx")
    book = openpyxl.Workbook(write_only=True)
    page = book.create_sheet("evaluations")
    page.freeze_panes = "A2"

    def text_cell(text: str) -> Any:
        cell = openpyxl.cell.WriteOnlyCell(page, printable(text))
        cell.data_type, cell.number_format = "s", "@"
        return cell

    for row in rows:
        page.append([text_cell(cell) if isinstance(cell, str) else cell for cell in row])
    book.save(data := io.BytesIO())
    with zipfile.ZipFile(data, "a") as archive:
        archive.comment = _SIGNATURE
    return data.getvalue()


def _check_fits(rows: int) -> None:
    if rows >= _WORKBOOK_ROWS:
        raise ValueError(f"A workbook holds {_WORKBOOK_ROWS - 1:,} rows, not {rows:,}. Use CSV.")
