"""Targets, limits alone, conditional parameters and blocks."""

import csv
import io
import json
import math
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from botorch_qhsri import Campaign, JournalError, Optimizer
from botorch_qhsri._problem.targets import Targets
from tests.study.helpers import square, write
from tests.support import SEED

SOLVERS = """
seed = 0
[parameters]
solver = { choices = ["sgd", "adam"] }
momentum = { low = 0, high = 1, when = { solver = ["sgd"] } }
rate = { low = 0, high = 1 }
[objectives]
y = "minimize"
"""


def test_a_distance_has_the_moments_of_draws():
    mean, variance = torch.tensor([[7.0, 2.0, 0.0]]), torch.tensor([[0.25, 4.0, 1.0]])
    draws = mean + variance.sqrt() * torch.randn(10**5, 3, generator=torch.manual_seed(0))
    transform = Targets([7.4, None], [-1, 1])
    posterior = transform(SimpleNamespace(mean=mean, variance=variance))
    values = torch.stack([-(draws[:, 0] - 7.4).abs(), draws[:, 1]], 1)
    assert torch.equal(transform.evaluate(draws), values)
    assert torch.allclose(posterior.mean, values.mean(0), rtol=0.03)
    assert torch.allclose(posterior.variance, values.var(0), rtol=0.03)


@pytest.mark.closed_loop
def test_a_target_is_met_and_reported_in_its_own_units(qhsri):
    text = "[parameters]\na = { low = 0, high = 1 }\n[objectives]\npH = { target = 7.4 }"
    campaign = Campaign(write(text), seed=SEED)
    campaign.run(lambda a: 14 * a * a, budget=18, q=6, progress=False)
    assert campaign.best()[0]["pH"] == pytest.approx(7.4, abs=0.02)
    assert campaign.predict({"a": 0.5})[0]["pH"] == pytest.approx(3.5, abs=0.1)
    assert "minimise |pH - 7.4|" in qhsri("show study.jsonl --report a.html")


@pytest.mark.slow
def test_a_target_goes_with_other_objectives_limits_and_noise():
    objectives = {"y": {"target": 1}, "z": "maximize"}
    campaign = Campaign(square(noisy=True, objectives=objectives, constraints={"z": {"max": 0.8}}))
    grid = [(a, b) for a in (0, 0.5, 1) for b in (0, 0.5, 1)] * 2
    campaign.tell([{"a": a, "b": b, "y": 2 * a, "z": b} for a, b in grid])
    assert [(row["a"], row["b"]) for row in campaign.best()] == [(0.5, 0.5)]
    campaign.tell({"a": 0.25, "b": 0.25, "y": 0.5})
    assert len(campaign.ask(4)) == 4


@pytest.mark.closed_loop
def test_with_limits_alone_a_batch_spreads_inside_them(qhsri):
    parameters = {name: {"low": 0, "high": 1} for name in "abc"}
    study = square(parameters=parameters, objectives={}, constraints={"y": {"min": 1, "max": 1.04}})
    campaign = Campaign(study, "run.jsonl", seed=SEED)
    campaign.run(lambda a, b, c: a + b, budget=60, q=20, progress=False)
    inside = [row for row in campaign.history()[40:] if 1 <= row["y"] <= 1.04]
    assert len(inside) > 12 and min(np.std([row[n] for row in inside]) for n in "ac") > 0.12
    assert [1 <= row["y"] <= 1.04 for row in campaign.best(12)] == [True] * 12
    assert "Inside the limits: " in qhsri("show run.jsonl --report a.html")
    assert len({row["c"] for row in Campaign(study | {"noisy": True}).ask(20)}) == 20


@pytest.mark.slow
def test_a_parameter_is_left_out_where_it_does_not_apply(qhsri):
    campaign = Campaign(write(SOLVERS))
    rows = list(csv.DictReader(io.StringIO(qhsri("ask study.toml --q 8"))))
    assert {(r["solver"], r["momentum"] == "") for r in rows} == {("sgd", False), ("adam", True)}
    adam = next(row for row in rows if row["solver"] == "adam")
    with pytest.raises(ValueError, match="column 'momentum': it is empty"):
        campaign.tell(adam | {"solver": "sgd", "y": 1})
    assert campaign.tell([row | {"y": row["rate"]} for row in rows]).moved == 0
    with pytest.raises(ValueError, match="needs defaults for"):
        campaign.run(lambda solver, momentum, rate: 0, progress=False)
    campaign.run(lambda solver, rate, momentum=0: rate + momentum, 14, 6, progress=False)
    campaign.tell({"solver": "adam", "rate": 0.25, "momentum": 0.9, "y": -1})
    assert "momentum" not in (best := campaign.best()[0]) and best["other_momentum"] == 0.9
    X = Optimizer.read("study.jsonl").X
    assert set(X[X[:, 0] == 1, 1].tolist()) == {0.5}
    write(SOLVERS.replace("high = 1, when", "high = 2, when"))
    assert campaign.tell({"solver": "adam", "rate": 0.25, "y": -1}).repeated == 1
    qhsri("show study.toml --report a.html")
    write(SOLVERS.replace('["sgd"]', '["sgd", "adam"]'))
    with pytest.raises(JournalError, match="momentum would apply to other evaluations"):
        campaign.history()


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="the simulator needs a shell")
def test_a_command_loses_the_arguments_that_do_not_apply():
    script = """echo '{"y": 0, "got": "'"$*"'"}'"""
    words = ["sh", "-c", script, "{rate}", "{solver}", "-m", "{momentum}", "m={momentum}", "-v"]
    campaign = Campaign(write(f"command = {json.dumps(words)}" + SOLVERS))
    campaign.queue([{"solver": "sgd", "momentum": 1, "rate": 0}, {"solver": "adam", "rate": 0}])
    campaign.run(budget=2, progress=False)
    assert [row["got"] for row in campaign.history()] == ["sgd -m 1.0 m=1.0 -v", "adam -v"]


@pytest.mark.parametrize(
    "old, new, message",
    [
        ('["sgd"]', '["sdg"]', "parameters.momentum: .*did you mean 'sgd'"),
        ("solver = [", "rate = [", "'rate', which is not an earlier parameter"),
        ("[obj", '[constraints]\nc = "momentum <= rate"\n[obj', "does not always apply"),
        ('"minimize"', '{ direction = "min", target = 1 }', "a direction or a target"),
        ("seed = 0", 'block = "plate"', "needs noisy = true"),
        ("seed = 0", 'block = "rate"', "a column of its own"),
    ],
)
def test_a_bad_statement_is_named(old, new, message):
    with pytest.raises(ValueError, match=message):
        Campaign(write(SOLVERS.replace(old, new)))


@pytest.mark.slow
def test_the_offsets_of_blocks_are_left_out_of_estimates(qhsri):
    text = '[parameters]\na = { low = 0, high = 1 }\n[objectives]\ny = "max"'
    campaign = Campaign(write('noisy = true\nblock = "plate"\n' + text))
    assert qhsri("ask study.toml --pending") == "id,a,seed,plate,y,failure\n"
    lines, rng = ["a,Plate,y"], np.random.default_rng(0)
    for plate, offset in enumerate([-2, 0, 2]):  # the worst designs lie on the highest plate
        for a in [0.5, 0.5, *np.linspace(plate / 3, (plate + 1) / 3, 6)]:
            lines += [f"{a},{plate},{math.cos(2 * a) + offset + rng.normal(0, 0.02)}"]
    Path("a.csv").write_text("\n".join(lines))
    qhsri("tell study.toml a.csv")
    estimates = [row["y"] for row in campaign.predict([{"a": 0}, {"a": 1}])]
    assert estimates == pytest.approx([1, math.cos(2)], abs=0.1) and campaign.best()[0]["a"] < 0.2
    assert max(row["y"] for row in campaign.history()) > 2
    assert not campaign.tell({"id": 1, "y": campaign.history()[0]["y"]}).notes
    assert "no 'plate'" in str(campaign.tell({"a": 0, "y": 1}))


def test_an_optimizer_gives_its_model():
    opt, X = Optimizer([[0.0], [1.0]], maximize=False), torch.linspace(0, 1, 6).double()[:, None]
    opt.tell(X, X + 1)
    opt.predict(X)
    assert torch.allclose(opt.model.posterior(X).mean, -X - 1, atol=0.01)
