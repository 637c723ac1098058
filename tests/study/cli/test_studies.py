import csv
import io
import os
import re
import runpy
import shutil
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

from benchmarks.experiments import plate
from botorch_qhsri import Campaign, Optimizer
from tests.study.helpers import ENVIRONMENT, ROOT, STUDY, filled, write
from tests.support import SEED

WITHOUT_TORCH = """
import sys
from botorch_qhsri._study.cli import main
for command in sys.argv[1:]:
    try:
        print("status", main(command.split()))
    except SystemExit as stop:
        print("status", stop.code)
assert "torch" not in sys.modules
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    return tmp_path


@pytest.mark.slow
def test_help_mistakes_and_tell_import_no_torch():
    Campaign(write()).ask(2)
    commands = {"--help": 0, "--version": 0, "rnu": 2, "run --help": 0, "init new.toml": 0}
    commands |= {"tell study.toml -": 0, "tell study.toml nothing.csv": 2}
    commands |= {"ask study.toml --pending": 0, "abandon study.toml 2": 0}
    done = subprocess.run(
        [sys.executable, "-c", WITHOUT_TORCH, *commands],
        input="id,error,cost\n1,0.5,3\n",
        env=ENVIRONMENT,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert list(map(int, re.findall(r"^status (\d+)", done.stdout, re.M))) == [*commands.values()]
    assert [row["error"] for row in Campaign("study.toml").history()] == [0.5]


def test_help_and_version_work_in_a_checkout_that_is_not_installed():
    def output(option):  # -S hides every installed package
        command = [sys.executable, "-S", "-m", "botorch_qhsri", option]
        return subprocess.check_output(command, env=ENVIRONMENT, text=True)

    assert "usage: qhsri" in output("--help")
    assert f'version: "{output("--version").strip()}"' in (ROOT / "CITATION.cff").read_text()


def test_every_public_name_can_be_imported():
    import botorch_qhsri

    names = {}
    exec("from botorch_qhsri import *", names)
    assert set(names) - {"__builtins__"} == set(botorch_qhsri.__all__) <= set(dir(botorch_qhsri))
    assert names["Optimizer"] is Optimizer and not hasattr(botorch_qhsri, "optimiser")


def test_init_ask_and_show_use_the_names(qhsri):
    qhsri("init")
    rows = list(csv.DictReader(io.StringIO(qhsri("ask study.toml --q 25"))))
    assert ",".join(rows[0]) == "id,rate,agents,temperature,policy,seed,error,cost,failure"
    assert rows[0]["agents"].isdigit() and rows[0]["error"] == ""
    assert "No evaluation has succeeded" in qhsri("show study.toml")
    Campaign("study.toml").tell(filled(Campaign("study.toml").pending()))
    for source in ("study.toml", "study.jsonl"):
        out = qhsri(f"show {source}")
        assert re.search(r"error +cost +rate +agents +temperature +policy +runs +error 90%", out)
        runs = sum(row["rate"] == rows[0]["rate"] for row in rows)
        assert re.search(rf"{rows[0]['agents']} .* {rows[0]['policy']} +{runs} +\[", out)


@pytest.mark.parametrize(
    "setting, command, warp",
    [
        ("", "ask study.toml --q 1", True),
        ("warp = false", "ask study.toml --q 1", False),
        ("warp = false", "ask study.toml --q 1 --warp auto", True),
        ("", "run Branin --budget 1 --warp off", False),
    ],
)
def test_warp_reaches_the_optimizer(qhsri, monkeypatch, setting, command, warp):
    made, make = [], Optimizer.__init__
    monkeypatch.setattr(
        Optimizer, "__init__", lambda o, *a, **k: made.append(o) or make(o, *a, **k)
    )
    write(setting + STUDY)
    qhsri(command)
    assert made[-1]._planner.settings.warp == warp


@pytest.mark.slow
def test_files_that_are_not_ours_or_not_yet_told_are_kept(qhsri):
    write()
    with Optimizer([[0.0], [1.0]], journal="run.jsonl") as opt:
        opt.tell([0.5], 1.0)
    Path("mine.csv").write_text("id,rate\n1,0.5\n")
    for command in ("ask study.toml --q 2 --csv", "show study.toml --csv", "show run.jsonl --csv"):
        assert "so it is kept" in qhsri(f"{command} mine.csv", status=2)
    assert "so it is kept" in qhsri("show run.jsonl --report mine.csv", status=2)
    assert "cannot be written" in qhsri("ask study.toml --q 2 --csv no/a.csv", status=2)
    assert "so it is kept" in qhsri("init", status=2)
    assert Path("mine.csv").read_text() == "id,rate\n1,0.5\n" and not Path("study.jsonl").exists()
    qhsri("ask study.toml --q 2 --csv a.csv")
    assert "2 pending evaluations" in qhsri("ask study.toml --q 2 --csv a.csv", status=2)
    for _ in range(2):
        qhsri("show study.toml --csv all.csv")
        qhsri("show run.jsonl --csv run.csv --report run.html")
    Path("all.csv").write_text(Path("all.csv").read_text().replace(",,,\n", ",1,2,\n", 1))
    assert "results that are not stored" in qhsri("show study.toml --csv all.csv", status=2)
    assert "Stored 1 result;" in qhsri("tell study.toml all.csv")
    assert "Abandoned 1. 0 pending" in qhsri("abandon study.toml --all")
    qhsri("ask study.toml --q 2 --csv a.csv")


@pytest.mark.parametrize(
    "command, message",
    [
        ("run study.toml --minimize", "--minimize does not go with a study"),
        ("run study.toml", "no command or function"),
        ("run study.toml --timeout 0", "not a time above 0"),
        ("ask study.toml --q 1 --warp log", "neither auto nor off"),
        ("ask study.toml --q 1 --device nowhere", "--device nowhere"),
        ("ask run.jsonl --q 1", "starts with a study file"),
        ("ask other.toml --q 1", "other.toml"),
        ("ask study.toml --q 1 --csv study.jsonl", "overwrite the journal"),
        ("abandon study.toml 3", "3 is not the id of a pending"),
        ("tell study.toml study.toml", "has no header"),
    ],
)
def test_mistakes_are_named(qhsri, command, message):
    write()
    assert message in qhsri(command, status=2)


@pytest.mark.slow
def test_four_plates_with_offsets_controls_names_and_a_late_assay(qhsri, folder):
    gaps = plate.screen(folder, SEED + 1, offset_sd=2.5, has_block=True)
    assert gaps["best"] < 0.5 and gaps["ten best"] < 0.5
    assert "Stored 0 results; 96 already stored" in qhsri("tell study.toml plate4.csv")
    told = {}
    for path in sorted(Path().glob("plate*.csv")):
        for well in csv.DictReader(path.read_text("cp1252").splitlines()[2:], delimiter=";"):
            told.setdefault(int(well["id"]), {}).update({k: v for k, v in well.items() if v})
    rows = Campaign("study.toml").history()
    assert sorted(row["id"] for row in rows) == list(range(1, 385))
    for row in rows:
        well = told[row["id"]]
        assert all(row[name] == well[name] for name in ("compound", "well", "plate", "scaffold"))
        for name in () if row["failure"] else ("potency", "toxicity"):
            assert row[name] == float(well[name].replace(",", "."))
    assert Counter(row["plate"] for row in rows if row["role"]) == {f"P{n}": 4 for n in "1234"}


@pytest.mark.slow
def test_the_stochastic_executable(qhsri, folder):
    shutil.copytree(ROOT / "examples/epidemic", folder / "there")
    qhsri("run there/study.toml --budget 90 --q 75 --workers 2 --synchronous --quiet")
    assert "90 evaluations" in qhsri("show there/study.toml --report report.html")
    outbreak = runpy.run_path("there/sim.py")["outbreak"]
    rows = Campaign("there/study.toml").history()
    for row in rows:
        again = outbreak(row["testing"], row["trigger"], row["policy"], row["seed"])
        assert again == {"infected": row["infected"], "cost": row["cost"]}
    assert len(rows) == 90 and "Outbreak response" in Path("report.html").read_text("utf-8")
