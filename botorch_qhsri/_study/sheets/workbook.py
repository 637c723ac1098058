"""The cells of an .xlsx workbook that hold something, whatever size its worksheets state."""

import io
import re
import warnings
import zipfile
from typing import Any

from botorch_qhsri._extras import require
from botorch_qhsri._study.sheets.cells import Uncalculated, one_line, trimmed
from botorch_qhsri._study.sheets.sheet import Line

_UNPACKED_BYTES, _UNPACKED_RATIO = 10**8, 200  # refused if above both; tables reach a ratio of 30
# How a program that cannot calculate asks the next one to. XlsxWriter then stores 0 as each value.
_STALE = re.compile(rb"""fullCalcOnLoad=["'](1|true)|calcOnSave=["'](0|false)""")


def read_pages(data: bytes, source: str) -> dict[str, list[Line]]:
    """The filled rows of each worksheet, by its title. A chart on a tab of its own has none."""
    openpyxl = require("openpyxl", extra="xlsx")
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            size = sum(part.file_size for part in archive.infolist())
            if size > max(_UNPACKED_BYTES, _UNPACKED_RATIO * len(data)):
                raise ValueError(f"it would unpack to {size:,} bytes")
            main = [name for name in archive.namelist() if name.endswith("workbook.xml")]
            is_stale = any(_STALE.search(archive.read(name)) for name in main)
        with warnings.catch_warnings():  # of features that would be lost if we saved it
            warnings.filterwarnings("ignore", module="openpyxl")
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, keep_links=False)
            pages = {page.title: _lines(page, is_stale) for page in book.worksheets}
        return {title: pages.get(title, []) for title in book.sheetnames}
    except Exception as error:  # zip, zlib, XML and openpyxl each have many kinds
        cause = one_line(f"{error.__cause__ or error}".rstrip(".") or type(error).__name__)
        raise ValueError(f"{source} is damaged, or not an .xlsx workbook: {cause}.") from None


def _lines(page: Any, is_stale: bool) -> list[Line]:
    # openpyxl's public rows fill every gap, and give either a formula or its value.
    from openpyxl.worksheet._reader import FORMULA_TAG, VALUE_TAG, WorkSheetParser

    class Parser(WorkSheetParser):
        def parse_cell(self, element: Any) -> tuple[int, Any]:
            cell = super().parse_cell(element)
            value = trimmed(cell["value"])
            if (formula := element.find(FORMULA_TAG)) is not None:
                stored = element.findtext(VALUE_TAG)
                is_lacking = value is None and element.get("t") != "str"
                if is_lacking or (is_stale and stored == "0" and element.get("t", "n") == "n"):
                    value = Uncalculated(f"={formula.text or ''}")
                    value.is_blank = stored == ""
            return cell["column"] - 1, value

    book = page.parent
    with page._get_source() as file:
        parser = Parser(
            file,
            page._shared_strings,
            True,
            book.epoch,
            book._date_formats,
            book._timedelta_formats,
        )
        rows = ((n, {j: v for j, v in row if v not in (None, "")}) for n, row in parser.parse())
        return [Line(number, cells) for number, cells in rows if cells]
