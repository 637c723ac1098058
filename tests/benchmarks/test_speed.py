"""The speed benchmarks, at their smallest."""

from functools import partial

import pytest
import torch

from benchmarks.experiments import profile_call, scale, speed
from benchmarks.experiments.timing import Bench
from benchmarks.harness import results
from benchmarks.report import speed_tables
from botorch_qhsri import hsri_weights, optimize_qhsri
from tests.support import bowl_model, unit_box


def test_operations_and_syncs_are_counted():
    x = torch.ones(3)
    counts = profile_call.count(lambda: ((x + x)[None].sum().item(), x[x > 0], x.tolist()))
    assert counts == {"operations": 5, "syncs": 3}


@pytest.mark.slow
@pytest.mark.parametrize("m", [1, 2])
def test_neither_count_grows_with_q_when_replicating(m):
    model = bowl_model(m=m).eval()

    def count(q):
        return profile_call.count(
            lambda: optimize_qhsri(model, unit_box(3), q, replicate=True, seed=0)
        )

    count(1)  # fills caches
    few, many = count(100), count(100_000)
    assert 0 < many["syncs"] <= few["syncs"]
    assert many["operations"] <= few["operations"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "operations", "syncs"), [("hartmann6", 2500, 25), ("dtlz2", 6000, 60)]
)
def test_a_batch_of_100_keeps_within_its_operations_and_syncs(problem, operations, syncs):
    step = Bench(torch.device("cpu")).step(problem, 200, 100)
    job = partial(optimize_qhsri, step.model, step.bounds, step.q, seed=0)
    counts = profile_call.count(job)
    assert counts["operations"] <= operations
    assert counts["syncs"] <= syncs


def test_a_batch_of_sharpe_problems_is_solved_as_one():
    assets = torch.rand(64, 200, 3, dtype=torch.float64)
    assert profile_call.count(lambda: hsri_weights(assets))["syncs"] <= 20


def test_every_stage_of_the_profile_is_found():
    model = bowl_model()
    shares = profile_call.shares(lambda: optimize_qhsri(model, unit_box(3), 120), 1)
    assert all(0 < share < 1 for share in shares.values())


@pytest.mark.slow
def test_every_section_is_stored_tabled_and_resumed(tmp_path, capsys, stock_qlogehvi, monkeypatch):
    monkeypatch.setattr(scale, "STEPS", ((1000, 1), (2900, 2)))  # at small sizes the rest are alike
    monkeypatch.setattr(profile_call, "CASES", [("dtlz2", 100, False), ("hartmann6", 100, True)])
    arguments = ["--small", "--clock", "cpu", "--out", str(tmp_path)]
    speed.main(arguments)
    assert {f"speed-{name}" for name in speed.SECTIONS} < speed_tables.make_tables(tmp_path).keys()
    _, exact, local = results.read(tmp_path / "speed/switch.json")["rows"]
    assert (exact["model"], local["model"]) == ("SingleTaskGP", "LocalGP")
    assert results.read(tmp_path / "speed/pool.json")["rows"][0]["same_batch"]
    (tmp_path / "speed/variants.json").unlink()
    capsys.readouterr()
    speed.main(arguments)
    measured = [line for line in capsys.readouterr().out.splitlines() if "Measuring" in line]
    assert measured == ["Measuring variants"]


def test_a_step_is_timed_again_on_two_threads_by_the_wall_clock(monkeypatch):
    threads = []
    monkeypatch.setattr(torch, "set_num_threads", threads.append)
    row = scale._step(Bench(torch.device("cpu"), small=True), 0, 1)
    assert threads == [2, torch.get_num_threads()]
    assert row["two_threads_ratio"] == row["two_threads"] / (row["fit"] + row["choose"])


def test_goals_are_judged_from_the_stored_figures(tmp_path):
    settings = {"device": "cpu", "small": False, "clock": "wall"}
    rows = [
        {"job": "q = 100", "seconds": 0.05, "other": other, "other_seconds": 5.0}
        for other in ("joint qLogNEI", "pathwise Thompson sampling")
    ]
    results.write_record(tmp_path / "speed/peers.json", {"settings": settings, "rows": rows})
    goals = speed_tables.make_tables(tmp_path)["speed-goals"].splitlines()[2:]
    assert [line.split(" | ")[1:] for line in goals] == [
        ["100", "≥ 200", "no |"],
        ["100", "≥ 12", "yes |"],
    ]
    assert speed_tables.make_tables(tmp_path / "empty") == {}
