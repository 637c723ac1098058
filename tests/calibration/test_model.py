"""The model of many outputs, and the misfit that follows from it."""

import numpy as np
import pytest
import torch

from botorch_qhsri._core.kernels import KERNELS
from botorch_qhsri._models.data import read_runs
from botorch_qhsri._models.misfit import fit_misfit
from botorch_qhsri._models.shared import MOST_DESIGNS, SharedGP
from botorch_qhsri._models.shared_fit import SharedLikelihood

BOUNDS = torch.tensor([[0.0, 0, 0], [2, 1, 1]], dtype=torch.float64)


def designs(n, seed=0):
    generator = torch.Generator().manual_seed(seed)
    return torch.rand(n, 3, generator=generator, dtype=torch.float64) * BOUNDS[1]


def curves(X, m=12):
    t = torch.linspace(0, 2, m, dtype=torch.float64)
    return X[:, :1] * (-X[:, 1:2] * t).exp() + (t * X[:, 2:]).sin() - 1


def fitted(X, Z, noisy=False, **keywords):
    return SharedGP(X, Z, Z.square().sum(-1), BOUNDS, noisy, **keywords)


@pytest.mark.parametrize("kernel", KERNELS)
def test_the_likelihoods_gradient_matches_finite_differences(kernel):
    U = designs(20)
    U[:, 2] = (3 * U[:, 2]).floor()
    likelihood = SharedLikelihood(U, curves(U, 3), 1 + U[:, 2], U[:, 0], (2,))
    at = np.array([0.1, -0.3, 0.4, -4, 3])
    steps = [
        likelihood.loss(at + h, kernel)[0] - likelihood.loss(at - h, kernel)[0]
        for h in 1e-5 * np.eye(5)
    ]
    assert likelihood.loss(at, kernel)[1] == pytest.approx(np.array(steps) / 2e-5, abs=1e-6)


@pytest.mark.parametrize("kernel", KERNELS)
def test_the_jacobian_matches_autograd(kernel):
    gp, x = fitted(X := designs(30), curves(X), kernel=kernel), designs(1, seed=1)
    expected = torch.autograd.functional.jacobian(lambda x: gp.moments(x[None])[0][0], x[0])
    torch.testing.assert_close(gp.jacobian(x)[0].T, expected, atol=1e-5, rtol=1e-5)


def test_each_component_is_the_gp_that_a_direct_solve_gives():
    X, new = designs(25).repeat(2, 1), designs(4, seed=1)
    Z = curves(X, 3) + 0.05 * designs(50, seed=2)
    gp = SharedGP(X, Z, torch.ones(50), BOUNDS, noisy=True, kernel="rbf")
    scaled = torch.cat([X, new]) / BOUNDS[1] / gp.kernel.lengthscale
    K, (mean, variance) = (-torch.cdist(scaled, scaled).square() / 2).exp(), gp.moments(new)
    for j, y in enumerate(gp.basis @ Z.T):
        C = gp.variance[j] * K
        weights = torch.linalg.solve(C[:50, :50] + gp.noise[j] * torch.eye(50), C[:50, 50:])
        torch.testing.assert_close(mean[:, j], y.mean() + (y - y.mean()) @ weights)
        torch.testing.assert_close(variance[:, j], (C[50:, 50:] - C[50:, :50] @ weights).diag())


@pytest.mark.slow
def test_more_runs_and_outputs_than_the_factor_holds_are_predicted():
    X, new = designs(MOST_DESIGNS + 100), designs(20, seed=1)
    mean, _ = fitted(X, curves(X, 500)).outputs(new)
    assert (mean - curves(new, 500)).abs().mean() < 1e-3


def test_the_misfits_moments_are_those_of_sampled_residuals():
    R, new = curves(X := designs(12)), designs(5, seed=1)
    runs = read_runs(X, -R.square().sum(-1), None, BOUNDS, ())
    model = fit_misfit(runs, R, False, "auto")
    gp, (mean, variance) = model.latent.gp, model.latent.moments(new)
    centre, spread = gp.moments(new)
    errors = torch.randn(40_000, *centre.shape, generator=torch.Generator().manual_seed(0))
    draws = gp.rest + (centre + spread.sqrt() * errors) @ gp.basis
    sampled = draws.square().sum(-1) + gp.noise.sum()
    misfit = torch.distributions.LogNormal(-mean[:, 0], variance[:, 0].sqrt())
    unit = model.outcome_transform.unit
    torch.testing.assert_close(unit * misfit.mean, sampled.mean(0), rtol=0.03, atol=0)
    torch.testing.assert_close(unit * misfit.stddev, sampled.std(0), rtol=0.05, atol=0)


def test_noise_among_good_designs_is_not_taken_for_roughness():
    X = torch.cat([designs(30), 0.4 + 0.01 * designs(70, seed=1)])
    R = curves(X) - curves(X[-1:]) + 0.1 * torch.randn(100, 12)
    assert fit_misfit(read_runs(X, -R.square().sum(-1), None, BOUNDS, ()), R, True, "auto")


def test_outputs_that_are_too_rough_leave_the_misfit_to_a_model_of_its_own():
    X = designs(80)
    size, angle = (X - 0.4).norm(dim=-1, keepdim=True), 1e4 * X[:, :1]
    R = size * torch.cat([angle.sin(), angle.cos()], -1)
    runs = read_runs(X, -size.square(), None, BOUNDS, ())
    assert fit_misfit(runs, R, False, "auto") is None
    assert fit_misfit(runs, X - 0.4, False, "auto") is not None
