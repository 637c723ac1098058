import codecs
import csv
import re

import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from botorch_qhsri._problem.parameters import is_rounding
from botorch_qhsri._study.sheets import reading
from botorch_qhsri._study.sheets.cells import as_text
from botorch_qhsri._study.sheets.sheet import Names, Sheet
from botorch_qhsri._study.sheets.writing import write_sheet
from tests.study.dialects import workbook

CLEAN = "dose,Temp °C,kind\n0.125,-3.5,crème\n1200.5,21,007\n1.234,,plain\n"
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def call(data, names=("dose", "Temp °C", "kind"), labels=("crème",), **options):
        path = tmp_path / "sheet"
        path.write_bytes(data.encode() if isinstance(data, str) else data)
        return reading.read_sheet(path, Names(names), labels, **options)

    return call


ROWS = [["Title"], ["dose", "Temp °C", "kind"], [0.125, "-3,5", "crème"], [1200.5, 21, "007"]]
ROWS += [[], [1.234, None, "plain"]]
SAVED = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be")},
    **{name: CLEAN.encode(name) for name in ("utf-32", "cp1252", "mac_roman", "cp850")},
    "stray byte": CLEAN.encode().replace("è".encode(), b"\xe8"),
    "semicolons": GERMAN,
    "stated separator": "sep=;\r\n" + GERMAN.replace("\n", "\r\n"),
    "unicode text": GERMAN.replace(";", "\t").encode("utf-16"),
    "quoted commas": re.sub(r"[^;\n]+", r'"\g<0>"', GERMAN).replace(";", ","),
    "thousands": GERMAN.replace("1200", "1.200"),
    "typography": CLEAN.replace("1200", "1\u202f200").replace("-", "\u2212").replace("5", "\uff15"),
    "title": "Plate 3, dose; by day\n\n" + CLEAN,
    "blank rows": CLEAN.replace("\n", "\n,,\n\n") + "# the end\n\x1a",
    "old Mac": CLEAN.replace("\n", "\r"),
    "case and spaces": CLEAN.replace("dose", " DOSE\u200b").replace(",", " , "),
    "other columns": "".join("x,{2},{0},{1},\n".format(*s.split(",")) for s in CLEAN.splitlines()),
    "joined files": CLEAN.replace("1.234", "dose,Temp °C,kind\n1.234"),
    "workbook": workbook(notes=[["nothing"]], data=ROWS),
}


@pytest.mark.parametrize("name", SAVED)
def test_every_way_of_saving_gives_the_same_values(read, name):
    sheet = read(SAVED[name])
    assert sheet.numbers("dose") == [0.125, 1200.5, 1.234]
    assert sheet.numbers("Temp °C") == [-3.5, 21, None]
    assert sheet.cells("kind") == ["crème", "007", "plain"]


@pytest.mark.parametrize("page, label", [("cp1251", "вода"), ("cp932", "表面"), ("cp1250", "łódź")])
def test_the_labels_pick_the_code_page(read, page, label):
    data = f"kind\n{label}\n".encode(page)
    assert read(data, labels=[label]).cells("kind") == [label]
    assert read(data).is_guessed and read(data, encoding=page).cells("kind") == [label]


@pytest.mark.parametrize(
    "text, options, value",
    [
        ("a;b\n1,234;5", {"decimal": "comma"}, 1.234),
        ("a;b\n1,234;5", {"decimal": "point"}, 1234),
        ("a;b\n1,234;0,5", {}, 1.234),
        ("a;b\n1.234;1\n0,5;1", {"decimal": "comma"}, 1234),
        ("a;b\n1.234;1\n0,5;2.000,5", {}, 1234),
        ("a;b\n1,234;0.25\n0,5;0.75\n1,5;1", {}, 1.234),
        ("a,b\n1.234,5", {}, 1.234),
        ("a,b\n1.5D-03,5", {}, 0.0015),
    ],
)
def test_a_mark_before_three_digits_is_settled_by_evidence(read, text, options, value):
    assert read(text, "ab", **options).numbers("a")[0] == value


@pytest.mark.parametrize(
    "data, message",
    [
        ("a;b\n1,234;5", "row 2, column 'a': '1,234' may have three decimals"),
        ("a;b\n1.234;0,5", "'1.234' may have three decimals"),
        ('a,b\n"1,234",0.5', "'1,234' may have three decimals"),
        ('a,b\n1.125,1\n2.375,1\n"1,25",1', "row 2.*'1.125'.*row 4.*'1,25', so .* both marks"),
        ("a;b\n1,125;1\n2,375;1\n1.25;1", "row 2.*'1,125'.*row 4.*'1.25', so .* both marks"),
        ("a\tb\n1.125\t1\n1,5\t1\n1,25\t1", "row 2.*'1.125'.*row 3.*'1,5'"),
        ("a\tb\n1,125\t1\n2,375\t1\n1,25\t1", "'1,125' may have three decimals"),
        ("a,b\n\n0,5,1,5", "row 3: it has 4 cells"),
        ("a,b,c\n1,2,\n1,25,2,\n", "row 3: it has 4 cells"),
        ("a,b\n1,2\nb,a,c\n", "row 3: it has 3 cells"),
        ('a,b,c\n1,2,"\n3,4,x\n5,6,"\n', "line 2: a quotation mark makes one cell.*in line 4"),
        ('a,c,b\n1,",2\n3,",4\n', "line 2: a quotation mark makes one cell.*in line 3"),
        ('a,c,d,b\n1,",",2\n', "line 2: a quotation mark makes one cell"),
        ('a,b,c\n1,2,"as above\n3,4,x\n5,6,a 5"\n', "line 2: a quotation mark makes one cell"),
        ('a,c,b\n1,"as above,007\n3,,x\n5,",x\n', "line 2: a quotation mark makes one cell"),
        ('a,c,b,d\n1,"as above,2,x\n3,,4,"y,z"\n5,5",6,x', "line 2: a quotation mark makes"),
        ('a,c,b\n1,x,2\n3,"x,4', "line 3: a quotation mark is never closed"),
        ("a,b,A\n1,2,3", "'a' twice, as columns 1 and 3"),
        ('a,b\n1,"x\n2,y\n', "line 2: a quotation mark is never closed"),
        ("1,2\n3,4", "has no header"),
        (codecs.BOM_UTF8 + b"a,b\n1,\xe8", "line 2: this is not UTF-8"),
        (b"\xd0\xcf\x11\xe0", "Save it as .xlsx"),
        (b"PK\x03\x04 cut short", "not an .xlsx workbook"),
        (workbook(one=[["a"]], two=[["a"]]), "Choose one, with --sheet"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "bytes",
)
def test_what_is_ambiguous_is_named(read, data, message):
    with pytest.raises(ValueError, match=message):
        read(data, "ab").numbers("a")


def test_a_stated_decimal_mark_does_not_overrule_a_column_that_shows_the_other(read):
    with pytest.raises(ValueError, match=r"'12\.345'.*row 3, column 'a', has '0\.25'"):
        read("a;b\n12.345;1,5\n0.25;1", "ab", decimal="comma").numbers("a")


def test_a_table_above_the_header_is_not_taken_for_a_title(read):
    with pytest.raises(ValueError, match="two different headers, in rows 1 and 3"):
        read("a,b\n1,2\na,b,c\n3,4,5\n", "abc")


@pytest.mark.parametrize(
    "text",
    [
        'a,b,c\n1,2,"one, 2\nthree, 4"\n3,4,"say ""no"""',
        'a,b,c\n1,2,a 5" dish\n3,4,"\n',
        "a,b\n1,2,\n3,4,\n",
        'a , c , b\n1 , "two\nlines" , 2\n3 , x , 4',
    ],
)
def test_harmless_quotation_marks_and_separators_are_read(read, text):
    assert read(text, "ab").columns == {"a": ["1", "3"], "b": ["2", "4"]}


def test_workbooks_with_several_sheets_or_uncalculated_formulas(read):
    data = workbook(one=[["a"], [1]], two=[["a"], ["=1+1"]])
    assert read(data, "a", worksheet="one").numbers("a") == [1]
    assert read(data, "a", worksheet="two").numbers("a") == ["=1+1"]  # and not an empty result


def test_the_size_limit_is_stated(read, monkeypatch):
    assert reading.MAX_ROWS > 10**6
    monkeypatch.setattr(reading, "MAX_ROWS", 2)
    with pytest.raises(ValueError, match="more than 2 rows"):
        read(CLEAN)


@given(st.floats(allow_nan=False, allow_infinity=False), st.sampled_from(".,"))
def test_any_float_survives_either_decimal_mark(value, mark):
    sheet = Sheet("", [1], {"a": [repr(value).replace(".", mark)]}, decimal=mark)
    assert sheet.numbers("a") == [value]


@given(st.floats(-1e6, 1e6), st.sampled_from([".0f", ".2f", ".5f", ".2g", ".6g"]))
def test_roundings_are_recognised(value, form):
    assert is_rounding(float(format(value, form)), value)
    assert not is_rounding(100.0, 60.0) and not is_rounding(0.25, 0.256)


def test_labels_are_written_as_text(tmp_path):
    risky, safe = ["007", "=x", "1e5", "3-4", "MAR1", "TRUE", "-x", "'a"], ["96-well", "K-12", "e"]
    assert list(map(as_text, risky + safe)) == ["'" + label for label in risky] + safe
    write_sheet(tmp_path / "a.xlsx", risky, [[1.5, True]])
    header, row = openpyxl.load_workbook(tmp_path / "a.xlsx").active.iter_rows()
    assert [(cell.value, cell.data_type) for cell in header] == [(label, "s") for label in risky]
    write_sheet(tmp_path / "a.csv", ["=x", "b", "c"], [[-1.5, True, None]])
    rows = list(csv.reader((tmp_path / "a.csv").read_text().splitlines()))
    assert rows == [["'=x", "b", "c"], ["-1.5", "true", ""]] and row[0].value == 1.5
