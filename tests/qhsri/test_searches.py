import dataclasses

import pytest
import torch
from botorch.acquisition import LogExpectedImprovement, PosteriorMean
from botorch.optim import optimize_acqf

from botorch_qhsri import QHSRIOptions, build_portfolio, optimize_qhsri, optimize_qhsri_discrete
from botorch_qhsri._models.posterior import read_posterior
from botorch_qhsri._models.posterior.exact import ExactOutputs
from botorch_qhsri._qhsri.steps.incumbent import Incumbent
from botorch_qhsri._qhsri.steps.search import pool
from tests.support import F64, assert_valid, bowl_model, terms, unit_box


@pytest.mark.slow
@pytest.mark.parametrize(
    ("m", "constraints"), [(1, None), (2, None), (3, None), (2, {1: (-0.5, -0.2)})]
)
@pytest.mark.parametrize("roughness", [0.0, 0.05])
def test_screening_changes_no_result(m, constraints, roughness, monkeypatch):
    precise = ExactOutputs.rough_moments

    def rough_moments(outputs, X):
        mean, error, bound = precise(outputs, X)
        return mean + roughness * (2 * torch.rand_like(mean) - 1), error + roughness, bound

    monkeypatch.setattr(ExactOutputs, "rough_moments", rough_moments)
    model, choices = bowl_model(n=150, m=m), torch.rand(12_000, 3, dtype=F64)

    def batch():
        return optimize_qhsri_discrete(
            model, choices, 700, outcome_constraints=constraints, seed=0
        )[0]

    screened = batch()
    whole = pool.ScreenedPool
    monkeypatch.setattr(pool, "ScreenedPool", lambda *given: whole(*given, screen=False))
    assert torch.equal(screened, batch())


@torch.no_grad()
def test_screening_skips_most_variances_and_ranks_by_expected_improvement():
    model, choices = bowl_model(n=150), torch.rand(5000, 3, dtype=F64)
    designs = model.train_inputs[0]
    posterior, limits = read_posterior(model, choices[:2], designs, choices.new_ones(3))
    incumbent = Incumbent.from_means(
        posterior.moments(designs)[0], None, limits, choices.new_ones(1)
    )
    screened = pool.ScreenedPool(choices, posterior, incumbent)
    log_ei = LogExpectedImprovement(model, incumbent.front[0, 0])(choices[:, None])
    assert torch.equal(screened.best(20), log_ei.topk(20).indices)
    assert screened.is_bound.double().mean() > 0.9


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("rules", [{}, {"equality_constraints": [terms(range(8), [1.0] * 8, 1.0)]}])
def test_the_search_finds_the_best_mean_as_well_as_optimize_acqf(rules):
    model, box = bowl_model(d=8, n=60), unit_box(8)
    _, best = optimize_acqf(PosteriorMean(model), box, 1, 2, 64, **rules)
    first = optimize_qhsri(model, box, 1, **rules)[0]
    assert model.posterior(first).mean.item() > best - 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("m", [1, 2])
@pytest.mark.parametrize("replicate", [False, True])
def test_the_papers_algorithm(m, replicate):
    options = dataclasses.replace(QHSRIOptions.paper(), population=40, generations=5)
    model, box = bowl_model(m=m), unit_box(3)
    rules = {"inequality_constraints": [terms([0, 1], [-1.0, -1.0], -0.9)], "options": options}
    X, again = (
        optimize_qhsri(model, box, 90, replicate=replicate, seed=1, **rules)[0] for _ in "12"
    )
    assert_valid(X, box, 90, distinct=not replicate)
    assert (X[:, :2].sum(-1) <= 0.9).all()
    assert torch.equal(X, again)


def test_nsga2_advances_the_front():
    model, box = bowl_model(d=8, n=60), unit_box(8)

    def best_mean(generations):
        options = QHSRIOptions(
            search="nsga2", population=50, generations=generations, raw_samples=16
        )
        return build_portfolio(model, box, seed=0, options=options).assets[:3, 0].max()

    assert best_mean(40) > best_mean(1)
