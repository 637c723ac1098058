import io
import re
import zipfile
from pathlib import Path

import openpyxl
import pytest

from botorch_qhsri import Campaign
from botorch_qhsri._study.sheets import workbook as reader
from tests.study.dialects import workbook
from tests.study.helpers import square

PAGE, BOOK = "xl/worksheets/sheet1.xml", "xl/workbook.xml"
ROWS = [["a", "b", "y", "failure"], [0.5, 0.25, 1.5, None], [0.75, 0.25, 2.5, None]]


def edited(data, part, change):
    old, new = zipfile.ZipFile(io.BytesIO(data)), io.BytesIO()
    with zipfile.ZipFile(new, "w", zipfile.ZIP_DEFLATED) as archive:
        for name in old.namelist():
            text = old.read(name).decode()
            archive.writestr(name, change(text) if name == part else text)
    return new.getvalue()


def with_formula(column, cell, calculation=""):
    """A workbook with this XML in the first row's `column`, and these attributes of `calcPr`."""
    rows = [list(row) for row in ROWS]
    rows[1][column] = 12345
    place = f'<c r="{"ABCD"[column]}2"'
    data = edited(workbook(data=rows), PAGE, lambda t: re.sub(f"{place}.*?</c>", place + cell, t))
    return edited(data, BOOK, lambda t: re.sub("<calcPr.*?/>", f"<calcPr {calculation}/>", t))


def results(data):
    Path("a.xlsx").write_bytes(data)
    campaign = Campaign(square())
    notes = campaign.tell("a.xlsx").notes
    return [row["y"] for row in campaign.history()], notes


@pytest.mark.parametrize(
    "column, cell, values, is_noted",
    [
        (3, ' t="str"><f>IF(C2>9,"high","")</f><v></v></c>', [1.5, 2.5], False),
        (3, ' t="b"><f>C2>9</f><v>0</v></c>', [1.5, 2.5], False),
        (3, '><f>IF(C2>9,"high","")</f><v></v></c>', [1.5, 2.5], True),  # XlsxWriter's ""
        (2, ' t="str"><f>IF(A2>9,1,"")</f><v></v></c>', [2.5], False),
        (2, "><f>A2-0.5</f><v>0</v></c>", [0, 2.5], False),
    ],
)
def test_a_formula_counts_by_its_stored_value(column, cell, values, is_noted):
    found, notes = results(with_formula(column, cell))
    assert found == values and bool(notes) == is_noted


@pytest.mark.parametrize(
    "column, cell, calculation",
    [
        (2, "><f>A2*3</f><v>0</v></c>", 'calcId="124519" fullCalcOnLoad="1"'),  # XlsxWriter
        (2, "><f>A2*3</f><v>0</v></c>", 'calcMode="manual" calcOnSave="0"'),
        (2, "><f>A2*3</f><v/></c>", ""),  # openpyxl
        (0, "><f>B2*2</f><v>0</v></c>", 'fullCalcOnLoad="true"'),
        (3, '><f>IF(C2>1,"high","")</f><v>0</v></c>', 'fullCalcOnLoad="1"'),
    ],
)
def test_a_formula_that_was_never_calculated_is_refused(column, cell, calculation):
    message = f"row 2, column '{ROWS[0][column]}'.*never calculated. Open.*save it first"
    with pytest.raises(ValueError, match=message):
        results(with_formula(column, cell, calculation))


@pytest.mark.parametrize(
    "part, old, new",
    [
        (PAGE, "</sheetData>", ""),
        (PAGE, "<v>1.5</v>", "<v>one</v>"),
        (PAGE, 'r="C2"', 'r="2C"'),
        (PAGE, 'r="C2" t="n"', 'r="C2" t="s"'),
        (BOOK, "<sheets>", "<sheets><"),
        ("[Content_Types].xml", "sheet.main", "other"),
        ("xl/styles.xml", 'fontId="0"', 'fontId="x"'),
    ],
)
def test_a_damaged_workbook_gets_one_line(part, old, new):
    with pytest.raises(ValueError, match=r"^a\.xlsx is damaged, or not an \.xlsx workbook: .+$"):
        results(edited(workbook(data=ROWS), part, lambda text: text.replace(old, new)))


def test_a_workbook_that_unpacks_to_an_absurd_size_is_refused(monkeypatch):
    monkeypatch.setattr(reader, "_UNPACKED_BYTES", 10**6)
    with pytest.raises(ValueError, match="would unpack to 5,0"):
        results(edited(workbook(data=ROWS), PAGE, lambda text: text + " " * 5_000_000))


@pytest.mark.parametrize("strays", [["XFD1", "A1048576"], ["XFD2", "XFD1048576"], []])
def test_work_follows_the_cells_that_hold_something(strays):
    book = openpyxl.load_workbook(io.BytesIO(workbook(data=ROWS)))
    for place in strays:
        book.active[place] = "x"
    book.active["XFC1048575"].number_format = "0.00"
    book.save(data := io.BytesIO())
    lines = reader.read_pages(data.getvalue(), "")["data"]
    assert sum(len(line.cells) for line in lines) == 10 + len(strays) and len(lines) <= 4
    assert results(data.getvalue())[0] == [1.5, 2.5]


def test_results_on_a_second_worksheet_are_pointed_out():
    (note,) = results(workbook(data=ROWS, more=[["a", "b", "y"], [0, 0, 1]]))[1]
    assert "['more']" in note
