"""The rounds and the gradient ascent, against BoTorch's own computations."""

import dataclasses
import inspect

import pytest
import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.optim import optimize_acqf
from botorch.test_functions import BraninCurrin

from botorch_qhsri import (
    HSRISampling,
    _tuning,
    build_portfolio,
    fit_gp,
    optimize_qhsri,
)
from botorch_qhsri._models.posterior.predictor import RESIDUAL
from botorch_qhsri._problem.request import Request
from botorch_qhsri._qhsri import generators as _generators
from botorch_qhsri._qhsri.algorithm import run_rounds
from botorch_qhsri._qhsri.batch.rounds import BatchInRounds
from botorch_qhsri._qhsri.problem import Problem
from botorch_qhsri._qhsri.steps import weights
from botorch_qhsri._qhsri.steps.search import start_search
from botorch_qhsri._qhsri.steps.search.ascent import ascend
from botorch_qhsri._qhsri.steps.search.population import PopulationSearch
from tests.support import F64, assert_valid, bowl_model, unit_box

BOX = unit_box(3)


def started(model, **keywords):
    problem = Problem(model, BOX, None, Request(seed=0, **keywords))
    search = start_search(problem)
    return search, BatchInRounds(search)


def variance_given(model, X, noise, at):
    """By the textbook formula, on `model.posterior`."""
    C = model.posterior(torch.cat([X, at])).distribution.covariance_matrix
    n = len(X)
    explained = C[n:, :n] @ torch.linalg.solve(C[:n, :n] + torch.diag(noise), C[:n, n:])
    return (C[n:, n:] - explained).diagonal()


@torch.no_grad()
def test_a_round_conditions_on_the_one_before():
    model = bowl_model()
    search, batch = started(model)
    run_rounds(search, batch, 1)
    first = batch.X
    assert 0.9 * _tuning.ROUND < len(first) <= _tuning.ROUND  # near-copies are left out
    run_rounds(search, batch, len(first) + 1)
    assert torch.equal(batch.X[: len(first)], first) and len(batch.portfolios) == 2
    residual = RESIDUAL * model.posterior(first).variance[:, 0]
    expected = variance_given(model, first, residual, batch.candidates.X)
    torch.testing.assert_close(batch.candidates.variance[:, 0], expected, rtol=1e-3, atol=1e-7)


def test_the_ascent_reaches_the_most_expected_improvement():
    model = bowl_model()
    with torch.no_grad():
        search, batch = started(model)
        best_f, starts = search.incumbent.front.expand(16, 1), search.seeds.X[:16]
        X = ascend(starts, best_f, batch.posterior, batch.incumbent, batch.problem.space, 30)
    log_ei = LogExpectedImprovement(model, best_f[0, 0])
    assert (log_ei(X[:, None]) >= log_ei(starts[:, None])).all()
    assert log_ei(X[:, None]).max() > optimize_acqf(log_ei, BOX, 1, 4, 64)[1] - 1e-3


def test_reading_a_portfolio_starts_no_search(monkeypatch):
    portfolio = build_portfolio(bowl_model(), BOX)
    for method in ("find", "further"):
        monkeypatch.setattr(PopulationSearch, method, None)
    assert len(portfolio.X) == len(portfolio.assets) == len(portfolio.weights) >= 1024


def test_weights_that_are_not_finite_are_an_error(monkeypatch):
    monkeypatch.setattr(weights, "solve_weights", lambda gains, _: gains[..., 0] * torch.nan)
    with pytest.raises(ValueError, match=r"weights .* are not finite"):
        optimize_qhsri(bowl_model(), BOX, 20)


@pytest.mark.slow
@pytest.mark.parametrize("far", [-1e6, -3e6, -1e7, -1e200])
def test_any_finite_reference_point_gives_a_batch(far):
    X = torch.quasirandom.SobolEngine(2, scramble=True, seed=0).draw(20, dtype=F64)
    model = fit_gp(X, BraninCurrin(negate=True)(X), unit_box(2))
    for seed in range(6):
        batch, _ = optimize_qhsri(model, unit_box(2), 8, ref_point=[far, far], seed=seed)
        assert_valid(batch, unit_box(2), 8)


def test_each_generator_passes_each_keyword_on(monkeypatch):
    names = [field.name for field in dataclasses.fields(Request)]
    assert list(inspect.signature(build_portfolio).parameters)[3:] == names
    keywords = {name: name for name in names}
    monkeypatch.setattr(_generators, "_choose", lambda *given: given[-1])
    for choose in (optimize_qhsri, _generators.optimize_qhsri_discrete):
        assert vars(choose(None, None, 1, **keywords)) == keywords
    assert vars(HSRISampling(bowl_model(), **keywords)._request) == keywords
