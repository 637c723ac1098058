"""The speed benchmarks, at their smallest."""

from functools import partial

import pytest
import torch

from benchmarks.experiments import agreement, profile_call, scale, speed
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
    ("problem", "replicate", "operations", "syncs"),
    [
        ("hartmann6", False, 1500, 20),
        ("ackley5", False, 1500, 20),
        ("dtlz2", False, 4000, 40),
        ("branincurrin", False, 4000, 40),
        ("hartmann6", True, 2500, 40),
    ],
)
def test_a_batch_of_100_keeps_within_its_operations_and_syncs(
    problem, replicate, operations, syncs
):
    step = Bench(torch.device("cpu")).step(problem, 100, 100)
    job = partial(optimize_qhsri, step.model, step.bounds, step.q, replicate=replicate, seed=0)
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
    expected = {f"speed-{name}" for name in [*speed.SECTIONS, "setup"] if name != "agreement"}
    assert speed_tables.stored_tables(tmp_path).keys() == expected
    _, exact, local = results.read(tmp_path / "speed/switch.json")["rows"]
    assert (exact["model"], local["model"]) == ("SingleTaskGP", "LocalGP")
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
    assert row["two_threads"] > 0


def test_tables_hold_ratios_of_the_stored_figures(tmp_path):
    settings = {"device": "cpu", "small": False, "clock": "wall"}
    rows = [{"kind": kind, "problems": 1, "seconds": s} for kind, s in (("a", 2.0), ("b", 7.0))]
    results.write_record(tmp_path / "speed/campaigns.json", {"settings": settings, "rows": rows})
    assert speed_tables.make_tables(tmp_path)["speed-campaigns"].endswith("| b | 1 | 7 | 3.5 |")
    assert speed_tables.stored_tables(tmp_path / "empty") == {}


@pytest.mark.slow
def test_a_device_is_checked_against_the_cpu(device):
    assert all(row["agrees"] for row in agreement.agreement(Bench(device, small=True)))


@pytest.mark.parametrize("faulty", [0, 1], ids=["means", "batch"])
def test_a_device_that_disagrees_fails_the_command(tmp_path, monkeypatch, faulty):
    def step(bench, name, device):
        parts = [torch.arange(9.0)[:, None]] * 2
        parts[faulty] = parts[faulty] - float(isinstance(device, torch.device))
        return parts

    monkeypatch.setattr(agreement, "_step", step)
    with pytest.raises(SystemExit, match="disagrees with the CPU"):
        speed.main(["--only", "agreement", "--out", str(tmp_path)])
