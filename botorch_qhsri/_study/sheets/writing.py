"""Tables on their way into files. Text stays text, and a file is replaced whole or not at all."""

import csv
import io
import os
import shutil
import sys
from collections.abc import Iterable, Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any

from botorch_qhsri._extras import require
from botorch_qhsri._problem.parameters import spelled
from botorch_qhsri._study.sheets.cells import as_text, printable

_WORKBOOK_ROWS = 2**20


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
    text, protected = io.StringIO(), lru_cache(maxsize=None)(as_text)
    tabs = path is not None and path.suffix.lower() == ".tsv"
    csv.writer(text, lineterminator="\n", delimiter="\t" if tabs else ",").writerows(
        [protected(c) if type(c) is str else c if c is None else spelled(c) for c in row]
        for row in (header, *rows)
    )
    if path is None:
        sys.stdout.write(text.getvalue())
    else:  # Excel reads a file as UTF-8 only if it starts with a byte-order mark
        content = text.getvalue()
        write_whole(path, content.encode("ascii" if content.isascii() else "utf-8-sig"))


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
    return data.getvalue()


def _check_fits(rows: int) -> None:
    if rows >= _WORKBOOK_ROWS:
        raise ValueError(f"A workbook holds {_WORKBOOK_ROWS - 1:,} rows, not {rows:,}. Use CSV.")
