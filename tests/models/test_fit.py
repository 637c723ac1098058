from dataclasses import replace

import numpy as np
import pytest
import torch
from botorch.models import ModelListGP, SingleTaskGP
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

from botorch_qhsri._models import ReplicatedGP, fit_gp
from tests.models.helpers import noisy_runs, rms, uniform, unit_bounds, wave

every_model = pytest.mark.parametrize(
    "options",
    [{}, {"noisy": True}, {"max_exact_designs": 0}, {"noisy": True, "max_exact_designs": 0}],
    ids=["exact", "replicated", "local", "noisy-local"],
)


def moments(model, X):
    """The mean and the variance, without GPyTorch's absolute floor on the latter."""
    posterior = model.posterior(X)
    return posterior.mean[:, 0], posterior.distribution.covariance_matrix.diagonal()


def runs_for(options, device="cpu"):
    X, Y = noisy_runs(25, device=device)
    return X, Y if options.get("noisy") else wave(X)


def test_the_kind_of_model_follows_the_data():
    X, Y = noisy_runs(10)
    assert type(fit_gp(X, Y, unit_bounds(2))) is SingleTaskGP
    assert type(fit_gp(X, Y.repeat(1, 2), unit_bounds(2))) is ModelListGP
    assert type(fit_gp(X, Y, unit_bounds(2), noisy=True)) is ReplicatedGP
    assert type(fit_gp(X, Y, unit_bounds(2), Yvar=Y.abs())) is ReplicatedGP


def test_without_noise_repeats_are_merged_and_an_optimum_is_located_precisely():
    X = uniform(15, 1).repeat(3, 1)
    model = fit_gp(X, torch.cos(4 * (X - 0.4321)), unit_bounds(1))
    assert len(model.train_targets) == 15
    grid = torch.linspace(0.43, 0.434, 201, dtype=torch.float64).unsqueeze(-1)
    assert grid[model.posterior(grid).mean.argmax()].item() == pytest.approx(0.4321, abs=2e-4)


def test_the_automatic_kernel_follows_the_smoothness():
    X = uniform(60, 2)
    Y = torch.cat([wave(X), (X - 0.5).abs().sum(-1, keepdim=True)], -1)
    kernels = [type(m.covar_module.base_kernel) for m in fit_gp(X, Y, unit_bounds(2)).models]
    assert [kernel.__name__ for kernel in kernels] == ["RBFKernel", "MaternKernel"]


@pytest.mark.slow
@every_model
@pytest.mark.parametrize(("offset", "scale"), [(0, 1e9), (0, 1e-9), (1e9, 100)])
def test_units_do_not_matter(options, offset, scale):
    (X, Y), points = runs_for(options), uniform(10, 2)
    bounds = X.new_tensor([[1e-6, 0], [1e-5, 1e6]])
    raw_X, raw_points = (bounds[0] + U * (bounds[1] - bounds[0]) for U in (X, points))
    mean, variance = moments(fit_gp(X, Y, unit_bounds(2), **options), points)
    model = fit_gp(raw_X, offset + scale * Y, bounds, **options)
    raw_mean, raw_variance = moments(model, raw_points)
    assert_close((raw_mean - offset) / scale, mean, atol=1e-4, rtol=0)
    assert_close(raw_variance / scale**2, variance, atol=0, rtol=0.02)
    if options:
        assert_close(model.posterior(raw_points).variance[:, 0], raw_variance, atol=0, rtol=1e-4)


@pytest.mark.slow
@every_model
@pytest.mark.parametrize("value", [0.3, 0.0, 1e20])
def test_a_column_of_no_width_changes_nothing(options, value):
    (X, Y), points = runs_for(options), uniform(10, 2)
    wide_X, bounds, wide_points = (
        torch.nn.functional.pad(t, (0, 1), value=value) for t in (X, unit_bounds(2), points)
    )
    expected = moments(fit_gp(X, Y, unit_bounds(2), **options), points)
    actual = moments(fit_gp(wide_X, Y, bounds, **options), wide_points)
    assert_close(actual, expected, atol=1e-5, rtol=0)


@pytest.mark.slow
@every_model
@pytest.mark.parametrize(("designs", "runs"), [(1, 1), (1, 20), (8, 1), (8, 3)])
@pytest.mark.parametrize("value", [0.0, 0.1, -1e9])
def test_constant_outcomes_leave_the_unexplored_uncertain(options, designs, runs, value, dtype):
    X = (0.2 * uniform(designs, 2)).repeat(runs, 1).to(dtype)
    model = fit_gp(X, torch.full_like(X[:, :1], value), unit_bounds(2), **options)
    mean, variance = moments(model, torch.cat([X[:1], X[:1] + 0.7]))
    assert mean.tolist() == pytest.approx([value] * 2)
    assert variance[1] > 3 * variance[0] > 0


def test_one_design_with_twenty_noisy_runs():
    X, Y = uniform(1, 2).repeat(20, 1), 1e-9 * torch.randn(20, 1, dtype=torch.float64)
    model = fit_gp(X, Y, unit_bounds(2), noisy=True)
    assert_close(model.posterior(X[:1]).mean[0], Y.mean(0), atol=0, rtol=1e-9)
    assert_close(model.noise_variance(X[0]), Y.var(0), atol=0, rtol=1e-9)


@every_model
def test_float32_with_crowded_designs(options, device):
    X = torch.cat([uniform(60, 2, device), 0.5 + 1e-4 * uniform(100, 2, device)]).float()
    model = fit_gp(X, wave(X), unit_bounds(2, device), **options)
    points = uniform(30, 2, device).float()
    posterior = model.posterior(points, observation_noise=True)
    assert posterior.mean.dtype == posterior.variance.dtype == torch.float32
    assert rms(posterior.mean - wave(points)) < 0.03
    assert posterior.rsample().isfinite().all()


@every_model
def test_missing_outcomes_are_as_if_the_rows_were_absent(options):
    (X, Y), points = runs_for(options), uniform(6, 2)
    failed = X[:, 0] > 0.8
    both = torch.cat([Y, Y.masked_fill(X[:, :1] < 0.3, torch.nan)], -1)
    model = fit_gp(X, both.masked_fill(failed[:, None], torch.nan), unit_bounds(2), **options)
    kept = ~failed & (X[:, 0] >= 0.3)
    alone = fit_gp(X[kept], Y[kept], unit_bounds(2), **options)
    assert_close(
        model.posterior(points).mean[:, 1:], alone.posterior(points).mean, atol=1e-5, rtol=0
    )
    if options:
        assert model.counts.sum() == (~failed).sum()
        assert model.designs[:, 0].max() <= 0.8


@every_model
def test_categories_have_no_order(options):
    X = torch.cat([uniform(60, 1), torch.randint(4, (60, 1))], -1)
    Y = torch.sin(5 * X[:, :1]) + X.new_tensor([0, 1, -1, 0.5])[X[:, 1:].long()]
    renamed = torch.cat([X[:, :1], X.new_tensor([2, 0, 3, 1])[X[:, 1:].long()]], -1)
    first, second = (
        moments(fit_gp(Z[:50], Y[:50], [[0, 0], [1, 3]], cat_dims=[-1], **options), Z[50:])
        for Z in (X, renamed)
    )
    assert_close(first, second, atol=1e-5, rtol=0)
    assert rms(first[0] - Y[50:, 0]) < 0.1


@pytest.mark.parametrize("noisy", [False, True])
def test_two_variables_that_matter_are_found_among_a_hundred(noisy):
    X, points = uniform(200, 100), uniform(50, 100)
    model = fit_gp(X, wave(X) + 0.1 * noisy * torch.randn(200, 1), unit_bounds(100), noisy)
    assert rms(model.posterior(points).mean - wave(points)) < 0.25  # the function's spread is 0.7


@pytest.mark.slow
def test_two_million_runs():
    designs = uniform(40, 2)
    X = designs.repeat(50_000, 1)
    model = fit_gp(X, wave(X) + torch.randn(len(X), 1), unit_bounds(2), noisy=True)
    assert model.counts.tolist() == [50_000] * 40
    assert rms(model.posterior(designs).mean - wave(designs)) < 0.01


def test_weak_signals_do_not_collapse_into_a_flat_confident_fit():
    for _ in range(8):
        X = uniform(30, 6).repeat(5, 1)
        model = fit_gp(X, torch.randn(150), unit_bounds(6), noisy=True)
        unexplored = model.posterior(uniform(50, 6)).variance.median()
        assert unexplored > 1 / 150  # what a constant function would leave of it


def test_a_noisy_plateau_is_not_explained_by_long_lengthscales():
    """Those would send the next batch to the corners, which look as flat."""
    for _ in range(6):
        X = torch.cat([uniform(50, 6), uniform(100, 6).round()])
        model = fit_gp(X, torch.randn(150), unit_bounds(6), noisy=True)
        assert sorted(model._fitted_priors[0].lengthscale)[3] < 1.5


@pytest.mark.parametrize("noisy", [False, True])
@pytest.mark.parametrize("lengthscale", [1e-3, 1e3])
def test_a_warm_start_from_a_bad_optimum_is_left_behind(noisy, lengthscale):
    (X, Y), points = runs_for({"noisy": noisy}), uniform(50, 2)
    cold = fit_gp(X, Y, unit_bounds(2), noisy)
    stuck = fit_gp(X, torch.randn_like(Y), unit_bounds(2), noisy)
    stuck._fitted_priors = [
        replace(stuck._fitted_priors[0], lengthscale=(lengthscale,) * 2, noise_factor=1.0)
    ]
    warm = fit_gp(X, Y, unit_bounds(2), noisy, warm_start=stuck)
    warm_error, cold_error = (rms(m.posterior(points).mean - wave(points)) for m in (warm, cold))
    assert warm_error < 1.05 * cold_error + 1e-3


@pytest.mark.slow
@every_model
def test_fits_repeat_and_ignore_the_global_state(options):
    X, Y = noisy_runs(450, runs=(1, 2))
    bounds, state = unit_bounds(2), torch.get_rng_state()
    numpy_state = np.random.get_state()[1].copy()
    first = fit_gp(X, Y, bounds, **options)
    with torch.no_grad(), torch.device("meta"):
        second = fit_gp(X, Y, bounds, **options)
    assert torch.equal(first.posterior(X[:5]).mean, second.posterior(X[:5]).mean)
    assert torch.equal(state, torch.get_rng_state())
    assert (numpy_state == np.random.get_state()[1]).all()


@every_model
def test_lists_and_arrays_are_accepted_and_not_kept(options):
    X, Y = (values.numpy() for values in runs_for(options))
    model, points = fit_gp(X, Y[:, 0].tolist(), [[0, 0], [1, 1]], **options), uniform(4, 2)
    expected = fit_gp(torch.tensor(X), torch.tensor(Y), unit_bounds(2), **options)
    X[:] = 0
    assert_close(moments(model, points), moments(expected, points))


@pytest.mark.slow
@settings(max_examples=60)
@given(
    rows=st.lists(
        st.tuples(
            st.sampled_from([0, 1e-12, 0.2, 0.5, 0.7, 1, 3]),
            st.sampled_from([0, 1, -1, 1e-9, 1e9, 0.3]),
            st.sampled_from([np.nan, np.nan, 0, 1e-20, 1, 1e20]),
        ),
        min_size=1,
        max_size=14,
    ),
    noisy=st.booleans(),
    known=st.booleans(),
    limit=st.sampled_from([0, 100]),
)
def test_any_finite_data_give_a_usable_model(rows, noisy, known, limit):
    X, Y, Yvar = torch.tensor(rows, dtype=torch.float64).split(1, -1)
    model = fit_gp(X, Y, [[0], [1]], noisy, Yvar=Yvar if known else None, max_exact_designs=limit)
    posterior = model.posterior(X.new_tensor([[0], [0.35], [1]]), observation_noise=True)
    assert posterior.mean.isfinite().all()
    assert ((posterior.variance > 0) & posterior.variance.isfinite()).all()


NAN = float("nan")


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"X": [[0, NAN], [1, 1]]}, ValueError, r"X\[0, 1\] is nan"),
        ({"X": [0, 1]}, ValueError, r"X must have shape n x d, got shape \(2,\)"),
        ({"X": torch.zeros(0, 2)}, ValueError, "at least one row"),
        ({"X": torch.eye(2).half()}, TypeError, "float16"),
        ({"Y": [1, 2, 3]}, ValueError, r"Y must have shape 2 x m.*\(3,\)"),
        ({"Y": [1, float("inf")]}, ValueError, r"Y\[1, 0\] is inf"),
        ({"Y": [[1, NAN], [2, NAN]]}, ValueError, "every row of column 1"),
        ({"Y": ["a", "b"]}, TypeError, "Y must be an array of numbers"),
        ({"X": torch.eye(2), "Y": torch.ones(2, device="meta")}, ValueError, "Y is on device meta"),
        ({"Yvar": [1, -2]}, ValueError, r"Yvar\[1, 0\] is -2"),
        ({"Yvar": [[1, 1], [1, 1]]}, ValueError, r"Yvar must have the outcomes' shape \(2, 1\)"),
        ({"bounds": [[0], [1]]}, ValueError, "bounds must have shape 2 x 2"),
        ({"bounds": [[0, 2], [1, 1]]}, ValueError, "lower 2 > upper 1"),
        ({"noisy": "no"}, TypeError, "noisy='no'"),
        ({"kernel": "cubic"}, ValueError, "kernel='cubic'"),
        ({"cat_dims": [2]}, ValueError, "cat_dims has the index 2"),
        ({"cat_dims": 1}, TypeError, "cat_dims=1"),
        ({"seed": 0.5}, ValueError, "seed=0.5"),
        ({"warm_start": "model"}, TypeError, "warm_start must be a model made by fit_gp"),
        ({"max_exact_designs": -1}, ValueError, "max_exact_designs=-1"),
    ],
)
def test_bad_input_is_named(change, error, message):
    with pytest.raises(error, match=message):
        fit_gp(**{"X": [[0, 0], [1, 1]], "Y": [1, 2], "bounds": [[0, 0], [1, 1]], **change})


def test_a_warm_start_of_another_shape_is_refused():
    earlier = fit_gp([[0], [1]], [1, 2], [[0], [1]])
    with pytest.raises(ValueError, match="warm_start has 1 variables and 1 outputs"):
        fit_gp([[0], [1]], [[1, 2], [3, 4]], [[0], [1]], warm_start=earlier)
