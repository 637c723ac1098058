"""We never delete what a user put in a file."""

from pathlib import Path

import openpyxl
import pytest
from openpyxl.comments import Comment

from botorch_qhsri import Campaign, Optimizer
from tests.study.helpers import STUDY, filled, write

COMMANDS = ["ask study.toml --q 2", "show study.toml"]


def written_and_told(qhsri, command, name):
    Campaign(write(STUDY.replace("100_000", "9"))).tell(filled(Campaign("study.toml").ask(2)))
    qhsri(f"{command} --csv {name}")
    Campaign("study.toml").tell(filled(Campaign("study.toml").pending()))
    return Path(name)


@pytest.mark.parametrize("command", COMMANDS)
@pytest.mark.parametrize("add", ["create_sheet", "create_chartsheet"])
def test_a_workbook_with_another_worksheet_is_refused(qhsri, command, add):
    path = written_and_told(qhsri, command, "plate.xlsx")
    book = openpyxl.load_workbook(path)
    page = getattr(book, add)("mine")
    page.add_chart(openpyxl.chart.BarChart())
    book.save(path)
    before = path.read_bytes()
    assert "['mine'], so it is kept" in qhsri(f"{command} --csv plate.xlsx", status=2)
    assert path.read_bytes() == before and Campaign("study.toml").pending() == []


@pytest.mark.parametrize("command", COMMANDS)
def test_a_workbook_that_someone_has_saved_is_copied_first(qhsri, command):
    path = written_and_told(qhsri, command, "plate.xlsx")
    book = openpyxl.load_workbook(path)
    book.active["B2"].comment = Comment("check this", "")
    book.save(path)
    before = path.read_bytes()
    qhsri(f"{command} --csv plate.xlsx")
    assert Path("plate.xlsx.1.bak").read_bytes() == before != path.read_bytes()


@pytest.mark.slow
@pytest.mark.parametrize("command", COMMANDS)
@pytest.mark.parametrize(
    "edit",
    [
        lambda text: "Plate 3, by the window\n" + text,
        lambda text: text + "# the lamp was off\n",
        lambda text: text.replace("\n", ",\n").removesuffix("\n") + "a note without a header\n",
        lambda text: text.removesuffix("\n") + "cloudy\n",
    ],
    ids=["title", "comment", "margin", "cell"],
)
def test_a_text_that_holds_more_than_the_journal_is_copied_first(qhsri, capsys, command, edit):
    path = written_and_told(qhsri, command, "plate.csv")
    Path("plate.csv.1.bak").write_text("an older one")
    path.write_text(before := edit(path.read_text()))
    qhsri(f"{command} --csv plate.csv")
    assert Path("plate.csv.2.bak").read_text() == before != path.read_text()
    assert Path("plate.csv.1.bak").read_text() == "an older one"


@pytest.mark.parametrize("command", COMMANDS)
@pytest.mark.parametrize("name", ["plate.csv", "plate.xlsx"])
def test_a_file_that_holds_nothing_new_leaves_no_copy(qhsri, command, name):
    path = written_and_told(qhsri, command, name)
    if name == "plate.csv" and "ask" in command:
        path.write_text(path.read_text().replace(",,,\n", f",{3 / 7:.15g},50,\n", 1))
    qhsri(f"{command} --csv {name}")
    assert not list(Path().glob("*.bak"))


def test_the_export_of_a_campaign_without_names_is_copied_only_if_edited(qhsri):
    with Optimizer([[0.0], [1.0]], journal="run.jsonl") as opt:
        opt.tell([[0.25], [0.5]], [1.5, None])
        X = opt.ask()
        qhsri("show run.jsonl --csv run.csv")
        opt.tell(X, 2.5)
    qhsri("show run.jsonl --csv run.csv")
    assert not list(Path().glob("*.bak"))
    Path("run.csv").write_text(Path("run.csv").read_text().replace(",1.5,", ",1.75,"))
    qhsri("show run.jsonl --csv run.csv")
    assert ",1.75," in Path("run.csv.1.bak").read_text()
