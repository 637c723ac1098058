"""Outcome warps, penalties, and the generator on a warped model."""

import sys
import warnings

import moocore
import pytest
import torch
from botorch.acquisition import qLogNoisyExpectedImprovement
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.models import SingleTaskGP
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.optim import optimize_acqf
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import kendalltau

from botorch_qhsri import LocalGP, OutcomeWarning, build_portfolio, fit_gp, optimize_qhsri
from botorch_qhsri._models.warp import OutcomeWarp, WarpedGP
from botorch_qhsri._models.warp_choice import _concordance, find_penalties
from botorch_qhsri._qhsri.steps.incumbent import Incumbent
from botorch_qhsri._qhsri.steps.returns import shared_improvement
from tests.support import F64, assert_valid, bowl_data, bowls, unit_box

BOX = unit_box(3)


def skewed(X, m=1):
    return -(10 ** (-4 * bowls(X, m)))


def warp_of(*rows):
    return OutcomeWarp(*torch.tensor(rows, dtype=F64).T)


@pytest.mark.slow
@given(st.floats(-1e3, 1e3), st.floats(1e-3, 1e3), st.sampled_from([-1, 0, 1]))
def test_a_warp_increases_and_has_its_inverse_and_slope(knot, unit, side):
    warp, Y = warp_of([knot, unit, side]), torch.linspace(-1e4, 1e4, 41, dtype=F64)[:, None]
    Z, Zvar = warp(Y, torch.ones_like(Y))
    assert (Z.diff(dim=0) > 0).all()
    torch.testing.assert_close(warp.untransform(Z, Zvar), (Y, torch.ones_like(Y)))
    slope = torch.autograd.grad(warp.unwarp(Z.requires_grad_()).sum(), Z)[0]
    torch.testing.assert_close(warp.log_slope(Z), slope.log())


def test_the_concordance_is_kendalls_tau():
    a, b = torch.rand(2, 30, dtype=F64)
    assert float(_concordance(a, a + b)) == pytest.approx(kendalltau(a, a + b)[0])


def test_only_outcomes_that_need_a_warp_get_one():
    X, _ = bowl_data(n=60)
    plane = fit_gp(X, X.sum(-1), BOX, warp="auto")
    assert type(plane) is SingleTaskGP and type(fit_gp(X, skewed(X), BOX)) is SingleTaskGP
    model = fit_gp(X, torch.cat([X[:, :1], skewed(X)], -1), BOX, warp="auto")
    assert isinstance(model.outcome_transform, OutcomeTransform)
    assert model.outcome_transform.side.tolist() == [0, 1]


@pytest.mark.slow
@pytest.mark.parametrize("most", [3000, 10], ids=["exact", "local"])
def test_the_posterior_is_in_the_users_units(most, device, dtype):
    X, _ = bowl_data(n=80, device=device, dtype=dtype)
    new, box = 0.2 + 0.3 * torch.rand_like(X), BOX.to(X)
    model = fit_gp(X, skewed(X), box, warp="auto", max_exact_designs=most)
    assert isinstance(model.latent, SingleTaskGP if most > 80 else LocalGP)
    with torch.no_grad():
        posterior, plain = model.posterior(new), fit_gp(X, skewed(X), box).posterior(new)
        median = posterior.rsample(torch.Size([2001])).median(0).values
    error = (posterior.mean - skewed(new)).abs()
    assert error.median() < (plain.mean - skewed(new)).abs().median() / 10
    assert ((median - posterior.mean).abs() <= 0.2 * posterior.variance.sqrt() + 1e-3).all()
    assert_valid(optimize_qhsri(model, box, 10)[0], box, 10)
    assert isinstance(fit_gp(X, skewed(X), box, warp="auto", warm_start=model), WarpedGP)


def test_botorchs_acquisition_functions_take_a_warped_model():
    X, _ = bowl_data(n=40)
    acquisition = qLogNoisyExpectedImprovement(fit_gp(X, skewed(X), BOX, warp="auto"), X)
    assert (optimize_acqf(acquisition, BOX, 1, 2, 64)[0] - 0.3).abs().max() < 0.2


def test_the_generator_takes_the_fast_path_with_limits_in_the_users_units():
    X, _ = bowl_data(n=80)
    model = fit_gp(X, torch.cat([skewed(X), -(10 ** (-5 * X[:, :1]))], -1), BOX, warp="auto")
    portfolio = build_portfolio(model, BOX, outcome_constraints={1: (-1e-3, None)}, seed=0)
    assert portfolio._problem.posterior.is_exact
    best = torch.tensor([0.6, 0.3, 0.3], dtype=F64)
    assert (portfolio.batch(8) - best).norm(dim=-1).min() < 0.06


def test_a_reference_point_is_in_the_users_units():
    X, _ = bowl_data(n=80)
    model = fit_gp(X, skewed(X, 2), BOX, warp="auto")
    batch, _ = optimize_qhsri(model, BOX, 10, ref_point=[-2, -1e4], seed=0)
    assert (skewed(batch, 2)[:, 0] > -2.2).sum() >= 8


def test_hypervolume_is_judged_in_the_users_units():
    warp, ref = warp_of([1, 0.1, 1], [1, 0.3, 1]), torch.zeros(2, dtype=F64)
    front = torch.tensor([[0.2, 0.9], [0.6, 0.5], [0.9, 0.1]], dtype=F64)
    points = torch.tensor([[0.4, 0.8], [0.8, 0.4], [1.0, 0.05]], dtype=F64)
    incumbent = Incumbent(warp.warp(front), warp.warp(ref), front[:2, :0], ref + 1, warp)
    added = [
        moocore.hypervolume(rows.numpy(), ref=[0, 0], maximise=True)
        for rows in (front, *(torch.cat([front, point[None]]) for point in points))
    ]
    returns = shared_improvement(warp.warp(points), incumbent, torch.Generator()).diagonal()
    torch.testing.assert_close(returns * 0.9, ref.new_tensor(added[1:]) - added[0])


def test_a_sum_of_warped_outputs_is_refused_and_one_output_may_be_minimised():
    X, _ = bowl_data(n=60)
    model = fit_gp(X, skewed(X, 2), BOX, warp="auto")
    both, one = (ScalarizedPosteriorTransform(X.new_tensor(w)) for w in ([1, 1], [-2, 0]))
    with pytest.raises(ValueError, match="add up outputs that the model warps"):
        optimize_qhsri(model, BOX, 3, posterior_transform=both)
    assert optimize_qhsri(model, BOX, 1, posterior_transform=one)[0].min() > 0.8


def test_penalties_are_told_from_tails_and_from_a_refined_optimum():
    X, Y = bowl_data(n=100)
    y, crashed = Y[:, 0], X[:, 0] > 0.6
    for penalty in (-1e3, -1e10 + y, -sys.float_info.max):
        assert torch.equal(find_penalties(X, torch.where(crashed, penalty, y)), crashed)
    codes = torch.where(X[:, 0] > 0.8, -1e10, -1e5)
    assert torch.equal(find_penalties(X, torch.where(crashed, codes, y)), crashed)
    assert find_penalties(X, y.index_fill(0, torch.tensor([7]), -100)).nonzero().tolist() == [[7]]
    refined = torch.cat([X[:4], 0.3 + 1e-4 * (X - 0.5)])
    for designs, values in ((X, y), (X, skewed(X)), (refined, bowls(refined)), (X, 1.0 * crashed)):
        assert not find_penalties(designs, values.flatten().double()).any()


def test_a_penalised_region_is_predicted_and_avoided():
    X, _ = bowl_data(n=80)
    y = X[:, 0].masked_fill(X[:, 0] > 0.7, -1e10)
    model = fit_gp(X, y, BOX, warp="auto")
    torch.testing.assert_close(model.posterior(X).mean[:, 0], y, atol=1e-3, rtol=0)
    assert 0.65 < optimize_qhsri(model, BOX, 40, seed=0)[0][:, 0].max() < 0.75


@pytest.mark.parametrize("rare", [False, True])
def test_under_noise_a_crashing_design_is_set_aside_and_a_rare_loss_is_not(rare):
    X = bowl_data(n=30)[0].repeat(10, 1)
    lost = torch.rand(300) < 0.05 if rare else X[:, 0] > 0.8
    y = (bowls(X)[:, 0] + 0.05 * torch.randn(300)).masked_fill(lost, -1e3)
    model = fit_gp(X, y, BOX, noisy=True, warp="auto")
    assert (isinstance(model, WarpedGP) and bool(model.penalised.any())) != rare
    assert model.posterior(X[:30]).mean.mean().item() == pytest.approx(float(y.mean()), rel=0.5)


def test_bad_arguments_and_overflowing_outcomes_are_named():
    X, Y = bowl_data()
    with pytest.raises(ValueError, match="warp='log'"):
        fit_gp(X, Y, BOX, warp="log")
    with pytest.raises(ValueError, match=r"1e\+200.*warp='auto'"):
        fit_gp(X, Y.index_fill(0, torch.tensor([3]), -1e200), BOX)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["stray", "region", "decades", "plain"])
def test_extreme_outcomes_bring_one_warning_that_names_the_remedy(kind):
    X, Y = bowl_data(n=40)
    Y = {
        "stray": Y.index_fill(0, torch.tensor([3]), -100),
        "region": Y.masked_fill(X[:, :1] > 0.8, -1e10),
        "decades": skewed(X) ** 3,
        "plain": Y,
    }[kind]
    models = SingleTaskGP(X, Y), fit_gp(X, Y, BOX, warp="auto")
    with warnings.catch_warnings(record=True, action="always") as caught:
        for model in 2 * models:
            optimize_qhsri(model, BOX, 2)
    messages = [str(each.message) for each in caught if each.category is OutcomeWarning]
    assert len(messages) == (kind != "plain") and all("warp='auto'" in text for text in messages)
