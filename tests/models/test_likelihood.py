from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.optimize import minimize
from scipy.stats import chi2, multivariate_normal, norm

from botorch_qhsri._models.blocks import partition
from botorch_qhsri._models.likelihood import Hyperprior, Likelihood, Observations, residuals
from tests.models.helpers import uniform, wave

PRIOR = Hyperprior((0.2, 1.0), variance=(1.0, 1.0), noise_factor=(1.0, 2.0), shared=0.5)
THETA = np.log([0.4, 0.7, 1.1, 1.3, 0.8])
kernels = pytest.mark.parametrize("kernel", ["rbf", "matern52"])


def observations(n=41):
    U = uniform(n, 3)
    U[:, 1] = (3 * U[:, 1]).floor()
    y = wave(U)[:, 0] + 0.2 * torch.randn(n)
    return Observations(U, y, 0.01 * uniform(n, 1)[:, 0], 0.05 * uniform(n, 1)[:, 0], 12.0, 9.0)


def in_two_blocks(data, cat_dims=()):
    blocks = torch.tensor([*range(41), -1]).reshape(2, 21)
    return Likelihood(data.take(blocks), PRIOR, cat_dims, 1e-9)


@kernels
@pytest.mark.parametrize("cat_dims", [(), (1,)])
def test_loss_is_the_log_density_under_gpytorchs_kernel(kernel, cat_dims):
    data = observations()
    likelihood = in_two_blocks(data, cat_dims)

    def gap(theta):
        point = likelihood.evaluate(kernel, theta)
        prior = likelihood._hyperparameters(kernel, theta, point.mean)
        K = prior.covar_module(data.U)(data.U).to_dense().detach()
        K += torch.diag(data.fixed + prior.noise_factor * data.scaled)
        density = sum(
            multivariate_normal(cov=K[part, part]).logpdf(data.y[part] - point.mean)
            for part in (slice(21), slice(21, None))
        )
        density += chi2(12, scale=prior.noise_factor).logpdf(9) + norm(0, 2).logpdf(point.mean)
        shared = 0.5 * np.array([1, 1, 1, 2, 0])  # a variance grows as the square
        covariance = np.diag([1, 1, 1, 1, 4]) + np.outer(shared, shared)
        density += multivariate_normal(np.log([0.2 * 3**0.5] * 3 + [1, 1]), covariance).logpdf(
            theta
        )
        return point.loss + density

    assert gap(THETA) == pytest.approx(gap(THETA[::-1] - 0.5), abs=1e-4)


@kernels
@pytest.mark.parametrize("cat_dims", [(), (1,)])
def test_gradient_matches_finite_differences(kernel, cat_dims):
    likelihood = in_two_blocks(observations(), cat_dims)
    gradient, curvature = likelihood.derivatives(likelihood.evaluate(kernel, THETA))
    up, down = (
        np.array([likelihood.evaluate(kernel, THETA + step).loss for step in size * np.eye(5)])
        for size in (1e-5, -1e-5)
    )
    assert gradient == pytest.approx((up - down) / 2e-5, abs=1e-5)
    assert np.linalg.eigvalsh(curvature).min() > 0


def test_below_its_median_the_variance_has_its_own_prior_and_leaves_the_lengthscales():
    data = observations().take(torch.arange(41)[None])
    usual, sided = (Likelihood(data, replace(PRIOR, below=b), (), 1e-9) for b in (None, 0.5))
    assert sided.evaluate("rbf", THETA).loss == usual.evaluate("rbf", THETA).loss
    shared = 0.5 * np.array([1, 1, 1, 2, 0])
    joint = multivariate_normal(usual.centre, np.diag([1, 1, 1, 1, 4]) + np.outer(shared, shared))
    at_median, low = (np.array([*THETA[:3], value, THETA[4]]) for value in (0, -2))
    change = joint.logpdf(low) - joint.logpdf(at_median) + (2 / 0.5) ** 2 / 2
    loss = sided.evaluate("rbf", low).loss
    assert loss - usual.evaluate("rbf", low).loss == pytest.approx(change)
    slopes = [(sided.evaluate("rbf", low + step).loss - loss) / 1e-7 for step in 1e-7 * np.eye(5)]
    assert sided.derivatives(sided.evaluate("rbf", low))[0] == pytest.approx(slopes, abs=1e-3)


@kernels
def test_optimum_is_as_good_as_lbfgs_finds(kernel):
    likelihood = in_two_blocks(observations())
    _, loss = likelihood.minimise([likelihood.at_centre(kernel)])
    reference = minimize(
        lambda theta: likelihood.evaluate(kernel, theta).loss, likelihood.centre, method="L-BFGS-B"
    )
    assert loss == pytest.approx(reference.fun, abs=0.05)


@pytest.mark.parametrize("stretch", [0.01, 100])
def test_a_pilot_rescues_a_poor_start(stretch):
    likelihood = Likelihood(observations(200).take(torch.arange(200)[None]), PRIOR, (), 1e-9)
    fresh = [likelihood.at_centre("rbf")]
    starts = [likelihood.at_centre("rbf", stretch), likelihood.pilot(60).minimise(fresh)[0]]
    loss = likelihood.minimise_from_best(starts)[1]
    assert loss == pytest.approx(likelihood.minimise(fresh)[1], abs=0.3)


def test_a_matrix_that_cannot_be_factorised_is_reported():
    data = observations()
    likelihood = in_two_blocks(replace(data, fixed=data.fixed - 10))
    with pytest.raises(torch.linalg.LinAlgError, match="not positive definite"):
        likelihood.minimise([likelihood.at_centre("rbf")])


def test_residuals_agree_with_the_smoother_matrix():
    data = observations()
    prior = replace(in_two_blocks(data).at_centre("matern52"), mean=0.3, noise_factor=2.0)
    K = prior.covariance(data.U, data.U)
    smoother = K @ torch.linalg.inv(K + torch.diag(data.fixed + 2 * data.scaled))
    residual, freedom = residuals(data, partition(data.U), prior, 0.0)
    torch.testing.assert_close(residual, data.y - 0.3 - smoother @ (data.y - 0.3))
    torch.testing.assert_close(freedom, 1 - smoother.diagonal())


@kernels
@pytest.mark.parametrize("off", [-6.0, 0.0, 6.0])
def test_rescaling_finds_the_best_common_factor_on_variance_and_noise(kernel, off):
    data = observations()
    likelihood = in_two_blocks(replace(data, fixed=0 * data.fixed))
    both = np.array([0, 0, 0, 1, 1])
    point = likelihood.evaluate(kernel, THETA + off * both, rescale=True)
    losses = [likelihood.evaluate(kernel, point.theta + t * both).loss for t in (-0.1, 0, 0.1)]
    assert np.argmin(losses) == 1 and point.loss == pytest.approx(losses[1])


def test_known_variances_are_not_rescaled():
    likelihood = in_two_blocks(observations())
    assert (likelihood.evaluate("rbf", THETA, rescale=True).theta == THETA).all()
