"""How far a replicating batch spreads."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from botorch.models import SingleTaskGP
from botorch.test_functions import BraninCurrin
from torch.quasirandom import SobolEngine

from botorch_qhsri import Optimizer, QHSRIOptions, _tuning, build_portfolio
from botorch_qhsri._loop import planner
from tests.support import F64, SEED, unit_box


def known_noise(n, variance, m=1):
    X = SobolEngine(2, scramble=True, seed=0).draw(n, dtype=F64)
    Y = torch.stack([-(X - centre).square().sum(-1) for centre in (0.3, 0.7)[:m]], -1)
    return SingleTaskGP(X, Y, torch.full_like(Y, variance)).eval()


def distinct(model, q, **keywords):
    portfolio = build_portfolio(model, unit_box(2), replicate=True, seed=0, **keywords)
    return int((portfolio.allocate(q) > 0).sum())


@pytest.mark.parametrize("m", [1, 2])
def test_a_batch_spreads_while_designs_are_cheap_and_replicates_once_they_cost(m, monkeypatch):
    model = known_noise(40, 0.01, m)
    assert distinct(model, 100) > 60
    monkeypatch.setattr(_tuning, "COSTLY_DESIGNS", 40)
    assert distinct(model, 1000) < 30


def test_the_noisiest_end_of_a_front_does_not_take_up_the_batch():
    X = SobolEngine(2, scramble=True, seed=0).draw(60, dtype=F64)
    Y = torch.stack([X[:, 0], 1 - X[:, 0]], -1) - 2 * (X[:, 1:] - 0.5).square()
    variance = torch.where(X[:, :1] > 0.75, 25.0, 0.01).expand_as(Y).to(Y)
    portfolio = build_portfolio(SingleTaskGP(X, Y, variance), unit_box(2), replicate=True, seed=0)
    assert (portfolio.batch(100)[:, 0] > 0.75).double().mean() < 0.5


def test_a_cap_holds_for_every_design():
    model = known_noise(12, 0.01)
    portfolio = build_portfolio(model, unit_box(2), replicate=True, max_replicates=2, seed=0)
    assert portfolio.batch(200).unique(dim=0, return_counts=True)[1].max() == 2


def test_the_papers_rule_does_not_spread(monkeypatch):
    model, options = known_noise(40, 0.01), QHSRIOptions(conditioning=False)
    cheap = build_portfolio(model, unit_box(2), replicate=True, seed=0, options=options)
    monkeypatch.setattr(_tuning, "COSTLY_DESIGNS", 1)
    costly = build_portfolio(model, unit_box(2), replicate=True, seed=0, options=options)
    assert torch.equal(cheap.batch(500), costly.batch(500))


def test_hopeless_designs_of_a_small_pool_get_few_runs():
    X = torch.linspace(0, 1, 21, dtype=F64)[:, None]
    model = SingleTaskGP(X, -(X - 0.5).square(), torch.full_like(X, 1e-4))
    model.covar_module.lengthscale = 0.05  # so their runs say nothing of the good ones
    batch = build_portfolio(model, choices=X, replicate=True, seed=0).batch(1000)
    assert ((batch - 0.5).abs() > 0.25).double().mean() < 0.03


@pytest.mark.closed_loop
def test_runs_gather_on_a_noisy_front():
    problem = BraninCurrin(noise_std=[15.0, 0.63], negate=True)
    opt = Optimizer(unit_box(2), 2, noisy=True, ref_point=problem.ref_point, seed=SEED)
    for _ in range(4):
        X = opt.ask(100)
        opt.tell(X, problem(X))
    runs, answer, uniform = (
        (problem(x, noise=False) > problem.ref_point).all(-1).double().mean()
        for x in (X, opt.best()[0], torch.rand(5000, 2, dtype=F64))
    )
    assert runs > 5 * uniform and answer > 0.5


@pytest.mark.slow
def test_no_space_filling_run_starts_while_the_first_model_is_fitted(monkeypatch):
    started, during_fit, lock = [], [], threading.Lock()
    propose = planner.Proposal

    def slow_proposal(*arguments):
        time.sleep(0.2 * (not during_fit))  # many runs could start and end meanwhile
        during_fit.append(len(started))
        return propose(*arguments)

    def f(x):
        with lock:
            started.append(x)
        return x.sum() + 0.01 * torch.randn(())

    monkeypatch.setattr(planner, "Proposal", slow_proposal)
    monkeypatch.setattr("botorch_qhsri._campaign.runner._QUICK_SECONDS", 0)
    with ThreadPoolExecutor(4) as executor:
        Optimizer(unit_box(2), noisy=True, seed=0, num_initial=10).run(
            f, 30, 4, executor, progress=False
        )
    assert 14 <= during_fit[0] <= 13 + 4  # ten designs take 14 runs, and there are 4 workers
