"""`python -m benchmarks`: its commands, and `run`'s suites, resuming and refusals."""

import json
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest

from benchmarks.__main__ import COMMANDS, main
from benchmarks.harness import runner
from benchmarks.harness.loop import Setup
from benchmarks.harness.suites import RETIRED, SUITES
from benchmarks.problems import Data


def run(out, line):
    main(["run", *line.split(), "--out", str(out)])


def stored(folder):
    return [json.loads(path.read_text()) for path in sorted(folder.glob("*.json"))]


def test_the_commands_are_listed_without_importing_torch():
    line = [sys.executable, "-X", "importtime", "-m", "benchmarks", "--help"]
    done = subprocess.run(line, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert set(COMMANDS) <= set(done.stdout.split())
    assert "argparse" in done.stderr
    assert "torch" not in done.stderr.split()


@pytest.mark.parametrize("name", [name for name in COMMANDS if name != "ax"])  # Ax loads slowly
def test_a_command_reads_its_own_arguments(name, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([name, "--help"])
    assert capsys.readouterr().out.startswith(f"usage: python -m benchmarks {name} ")


@pytest.mark.slow
@pytest.mark.usefixtures("short_nsga2", "stock_qlogehvi")
@pytest.mark.filterwarnings("ignore:The model predicts held-out runs")  # from so few, it may not
def test_quick_runs_at_its_smallest_size_and_is_reported(tmp_path, capsys):
    run(tmp_path, "quick --seeds 1 --q 1 --batches 1")
    files = stored(tmp_path / "quick")
    assert len(files) == len(SUITES["quick"])
    for (only,) in (content["runs"] for content in files):
        before, after = only["trace"]["evaluations"]
        assert (only["status"], after - before) == ("done", 1)
        assert only["environment"]["botorch"].startswith("0.")
    main(["report", "--results", str(tmp_path)])
    assert "| qLogNEHVI | 1 |" in capsys.readouterr().out
    assert (tmp_path / "quick.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_gpu_suite_runs_on_the_cpu_and_resumes(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("benchmarks.experiments.sweeps.REPEATS", 1)
    run(tmp_path, "gpu --small --device cpu")
    (first,) = stored(tmp_path / "gpu")
    assert {row["point"]["sweep"] for row in first["sweeps"]} == {
        *("pool", "n", "q, distinct", "q, replicating")
    }
    run(tmp_path, "gpu --small --device cpu")
    assert stored(tmp_path / "gpu") == [first]
    main(["report", "--results", str(tmp_path)])
    assert "| pool | 1,000 | 30 | 4 |" in capsys.readouterr().out
    assert (tmp_path / "gpu-sweeps.png").exists()


def test_an_interrupted_suite_resumes_with_the_missing_seeds(tmp_path, monkeypatch):
    line, real, calls = "custom --problems zdt1 --methods sobol --seeds 3", runner.run_loop, []

    def interrupted_once(case, seed, *rest, **more):
        calls.append(seed)
        if len(calls) == 2:
            raise KeyboardInterrupt
        return real(case, seed, *rest, **more)

    monkeypatch.setattr(runner, "run_loop", interrupted_once)
    with pytest.raises(KeyboardInterrupt):
        run(tmp_path, line)
    run(tmp_path, line)
    assert calls == [0, 1, 1, 2]
    assert [one["seed"] for one in stored(tmp_path / "custom")[0]["runs"]] == [0, 1, 2]


def test_a_stopped_run_is_reported_and_tried_again_under_other_limits(tmp_path, capsys):
    line = "custom --problems hartmann6 --methods sobol --seeds 1"
    run(tmp_path, f"{line} --memory 0.001")
    main(["report", "--results", str(tmp_path)])
    assert "| Sobol | 0 | 1: memory cap (0.001 GB) |" in capsys.readouterr().out
    run(tmp_path, line)
    assert [one["status"] for one in stored(tmp_path / "custom")[0]["runs"]] == ["done"]


@pytest.mark.slow
def test_every_suite_pairs_methods_with_problems_that_they_can_take(barrel):
    for case in {case for suite in (SUITES | RETIRED).values() for case in suite}:
        if case.problem.startswith(("cnn", "citycovid")):
            assert case.method not in runner.ONE_OBJECTIVE
        else:  # the made-up pool is too small for the suite's batches
            case = replace(case, q=1) if case.problem == "barrel" else case
            runner._check(case, Setup(data=Data(barrel=barrel)))


def test_seeds_can_start_anywhere_and_a_retired_suite_still_runs(tmp_path):
    run(tmp_path, "basins --q 2 --batches 1 --seeds 2 --first-seed 100")
    (only,) = stored(tmp_path / "basins")
    assert only["case"]["method"] == "qhsri"
    assert [one["seed"] for one in only["runs"]] == [100, 101]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("custom", "needs --problems and --methods"),
        ("quick --q 0", "at least 1, got '0'"),
        ("quick --timeout nan", "above 0, got 'nan'"),
        ("quick --device cuda:99", "got 'cuda:99'"),
        ("quick --problems zdt1", "no such case with zdt1"),
        ("quick --small", "--small does not apply"),
        ("quick --first-seed x", "at least 0, got 'x'"),
        ("gpu --first-seed 5", "--first-seed does not apply"),
        ("custom --problems levy8 --methods top-ei", "cannot search levy8's box"),
        ("custom --problems noisy-branin --methods cma", "assumes no noise"),
        ("gpu --q 5", "--q does not apply"),
        ("custom --problems zdt1 --methods qlogei", "zdt1's 2 objectives"),
        ("custom --problems noisy-branin --methods qlogei", "use 'qlognei'"),
        ("custom --problems citycovid --methods sobol", "--citycovid must be a folder"),
    ],
)
def test_bad_arguments_are_refused_before_anything_runs(tmp_path, capsys, line, message):
    with pytest.raises(SystemExit, match="2"):
        run(tmp_path, line)
    assert message in capsys.readouterr().err
    assert not list(tmp_path.iterdir())
