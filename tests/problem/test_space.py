"""Constraints and mixed spaces, through the generators."""

import numpy as np
import pytest
import torch
from botorch.exceptions.warnings import BotorchWarning
from botorch.models import MixedSingleTaskGP
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from botorch_qhsri import build_portfolio, optimize_qhsri, optimize_qhsri_discrete
from botorch_qhsri._core.random import make_generator
from botorch_qhsri._problem.space import Space
from botorch_qhsri._problem.space.rows import first_copies
from tests.support import F64, QUICK, assert_valid, bowl_model, bowls, terms, unit_box


def batch(bounds, q, **keywords):
    model = bowl_model(bounds.shape[1], bounds=bounds, dtype=bounds.dtype, device=bounds.device)
    X, _ = optimize_qhsri(model, bounds, q, **{"options": QUICK, **keywords})
    assert_valid(X, bounds, q, distinct=not keywords.get("replicate"))
    return X


@pytest.mark.slow
@pytest.mark.parametrize(("d", "q"), [(3, 500), (12, 2000)])
def test_a_simplex(d, q, device, dtype):
    total = (torch.arange(d, device=device), torch.ones(d, dtype=dtype, device=device), 1.0)
    X = batch(unit_box(d, dtype=dtype, device=device), q, equality_constraints=[total])
    assert (X.double().sum(-1) - 1).abs().max() < 1e-6


def test_a_thin_slab():
    slab = [terms([0, 1], [1.0, -1.0], 0.5), terms([0, 1], [-1.0, 1.0], -0.500001)]
    X = batch(unit_box(4), 2000, inequality_constraints=slab)
    assert ((X[:, 0] - X[:, 1] >= 0.5) & (X[:, 0] - X[:, 1] <= 0.500001)).all()


def test_samples_of_a_simplex_are_nearly_uniform():
    space = Space(unit_box(5), equality_constraints=[terms(range(5), [1.0] * 5, 1.0)])
    X = space.sample(1000, torch.Generator().manual_seed(0))
    assert stats.kstest(X[:, 0], stats.beta(1, 4).cdf).statistic < 0.08


@pytest.mark.slow
def test_a_tiny_ball_and_a_thin_shell(dtype):
    box = unit_box(6, dtype=dtype)
    X = batch(
        box,
        1000,
        nonlinear_inequality_constraints=[(lambda x: 1e-4 - (x - 0.9).square().sum(), True)],
    )
    assert ((X - 0.9).norm(dim=-1) <= 0.010001).all()
    shell = [(lambda x: x.norm() - 1, True), (lambda x: 1.001 - x.norm(), True)]
    X = batch(box, 300, nonlinear_inequality_constraints=shell)
    assert ((X.norm(dim=-1) - 1.0005).abs() <= 0.000501).all()


@pytest.mark.slow
def test_a_constraint_in_numpy_is_announced_and_honoured():
    with pytest.warns(BotorchWarning, match="one design at a time"):
        X = batch(
            unit_box(2),
            10,
            nonlinear_inequality_constraints=[(lambda x: np.prod(x.numpy()) - 0.5, True)],
        )
    assert (X.prod(-1) >= 0.5).all()


def test_a_fixed_feature_with_an_inequality_on_it():
    rule = [terms([0, 1], [1.0, 1.0], 1.2)]
    X = batch(unit_box(3), 50, fixed_features={0: 0.3}, inequality_constraints=rule)
    assert (X[:, 0] == 0.3).all()
    assert (X[:, 1] >= 0.9 - 1e-12).all()
    with pytest.raises(
        ValueError, match=r"infeasible.*inequality_constraints, fixed_features=\{0: 0.1\}"
    ):
        batch(unit_box(3), 5, fixed_features={0: 0.1}, inequality_constraints=rule)


def test_a_column_of_zero_width(dtype):
    bounds = torch.tensor([[0, 0.3, 0], [1, 0.3, 1]], dtype=dtype)
    assert (batch(bounds, 40)[:, 1] == bounds[0, 1]).all()


@pytest.mark.slow
@pytest.mark.parametrize("d", [4, 20])
def test_integers_in_a_narrow_region(d):
    weights = [float(1 + i % 3) for i in range(d)]
    X = batch(
        30 * unit_box(d),
        100,
        discrete_dims=dict.fromkeys(range(d), range(31)),
        equality_constraints=[terms(range(d), weights, 41.0)],
        inequality_constraints=[terms([0, 1], [1.0, -1.0], 2.5)],
    )
    assert torch.equal(X, X.round())
    assert (X @ X.new_tensor(weights) == 41).all()
    assert (X[:, 0] - X[:, 1] >= 3).all()


@pytest.mark.parametrize("levels", [[0, 2, 4, 6], [0, 1, 4, 6]])
def test_a_region_with_no_integer_point_is_refused(levels):
    band = [terms([0], [1.0], 2.1), terms([0], [-1.0], -3.9)]
    with pytest.raises(ValueError, match=r"infeasible.*discrete_dims"):
        batch(6 * unit_box(2), 3, discrete_dims={0: levels}, inequality_constraints=band)


def test_a_space_of_four_points():
    corners = {"discrete_dims": {0: [0, 1]}, "cat_dims": {1: [0, 1]}}
    X = batch(unit_box(2), 10, replicate=True, **corners)
    assert torch.equal(X, X.round())
    assert len(batch(unit_box(2), 4, **corners)) == 4
    for rules in (corners, {"post_processing_func": torch.round}):
        with pytest.raises(ValueError, match=r"q=10 .* only 4 "):
            batch(unit_box(2), 10, **rules)


def test_twenty_variables_of_ten_levels():
    X = batch(9 * unit_box(20), 1000, discrete_dims=dict.fromkeys(range(20), range(10)))
    assert torch.equal(X, X.round())


def test_the_best_category_is_found():
    X = torch.cat([torch.rand(60, 2), torch.arange(60)[:, None] % 6], -1).double()
    model = MixedSingleTaskGP(X, bowls(X[:, :2]) + (X[:, 2:] == 4), [2])
    best, _ = optimize_qhsri(model, [[0, 0, 0], [1, 1, 5]], 20, cat_dims={2: range(6)})
    assert torch.equal(best[:, 2], best[:, 2].round())
    assert best[0, 2] == 4


@torch.no_grad()
def test_assets_belong_to_the_post_processed_designs():
    model = bowl_model()
    portfolio = build_portfolio(
        model, unit_box(3), post_processing_func=lambda X: (X * 20).round() / 20, options=QUICK
    )
    assert torch.equal(portfolio.X, (portfolio.X * 20).round() / 20)
    posterior = model.posterior(portfolio.X)
    torch.testing.assert_close(
        portfolio.assets, torch.cat([posterior.mean, posterior.variance.sqrt()], -1)
    )


def test_rules_filter_a_pool():
    choices = torch.cat([torch.rand(600, 2), torch.arange(600)[:, None] % 3], -1).double()
    rules = {
        "inequality_constraints": [terms([0], [1.0], 0.5)],
        "nonlinear_inequality_constraints": [(lambda x: 0.5 - x[1], True)],
        "fixed_features": {2: 1},
    }
    X, _ = optimize_qhsri_discrete(bowl_model(), choices, 600, allow_fewer=True, **rules)
    expected = choices[(choices[:, 0] >= 0.5) & (choices[:, 1] <= 0.5) & (choices[:, 2] == 1)]
    assert torch.equal(X.unique(dim=0), expected.unique(dim=0))


@given(n=st.integers(0, 50), d=st.integers(1, 6), seed=st.integers(0, 99))
def test_copies_are_found_as_by_comparing_all_pairs(n, d, seed):
    torch.manual_seed(seed)
    X = torch.randint(3, (n, d)).double() + 1e-12 * torch.rand(n, d, dtype=F64)
    expected = [next(j for j in range(n) if (X[j] - x).abs().max() < 1e-9) for x in X]
    assert first_copies(X, X.new_full((d,), 1e-9)).tolist() == expected


@pytest.mark.slow
@settings(max_examples=60)
@given(data=st.data(), seed=st.integers(0, 10**6))
def test_a_batch_is_valid_or_the_error_names_the_cause(data, seed):
    def pick(*values):
        return data.draw(st.sampled_from(values))

    torch.manual_seed(seed)
    d, dtype, q = pick(1, 2, 3, 7), pick(F64, torch.float32), pick(1, 7, 40, 600)
    lower = torch.tensor([pick(0, -5, 100) for _ in range(d)], dtype=dtype)
    width = torch.tensor([pick(1, 8, 0.25, 4096, 0) for _ in range(d)], dtype=dtype)
    bounds, kinds = torch.stack([lower, lower + width]), [pick(*"rrrdcf") for _ in range(d)]
    grid = lower[:, None] + width[:, None] * torch.tensor([0, 0.125, 0.5, 0.75, 1], dtype=dtype)
    witness = grid[range(d), torch.randint(5, (d,))].double()  # feasible unless `shift` moves away
    shift, A = pick(0, 0, -0.1, 0.5), torch.randn(3, d, dtype=F64) / width.clamp_min(0.25)
    inequalities, equalities, radius = pick(0, 1, 2), pick(0, 0, 1), pick(None, 0.3)
    b = A @ witness + shift
    rules = {
        "discrete_dims": {i: grid[i].tolist() for i in range(d) if kinds[i] == "d"},
        "cat_dims": {i: grid[i].tolist() for i in range(d) if kinds[i] == "c"},
        "fixed_features": {i: float(witness[i]) for i in range(d) if kinds[i] == "f"},
        "inequality_constraints": [
            (torch.arange(d), A[i], float(b[i])) for i in range(inequalities)
        ],
        "equality_constraints": [(torch.arange(d), A[2], float(b[2]))] * equalities,
        "replicate": pick(False, True),
    }

    def within_radius(x):
        return radius**2 - ((x - witness) / width.clamp_min(0.25)).square().sum(-1)

    if radius:
        rules["nonlinear_inequality_constraints"] = [(within_radius, True)]
    try:
        X = batch(bounds, q, **rules).double()
    except ValueError as error:
        too_few = f"q={q} distinct new designs" in str(error) and not rules["replicate"]
        assert too_few or (shift != 0 and "all of: bounds" in str(error)), error
        return
    slack = 4 * torch.finfo(dtype).eps * (A.abs() @ bounds.abs().amax(0).double()) + 1e-6
    assert (X @ A.T - b >= -slack)[:, :inequalities].all()
    assert not equalities or ((X @ A[2] - b[2]).abs() <= slack[2]).all()
    assert not radius or (within_radius(X) >= -1e-9).all()
    for i, kind in enumerate(kinds):
        assert (
            kind == "r"
            or torch.isin(X[:, i], witness[i] if kind == "f" else grid[i].double()).all()
        )


def test_the_starts_of_a_search_are_stratified_and_follow_the_seed(device):
    space = Space(unit_box(3, device=device))
    first, again, other = (
        space.starts(64, make_generator(seed, space.lower.device), space.lower[None])
        for seed in (0, 0, 1)
    )
    assert (64 * first).long().sort(0).values.T.tolist() == [list(range(64))] * 3
    assert torch.equal(first, again) and torch.cdist(first, other).min() > 1e-3
