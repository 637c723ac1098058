"""Stored results, and the tables and figures made from them."""

import json
import re
import shutil
import subprocess
from pathlib import Path

import pytest

from benchmarks.harness import results
from benchmarks.harness.loop import Case, Setup
from benchmarks.harness.suites import SUITES
from benchmarks.report import ax_tables, entry_tables, figures, pages, paper_tables, summary, tables

ROOT = Path(__file__).parents[2]
VERSION_1 = Path(__file__).parent / "fixtures" / "version1"
VERSION_2 = VERSION_1.with_name("version2")


def store(folder, method, gaps, seconds=1, problem="hartmann6", q=5, batches=1):
    file = results.CaseFile(folder, Case(problem, method, q, batches), Setup())
    for seed, gap in enumerate(gaps):
        trace = dict.fromkeys(("evaluations", "unique"), [30] + [35] * batches)
        trace |= dict.fromkeys(("evaluated", "estimated"), [seed - 103] * batches + [seed - gap])
        trace |= {"fit_cpu": [0] + [0.5] * batches, "select_cpu": [0] + [seconds] * batches}
        trace["predicted"] = [None] * (batches + 1)
        file.add({"seed": seed, "status": "done", "optimum": seed, "trace": trace})
    return file


def test_tables_and_figures_show_medians_with_5_and_95_percent(tmp_path):
    store(tmp_path / "single", "qhsri", range(0, 101, 10), seconds=0.25)
    store(tmp_path / "single", "qlogei", [20, 25, 99], seconds=30)
    made = pages.make_tables(tmp_path, "cpu")
    assert "| Optimizer | 11 | 50 (5.0 to 95) | 1 of 11 |  |  | 0.75 |" in made["single"]
    figure = figures.suite_figure(list(summary.load(tmp_path / "single").values()), "cpu")
    by_evaluations, by_time = figure.axes
    assert by_evaluations.lines[0].get_xydata().tolist() == [[30, 103], [35, 10]]  # 3 shared seeds
    assert by_time.lines[1].get_xydata().tolist() == [[30.5, 25]]
    assert set(by_evaluations.collections[0].get_paths()[0].vertices[:, 1].round()) == {1, 19, 103}


@pytest.mark.slow
def test_seeds_that_a_peer_did_not_run_cannot_flatter_us(tmp_path):
    store(tmp_path / "single", "qhsri", [0.12] * 5 + [0.0001] * 6)
    store(tmp_path / "single", "thompson", [0.1201] * 5)
    store(tmp_path / "single", "sobol", [1.2] * 11)
    made = pages.make_tables(tmp_path, "cpu")
    assert made["standing"].endswith(
        "| Optimizer | Thompson | 5 | 1.0 (1.0 to 1.0) | tie | 1.5 / 1.5 |"
    )
    assert "| 6 of 11 |" in made["single"]


def test_an_entry_point_is_judged_and_timed_on_the_seeds_of_its_peer(tmp_path):
    for problem, gap in [("hartmann6", 1), ("levy8", 16)]:
        store(tmp_path / "single", "qhsri", [gap, gap, 1e-4], seconds=0.5, problem=problem)
        store(tmp_path / "single", "qlogei", [2, 2], seconds=29.5, problem=problem)
    made = entry_tables.make_tables(tmp_path)
    peer, generator, _, optimizer, _ = made["entry-points"].splitlines()[2:]
    assert "| 1 | 30 |" in peer
    assert "| not run |" in generator
    assert re.search(r"\| 2.0 \(.*\) \| 1.0 \|", optimizer)  # sqrt(0.5 * 8)
    assert made["warps"].endswith("| levy8 | 2.0 |  |  |  |  |  | 16 |")


def test_the_summary_names_each_family_that_we_do_not_lead(tmp_path):
    scores = {"qhsri": [(8, 9), (1, 9), (1, 2)], "thompson": [(1, 2), (9, 1), (8, 9)]}
    for name, each in scores.items():
        cases = [{"a": {"score": a}, "b": {"score": b}} for a, b in each]
        runs = dict(zip("xyz", cases, strict=True))
        results.write(tmp_path / "scoreboard" / "publishing" / f"{name}.json", {"runs": runs})
    made = entry_tables.make_tables(tmp_path)["scoreboard-summary"]
    assert made.endswith("ahead in 1; tied in `y`; behind in `z`.")


def test_bbob_counts_functions_once_on_shared_instances_with_a_floor(tmp_path):
    gaps = {"qhsri": ([0, 0, 7], [8]), "cma": ([1e-6, 1e-6], [2]), "tpe": ([1e-4], [800])}
    for method, each in gaps.items():
        for name, values in zip(["bbob10-f1", "bbob10-f2"], each, strict=True):
            store(tmp_path / "bbob", method, values, problem=name)
    made = pages.make_tables(tmp_path, "cpu")
    ours, cma, tpe, best = made["bbob"].splitlines()[2:]
    assert ours.startswith("| Optimizer | 4 | 1.5 |")
    assert cma.startswith("| CMA-ES | 3 | 1.5 | 0.20 (")  # sqrt(0.01 * 4)
    assert "| 0.0010 (" in tpe
    assert (tpe[-8:], best[-8:]) == ("2 of 2 |", "1 of 2 |")
    assert "| f1 | 1 | 1e-08 | 1e-06 | 0.0001 |" in made["bbob-functions"]
    figure = figures.bbob_figure(list(summary.load(tmp_path / "bbob").values()), "cpu")
    assert figure.axes[0].lines[0].get_ydata()[-1] == pytest.approx(8e-8**0.5)


@pytest.mark.slow
def test_the_papers_table_compares_after_the_same_batches_on_enough_seeds(tmp_path):
    sizes = {"problem": "branin12", "q": 25}
    store(tmp_path / "paper", "qhsri-paper", [4] * 5, batches=2, **sizes)
    for rival, gaps in [("qlogei", [40] * 5), ("thompson", [500] * 5), ("pf", [900] * 4)]:
        store(tmp_path / "single", rival, gaps, **sizes)
    table = paper_tables.make_tables(tmp_path)["paper-findings"]
    cell = "2 batches: gap 4.0, 3.0 s. Ahead of Thompson (1). BEHIND qLogEI (1)"
    assert f"| {cell} | Not run |" in table


def test_version_1_results_open_and_take_more_runs(tmp_path):
    made = pages.make_tables(VERSION_1, "cpu")
    assert "| hartmann6, 8 x 25 | qLogEI | 1 | 0.12 (0.12 to 0.12) |" in made["single"]
    assert "| pool | 1,000 | 30 | 4 |" in made["gpu"]
    assert "| qLogEI | not recorded (1) |" in made["provenance"]
    shutil.copytree(VERSION_1 / "single", tmp_path / "single")
    file = results.CaseFile(tmp_path / "single", Case("hartmann6", "qlogei", 25, 8), Setup())
    (old,) = file.runs()
    file.add({**old, "seed": 9})
    assert file.runs()[0] == old
    assert (results.read(file.path)["version"], file.runs()[1]["commit"]) == (2, results.commit())


def test_suites_and_methods_that_are_no_longer_published_still_open():
    made = pages.make_tables(VERSION_2, "cpu")
    assert "| zdt2, 4 x 20 | qLogNEHVI | 5 | 0.15 (0.11 to 0.21) |" in made["heldout"]
    assert "| Optimizer, no replicates | 5 | 0.13 (0.040 to 0.13) |" in made["replication"]
    assert "| qHSRI 0.1 | 1 |" in made["bbob40"]
    assert "| bbob10-f10, 9 x 100 | Optimizer | 3 |" in made["ablation/no-region"]


@pytest.mark.skipif(not shutil.which("git"), reason="needs git")
def test_the_commit_is_that_of_the_imported_package(tmp_path, monkeypatch):
    def git(*arguments):
        author = ["-c", "user.name=test", "-c", "user.email=test@example.org"]
        return subprocess.check_output(["git", *author, *arguments], cwd=tmp_path, text=True)

    source = tmp_path / "package" / "__init__.py"
    source.parent.mkdir()
    source.touch()
    monkeypatch.setattr("botorch_qhsri.__file__", str(source))
    commit = results.commit.__wrapped__
    assert commit() is None
    for command in ("init", "add .", "commit --no-gpg-sign -m first"):
        git(*command.split())
    assert commit() == git("rev-parse", "HEAD")[:7]
    source.write_text("edited = True")
    assert commit() == git("rev-parse", "HEAD")[:7] + "+"


def test_a_record_is_stored_with_its_provenance_and_tabulated(tmp_path):
    row = {"strategy": "a", "trials": 5, "seeds": 1}
    record = {"observations": 7, "timeout": 9, "rows": [row | {"cpu": 1.234}, row | {"cpu": None}]}
    assert ax_tables.make_tables(tmp_path) == {}
    results.write_record(tmp_path / ax_tables.RECORD, record)
    assert results.read(tmp_path / ax_tables.RECORD).keys() >= {"commit", "environment", "version"}
    table = ax_tables.make_tables(tmp_path)["ax-speed"]
    assert "| a | 7 | 5 | 1 | 1.2 |" in table
    assert "stopped after 9 s" in table


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (json.dumps({"version": 3}), "format version 3; this release reads up to 2"),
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
    assert pages.fill_page(page, {"t": r"\1"}) == page.replace("old", r"\1")
    with pytest.raises(ValueError, match="asks for table 't'; there are u"):
        pages.fill_page(page, {"u": ""})
    with pytest.raises(ValueError, match="lacks its <!-- end -->"):
        pages.fill_page("<!-- table: t -->\nprose\n" + page, {"t": ""})


@pytest.fixture(scope="module")
def published():
    return pages.page_tables(ROOT / "benchmarks/results", "cpu")


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda p: p.name
)
def test_published_tables_are_those_of_the_committed_results(page, published):
    text = page.read_text("utf-8")
    assert pages.fill_page(text, published) == text


@pytest.mark.parametrize("suite", SUITES)
def test_committed_results_are_the_first_seeds_of_the_suites_cases(suite):
    """So no published run has other settings, a tuning seed, or a seed picked by its result."""
    for group in summary.load(ROOT / "benchmarks/results" / suite).values():
        for series in group:
            seeds = [run["seed"] for run in series.runs]
            assert seeds == list(range(SUITES[suite][series.case]))[: len(seeds)]
