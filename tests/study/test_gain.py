"""The expected gain of another batch, and runs that stop by it."""

import math
import re
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import torch

from botorch_qhsri import Campaign, Optimizer
from botorch_qhsri._campaign.gain import _revealed
from botorch_qhsri._loop.surrogate import Surrogate, Table
from tests.study.helpers import square, write
from tests.support import SEED

LINE = 'seed = 0\n[parameters]\na = { low = 0, high = 1 }\n[objectives]\ny = "minimize"\n'
BOX = torch.tensor([[0.0], [1.0]], dtype=torch.float64)


def bowl(a, b):
    return (a - 0.3) ** 2 + (b - 0.6) ** 2


@pytest.mark.parametrize("warp", [False, "auto"])
def test_without_noise_it_is_the_improvement_in_the_models_own_draws(warp):
    opt, X = Optimizer(BOX, maximize=False, seed=0, warp=warp), torch.linspace(0, 1, 6).double()
    opt.tell(X, (4 * (9 * X).sin()).exp() if warp else (9 * X).sin())
    gain = opt.expected_gain(3)
    with torch.random.fork_rng(), torch.no_grad():
        torch.manual_seed(0)
        draws = opt.model.posterior(opt.ask(3), observation_noise=True).rsample(torch.Size([20000]))
    improvement = (draws.amax(1) + opt.Y.min()).clamp_min(0).mean().item()
    assert gain == pytest.approx(improvement, rel=0.15) and gain > 0.01


def test_under_noise_estimates_move_as_conditioning_says():
    X = torch.linspace(0, 1, 12).double()[:, None]
    Y = (6 * X).sin() + 0.3 * torch.randn(12, 1, generator=torch.Generator().manual_seed(0))
    surrogate, runs = Surrogate({0: Table(X, Y)}, BOX, True, 0), X.new_tensor([1, 5, 0])
    designs, errors = X[[2, 6, 7]] + 0.02, torch.eye(3).double()[None]
    posterior = surrogate.latent_posterior
    mean, before = posterior.moments(designs)
    after = posterior.condition(designs[:2], runs[:2]).moments(designs)[1]
    moves = _revealed(surrogate, designs, runs, errors) - mean
    assert torch.allclose(moves.square().sum(0), before - after, rtol=0.01)


@pytest.mark.slow
def test_show_and_the_report_state_it_in_the_objectives_units(qhsri):
    campaign = Campaign(write(LINE))
    assert campaign.expected_gain() is None and "expects" not in qhsri("show study.toml")
    campaign.tell([{"a": a, "y": 100 * (a - 0.5) ** 2} for a in (0, 0.1, 0.2, 0.3, 0.7, 0.8, 1)])
    assert campaign.expected_gain(5) == pytest.approx(4, rel=0.3)
    words = qhsri("show study.toml --q 5 --report a.html")
    said = re.search(r"expects 5 more evaluations to improve the best y by roughly \S+\.", words)[0]
    assert f"{campaign.expected_gain(5):.2g}" in said and said in Path("a.html").read_text()
    campaign.ask(3)
    assert "3 more evaluations, with those pending," in qhsri("show study.toml")
    assert "expects" not in qhsri("show study.jsonl")  # which would not know of a pool


@pytest.mark.slow
def test_on_a_front_it_is_a_share_of_the_hypervolume(qhsri):
    goals = "".join(f'{name} = {{ direction = "maximize", reference = 0 }}\n' for name in "yz")
    write("a\n" + "\n".join(map(str, (0, 0.1, 0.2, 0.5, 0.8, 0.9, 1))), "pool.csv")
    campaign = Campaign(write('pool = "pool.csv"\n[parameters]\na = {}\n[objectives]\n' + goals))
    campaign.tell([{"a": a, "y": a, "z": 1 - a} for a in (0, 0.1, 0.2, 0.8, 0.9, 1)])
    assert campaign.expected_gain(1) == pytest.approx(0.3 * 0.3 / 0.3, rel=0.1)
    assert "% to the front's hypervolume" in qhsri("show study.toml --q 1")
    campaign.tell({"a": 0.5, "y": 0.5, "z": 0.5})
    assert campaign.expected_gain(1) == 0


@pytest.mark.closed_loop
@pytest.mark.parametrize("threads", [False, True])
def test_a_run_stops_once_little_is_left(threads):
    campaign = Campaign(square(), seed=SEED)
    with ThreadPoolExecutor(2) as pool:
        campaign.run(bowl, 200, 10, pool if threads else None, progress=False, stop_gain=1e-3)
    assert len(campaign.history()) < 100 and campaign.best()[0]["y"] < 1e-2


@pytest.mark.slow
def test_asking_for_it_changes_no_design():
    designs = []
    for least in (None, 1e-300):
        opt = Optimizer(BOX, seed=0)
        opt.run(lambda x: math.sin(9 * x[0]), 15, 5, progress=False, stop_gain=least)
        designs.append(opt.X)
    assert torch.equal(*designs)


@pytest.mark.slow
def test_the_command_stops_and_says_why(qhsri):
    words = qhsri("run Branin --q 10 --budget 200 --stop-gain 1000 --seed 0 --quiet")
    assert "\n10 evaluations" in words and "expects 10 more evaluations to" in words
    assert "'0' is not a positive number" in qhsri("run Branin --stop-gain 0", 2)


def test_a_gain_that_cannot_be_is_refused_before_anything_runs():
    campaign = Campaign(square(objectives={}, constraints={"y": {"max": 1}}))
    with pytest.raises(ValueError, match="limits alone"):
        campaign.run(bowl, stop_gain=1)
    with pytest.raises(ValueError, match="stop_gain=-1"):
        Campaign(square()).run(bowl, stop_gain=-1)
    with pytest.raises(ValueError, match="up to 4 objectives, not 5"):
        Optimizer(BOX, 5).expected_gain()
    assert campaign.history() == []
