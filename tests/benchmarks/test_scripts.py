"""The stand-alone benchmarks, at their smallest."""

import json

import pytest
import torch

from benchmarks import ablation, profile_call, speed
from benchmarks.loop import Case
from botorch_qhsri import optimize_qhsri
from tests.support import bowl_model, unit_box


def test_the_speed_script_prints_a_ratio_for_every_comparison(capsys):
    speed.main(["--small"])
    rows = [line for line in capsys.readouterr().out.splitlines() if line.startswith("|")][2:]
    ratios = [row.split("|")[-2] for row in rows if "not installed" not in row]
    assert len(ratios) >= 12
    assert all(float(ratio) >= 0 for ratio in ratios)


def test_operations_and_syncs_are_counted():
    x = torch.ones(3)
    counts = profile_call.count(lambda: ((x + x)[None].sum().item(), x[x > 0], x.tolist()))
    assert counts == {"operations": 5, "syncs": 3}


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


@pytest.mark.parametrize("name", [name for name in ablation.VARIANTS if name != "default"])
def test_every_variant_of_the_ablation_runs_and_resumes(name, tmp_path):
    problem = {"single": "hartmann6", "multi": "branincurrin", "noisy": "noisy-branin"}
    case = Case(problem[ablation.VARIANTS[name].suites[0]], "qhsri", 10, 1)
    gap = ablation.median_gap(name, case, 1, tmp_path)
    (path,) = tmp_path.glob("*.json")
    stored = path.read_text()
    assert json.loads(stored)["runs"][0]["trace"]["evaluations"][-1] > 10
    assert ablation.median_gap(name, case, 1, tmp_path) == gap > 0
    assert path.read_text() == stored
