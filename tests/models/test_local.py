import pytest
import torch
from torch.testing import assert_close

from botorch_qhsri._core import chunks
from botorch_qhsri._models import LocalGP, ReplicatedGP, fit_gp
from botorch_qhsri._models.kernel import Hyperparameters
from botorch_qhsri._models.neighbors import NeighborIndex
from tests.models.helpers import noisy_runs, reference_posterior, rms, uniform, unit_bounds, wave


@pytest.fixture
def model():
    return LocalGP(*noisy_runs(80), bounds=unit_bounds(2), num_neighbors=6, num_knots=10)


@pytest.mark.parametrize("noisy", [False, True])
def test_with_all_neighbours_it_is_the_exact_gp(noisy, device):
    X, Y = noisy_runs(50, 3, device=device)
    X[:, 1] = (3 * X[:, 1]).floor()
    options = {"bounds": unit_bounds(3, device), "noisy": noisy, "cat_dims": [1]}
    points = torch.cat([X[:4], X[4:8] * X.new_tensor([0.9, 1, 0.8])]).reshape(2, 4, 3)
    local = LocalGP(X, Y, num_neighbors=50, **options).posterior(points)
    exact = fit_gp(X, Y, **options).posterior(points)
    assert_close(local.mean, exact.mean, atol=1e-8, rtol=0)
    covariances = (posterior.distribution.covariance_matrix for posterior in (local, exact))
    assert_close(*covariances, atol=1e-8, rtol=0)


def test_without_knots_each_prediction_is_a_gp_on_the_runs_of_the_nearest_designs():
    X, Y = noisy_runs(80)
    model = LocalGP(X, Y, bounds=unit_bounds(2), num_neighbors=6, num_knots=0)
    points = uniform(5, 2)
    lengthscale = X.new_tensor(model._fitted_priors[0].lengthscale)
    for point, mean, variance in zip(points, *model.marginal_moments(points), strict=True):
        distance = ((X - point) / lengthscale).norm(dim=-1)
        near = distance <= distance.unique()[5]
        data = X[near], Y[near, 0], model.noise_variance(X[near])[:, 0]
        expected = reference_posterior(model, *data, point[None])
        assert_close((mean, variance[None]), expected, atol=1e-8, rtol=0)


def test_joint_covariance_is_that_of_the_prediction_errors(model, monkeypatch):
    """Dense algebra: the trend's posterior, then each point's kriging of the remainder."""
    monkeypatch.setattr(chunks, "_CPU_ENTRIES", 500)
    local, points = model._latent[0], 0.3 * uniform(9, 2)
    everywhere, prior = torch.cat([points, local.U]), local.prior
    at_inducing = prior.covariance(
        local.inducing, local.inducing
    ) + 1e-6 * prior.variance * torch.eye(10)
    basis = prior.covariance(everywhere, local.inducing) @ torch.linalg.inv(at_inducing)
    remainder = prior.covariance(everywhere, everywhere) - basis @ at_inducing @ basis.T
    remainder[9:, 9:] += torch.diag(local.variance)
    information = basis[9:].T @ torch.linalg.solve(remainder[9:, 9:], basis[9:])
    trend = torch.linalg.inv(torch.linalg.inv(at_inducing) + information)
    errors = torch.eye(9, 89, dtype=torch.float64)
    for i, near in enumerate(local.index.nearest(points, 6) + 9):
        errors[i, near] = -torch.linalg.solve(remainder[near][:, near], remainder[near, i])
    expected = model._scales[0] ** 2 * errors @ (remainder + basis @ trend @ basis.T) @ errors.T
    posterior = model.posterior(points)
    assert_close(posterior.distribution.covariance_matrix, expected, atol=1e-9, rtol=0)
    assert_close(posterior.variance[:, 0], expected.diagonal(), atol=1e-9, rtol=0)


def test_with_all_neighbours_but_one_the_trend_leaves_it_next_to_the_exact_gp():
    (X, Y), points = noisy_runs(60), uniform(20, 2)
    local = LocalGP(X, Y, num_neighbors=59, num_knots=8).posterior(points)
    exact = ReplicatedGP(X, Y).posterior(points)
    assert_close(local.mean, exact.mean, atol=0.005, rtol=0)
    assert_close(local.variance, exact.variance, atol=0, rtol=0.05)


@pytest.mark.slow
def test_the_trend_recovers_what_neighbours_alone_lose(device):
    (X, Y), points = noisy_runs(700, 4, (1, 3), device), uniform(200, 4, device)
    exact = ReplicatedGP(X, Y).posterior(points).mean
    alone, with_trend = (LocalGP(X, Y, num_knots=r).posterior(points).mean for r in (0, 256))
    assert rms(with_trend - exact) < 0.2 * rms(alone - exact)


def test_crowded_noise_free_designs_keep_their_precision():
    X = torch.cat([uniform(200, 2), 0.5 + 1e-3 * uniform(400, 2), 0.5 + 1e-9 * uniform(50, 2)])
    points = 0.49 + 0.02 * uniform(30, 2)
    posterior = LocalGP(X, wave(X), noisy=False).posterior(points)
    assert rms(posterior.mean - wave(points)) < 1e-4
    assert rms(posterior.rsample() - wave(points)) < 1e-3


def test_a_prediction_does_not_depend_on_the_other_points_even_on_a_grid():
    side = torch.linspace(0, 1, 9, dtype=torch.float64)
    X = torch.cartesian_prod(side, side, side[::2])
    model = LocalGP(X, wave(X) + 0.3 * torch.randn(len(X), 1), num_neighbors=4)
    together = torch.cat(model.marginal_moments(X), -1)
    apart = torch.cat([torch.cat(model.marginal_moments(part), -1) for part in X.split(50)])
    assert_close(together, apart)


def test_moments_and_noise_are_differentiable(model):
    points = torch.cat([uniform(3, 2), model.designs[:1]]).requires_grad_()
    assert torch.autograd.gradcheck(model.marginal_moments, points, atol=1e-4)
    assert torch.autograd.gradcheck(model.noise_variance, points, atol=1e-4)


def test_far_from_the_data_the_variance_is_the_priors(model):
    _, variance = model.marginal_moments(uniform(2, 2) + 100)
    assert_close(variance, model.prior_variance.expand(2, 1))


def test_no_points_give_empty_results(model):
    results = (*model.marginal_moments(uniform(0, 2)), model.noise_variance(uniform(0, 2)))
    assert [result.shape for result in results] == [(0, 1)] * 3


@pytest.mark.slow
def test_fit_gp_turns_local_above_3000_designs():
    X, Y = noisy_runs(3001, 3, (1, 4))
    model, points = fit_gp(X, Y, unit_bounds(3), noisy=True), uniform(500, 3)
    assert type(model) is LocalGP
    mean, variance = model.marginal_moments(points)
    assert rms(mean - wave(points)) < 0.03  # a run's noise is 0.33
    assert ((mean - wave(points)).abs() < 1.96 * variance.sqrt()).double().mean() > 0.9


def test_the_switch_counts_designs_not_runs():
    X, Y = noisy_runs(10, runs=(5, 5))
    kinds = [type(fit_gp(X, Y, unit_bounds(2), True, max_exact_designs=n)) for n in (9, 10)]
    assert kinds == [LocalGP, ReplicatedGP]
    with pytest.raises(ValueError, match="num_neighbors=0"):
        LocalGP(X, Y, num_neighbors=0)


def test_in_many_variables_the_mean_is_next_to_the_exact_gps(device):
    X, points = uniform(600, 10, device), uniform(200, 10, device)
    Y = (4 * X).sin().prod(-1, keepdim=True) + (7 * X[:, :5]).sin().sum(-1, keepdim=True)
    exact = fit_gp(X, Y, unit_bounds(10, device)).posterior(points).mean
    options = {"bounds": unit_bounds(10, device), "noisy": False}
    alone, whole = (LocalGP(X, Y, num_knots=r, **options).posterior(points).mean for r in (0, 64))
    assert rms(whole - exact) < 0.1 * rms(alone - exact)


@pytest.mark.parametrize(("d", "cat_dims"), [(2, ()), (14, ()), (3, (1,))])
@pytest.mark.parametrize("n", [5, 70, 900])
def test_the_index_finds_the_nearest_designs(n, d, cat_dims, device):
    U, points = uniform(n, d, device), uniform(20, d, device)
    for rows in (U, points):
        rows[:, cat_dims] = (3 * rows[:, cat_dims]).floor()
    prior = Hyperparameters("rbf", cat_dims, tuple(1 + 0.02 * i for i in range(d)), 1.0, 0.0, 1.0)
    expected = prior.covariance(points, U).topk(5).indices
    assert torch.equal(NeighborIndex(U, prior).nearest(points, 5), expected)
