"""Stored results, and the tables and figures made from them."""

import json
from pathlib import Path

import pytest

from benchmarks import figures, report, results, summary, tables
from benchmarks.loop import Case, Setup
from benchmarks.suites import SUITES

ROOT = Path(__file__).parents[2]
VERSION_1 = Path(__file__).parent / "fixtures" / "version1"


def store(folder, method, gaps, seconds):
    file = results.CaseFile(folder, Case("hartmann6", method, 5, 1), Setup())
    for seed, gap in enumerate(gaps):
        trace = {"evaluations": [30, 35], "unique": [30, 35], "predicted": [None, None]}
        trace |= {key: [-100, 3 - gap] for key in ("evaluated", "estimated")}
        trace |= {"fit_cpu": [0, 0.5], "select_cpu": [0, seconds]}
        file.add({"seed": seed, "status": "done", "optimum": 3, "trace": trace})
    return file


def test_tables_and_figures_show_medians_with_5_and_95_percent(tmp_path):
    store(tmp_path / "single", "qhsri", range(0, 101, 10), seconds=0.25)
    store(tmp_path / "single", "qlogei", [20, 25, 99], seconds=30)
    store(tmp_path / "single", "thompson", [26], seconds=1)
    made = report.make_tables(tmp_path, "cpu")
    assert "| hartmann6, 1 x 5 | qHSRI | 11 | 50 (5.0 to 95) | 0.50 | 0.25 |" in made["single"]
    assert made["headline"].endswith("| qLogEI | 25 | 50 | 2.0 | 120 |")
    figure = figures.suite_figure(list(summary.load(tmp_path / "single").values()), "cpu")
    by_evaluations, by_time = figure.axes
    assert by_evaluations.lines[0].get_xydata().tolist() == [[30, 103], [35, 50]]
    assert by_time.lines[1].get_xydata().tolist() == [[30.5, 25]]
    assert set(by_evaluations.collections[0].get_paths()[0].vertices[:, 1].round()) == {5, 95, 103}


def test_version_1_results_open():
    made = report.make_tables(VERSION_1, "cpu")
    assert "| hartmann6, 8 x 25 | qLogEI | 1 | 0.12 (0.12 to 0.12) |" in made["single"]
    assert "| pool | 1,000 | 30 | 4 |" in made["gpu"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (json.dumps({"version": 2}), "format version 2; this release reads up to 1"),
        ("[]", "no format version"),
        ("{", "not a results file"),
    ],
)
def test_newer_and_foreign_files_are_refused(tmp_path, text, message):
    (tmp_path / "a.json").write_text(text)
    with pytest.raises(ValueError, match=message):
        summary.load(tmp_path)


def test_runs_with_other_settings_are_never_mixed_in(tmp_path):
    store(tmp_path, "qhsri", [1], seconds=1)
    with pytest.raises(ValueError, match="Choose another --out"):
        results.CaseFile(tmp_path, Case("hartmann6", "qhsri", 5, 1, initial=7), Setup()).runs()


def test_cells_stay_text():
    assert tables.markdown([{"a": "x|<b>\n*y*"}]).endswith(r"| x\|&lt;b&gt; \*y\* |")


def test_only_marked_tables_of_a_page_change():
    page = "a\n<!-- table: t -->\nold\n<!-- end -->\nb\n"
    assert report.fill_page(page, {"t": r"\1"}) == page.replace("old", r"\1")
    with pytest.raises(ValueError, match="asks for table 't'; there are u"):
        report.fill_page(page, {"u": ""})


@pytest.mark.parametrize("page", ["README.md", "docs/benchmarks.md"])
def test_published_tables_are_those_of_the_committed_results(page):
    text = (ROOT / page).read_text("utf-8")
    assert report.fill_page(text, report.make_tables(ROOT / "benchmarks/results", "cpu")) == text


@pytest.mark.parametrize("suite", sorted(set(SUITES) - {"quick", "paper"}))
def test_committed_results_are_what_the_suite_runs(suite):
    groups = summary.load(ROOT / "benchmarks/results" / suite).values()
    assert {s.case: len(s.runs) for group in groups for s in group} == SUITES[suite]
