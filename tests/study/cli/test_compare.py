"""`qhsri compare`, against values worked out by hand."""

import re
import uuid
from pathlib import Path

import pytest
import torch
from botorch.models.deterministic import GenericDeterministicModel
from botorch.test_functions import Branin
from torch.quasirandom import SobolEngine

from botorch_qhsri._study.compare import methods
from botorch_qhsri._study.compare.stated import StatedTask
from tests.study.helpers import write

STUDY = """
[parameters]
a = { low = 0.01, high = 1, log = true }
n = { low = 0, high = 9, type = "int" }
"""
SMALL = "--q 4 --batches 1 --seeds 1"


def study(body, tables, settings=""):
    name = f"sim_{uuid.uuid4().hex}"  # a process imports a module once
    Path(f"{name}.py").write_text(f"import random\ndef f(a, n):\n    {body}\n")
    return write(f'function = "{name}:f"\n{settings}{STUDY}{tables}')


def medians(out):
    rows = [re.split(r"\s{2,}", line) for line in out.splitlines()[3:]]
    return {row[0]: float(row[2]) for row in rows}


def sobol_points(count, seed=0):
    return SobolEngine(2, scramble=True, seed=seed).draw(count, dtype=torch.float64)


def test_the_gap_is_the_median_over_seeds(qhsri):
    out = qhsri("compare Branin --methods sobol --q 7 --batches 2 --seeds 3")
    problem = Branin()
    low, high = problem.bounds
    best = torch.stack([problem(low + (high - low) * sobol_points(24, s)).min() for s in range(3)])
    assert medians(out)["Sobol"] == pytest.approx(best.median().item() - 0.397887, rel=1e-3)


def test_a_study_counts_only_feasible_runs_that_did_not_fail(qhsri):
    tables = "[objectives]\ny = { target = 0.5 }\n[constraints]\ncost = { min = 2, max = 6 }"
    study("return {'y': a / (n != 4), 'cost': n}", tables)
    out = qhsri("compare study.toml --methods sobol --q 30 --batches 1 --seeds 1")
    X = sobol_points(40)
    a, n = 10 ** (2 * X[:, 0] - 2), (9 * X[:, 1]).round()
    best = (a - 0.5).abs()[(n >= 2) & (n <= 6) & (n != 4)].min().item()
    assert "median miss of y" in out
    assert medians(out)["Sobol"] == pytest.approx(best, rel=1e-3)
    assert not list(Path().glob("*.jsonl"))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::botorch_qhsri.QHSRIWarning")  # about so few runs
@pytest.mark.parametrize(
    ("settings", "tables", "result", "rival"),
    [
        (
            "noisy = true",
            '[objectives]\ny = "minimize"\n[constraints]\ncost = { max = 6 }',
            "{'y': (a + random.gauss(0, 0.01)) / (n != 4), 'cost': n}",
            "qLogNEI",
        ),
        (
            "",
            '[objectives]\ny = "minimize"\nz = "maximize"\n[constraints]\ncost = { max = 6 }',
            "{'y': a + n, 'z': a * n, 'cost': n}",
            "qLogNEHVI",
        ),
        ("", "[observed]\ny = { values = [0.3, 3] }", "{'y': [a, a + n]}", "qLogNEI"),
    ],
    ids=["noise", "front", "calibration"],
)
def test_every_method_runs_and_is_drawn(qhsri, monkeypatch, settings, tables, result, rival):
    monkeypatch.setattr("botorch.acquisition.multi_objective.logei._load_attempted", True)
    study(f"return {result}", tables, settings)
    found = medians(qhsri("compare study.toml --q 2 --batches 1 --seeds 1 --plot gaps.svg"))
    assert list(found) == ["qHSRI Optimizer", "qHSRI generator", rival, "Thompson", "Sobol"]
    assert rival in Path("gaps.svg").read_text()


@pytest.mark.slow
def test_a_slow_method_is_stopped_and_said_to_be(qhsri):
    out = qhsri("compare Hartmann --methods qlognei --q 5000 --seeds 1 --batch-limit 0.01")
    assert re.search(r"qLogNEI +30 .* stopped: time-out", out)


def test_thompson_spreads_along_the_feasible_front():
    def outcomes(X):  # the front is x1 = 0, and x0 <= 0.6 is feasible
        a, b = X.unbind(-1)
        return torch.stack([a - b, 1 - a - b, 0.6 - a], -1)

    X, ref_point = sobol_points(50), torch.zeros(2, dtype=torch.float64)
    step = methods.Step(None, X, outcomes(X), 40, False, ref_point, None, None, None)
    paths = GenericDeterministicModel(lambda X: outcomes(X).repeat(40, 1, 1), 3)
    batch = methods._best_candidates(paths, step)
    assert len(batch.unique(dim=0)) == 40
    assert batch[:, 0].min() < 0.3 < 0.5 < batch[:, 0].max() <= 0.6
    assert batch[:, 1].max() < 0.2


def test_under_noise_a_design_is_judged_by_fresh_runs():
    keywords = {"bounds": [[0], [4]], "noisy": True, "maximize": False, "num_objectives": 1}
    keywords |= {"outcome_constraints": {}}
    task = StatedTask(keywords, lambda X: X + torch.arange(len(X))[:, None])
    assert task.true_score(torch.tensor([[0.5]]).double()) == -(2 + 4.5)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("Hartman", "Try Hartmann"),
        ("sim:f", "Name it in a study"),
        ("Branin --methods qlognehvi", "cannot take 1 objective"),
        ("Branin --plot nowhere/gaps.png", "nowhere/gaps.png"),
        ("Branin --plot study.toml", "must be a .png"),
        ("Branin --device nowhere", "--device nowhere"),
        ("study.toml --noise 1", "--noise is for"),
        ("study.toml", "has a constraint on its parameters"),
    ],
)
def test_refusals(qhsri, line, message):
    study("return a", '[objectives]\ny = "minimize"\n[constraints]\nroom = "a + n <= 5"')
    assert message in qhsri(f"compare {line}", status=2)


def test_a_function_that_always_fails_is_shown(qhsri):
    study("raise KeyError('lost')", '[objectives]\ny = "minimize"')
    assert "KeyError: 'lost'" in qhsri(f"compare study.toml {SMALL}", status=1)
