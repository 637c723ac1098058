"""The posterior of the parameters, against ones that are known."""

import pytest
import torch
from scipy.optimize import curve_fit

from botorch_qhsri import Optimizer, QHSRIWarning

pytestmark = pytest.mark.slow
T = torch.linspace(0, 1, 20, dtype=torch.float64)
A = torch.stack([torch.ones_like(T), T])
ERRORS = torch.randn(20, generator=torch.Generator().manual_seed(1), dtype=torch.float64)
LINE = A.new_tensor([0.3, -0.2]) @ A + 0.1 * ERRORS


def told(f, observed, runs=40, **keywords):
    opt = Optimizer([[-1.0, -1.0], [1.0, 1.0]], observed=observed, seed=0, **keywords)
    X = opt.ask(runs)
    opt.tell(X, f(X))
    return opt


def assert_moments(X, mean, covariance):
    white = torch.linalg.solve(torch.linalg.cholesky(covariance), (X - mean).T)
    assert white.mean(1).abs().max() < 0.2
    assert (white.cov() - torch.eye(len(white))).abs().max() < 0.25


def test_a_linear_problem_has_its_exact_posterior():
    X = told(lambda X: X @ A, LINE, observed_sd=0.1).plausible(3000)
    assert X.shape == (3000, 2)
    assert_moments(X, torch.linalg.solve(A @ A.T, A @ LINE), 0.01 * (A @ A.T).inverse())


def test_an_error_that_is_not_stated_is_estimated_as_curve_fit_does():
    opt = told(lambda X: X @ A, LINE)
    X = opt.ask(10)
    opt.tell(X, X @ A)
    mean, covariance = map(
        torch.tensor, curve_fit(lambda t, a, b: a + b * t, T.numpy(), LINE.numpy())
    )
    assert_moments(opt.plausible(), mean, 1.11 * covariance)  # by Student's t


def test_noise_that_moves_a_whole_curve_widens_the_draws():
    generator = torch.Generator().manual_seed(0)

    def f(X):
        return X @ A + 0.1 * torch.randn(len(X), 1, generator=generator)

    X = told(f, LINE, runs=300, observed_sd=0.1, noisy=True).plausible()
    exact = (A @ (0.01 * torch.eye(20).double() + 0.01).inverse() @ A.T).inverse()
    assert X.std(0).tolist() == pytest.approx(exact.diag().sqrt().tolist(), rel=0.25)


def test_two_modes_are_both_drawn():
    def f(X):
        return torch.stack([X[:, 0] ** 2, X[:, 1]], -1) @ A

    X = told(f, A.new_tensor([0.25, 0.1]) @ A, observed_sd=0.005).plausible()
    assert 0.35 < (X[:, 0] > 0).double().mean() < 0.65
    assert (X[:, 0].abs() - 0.5).abs().max() < 0.02


def test_a_ridge_is_drawn_along_its_length_and_named():
    opt = told(lambda X: X.sum(-1, keepdim=True) * T, 0 * T, observed_sd=0.01)
    with pytest.warns(QHSRIWarning, match=r"do not identify x\[0\], x\[1\]"):
        X = opt.plausible()
    assert X.sum(-1).abs().max() < 0.03
    assert X[:, 0].histc(4, -1, 1).min() > 170


def test_a_narrow_peak_is_not_drawn_where_runs_have_missed_it():
    def f(X):
        return (1.5 + X[:, 1:]) * (-((X[:, :1] - 0.1 * T) / 0.01).square()).exp()

    truth = A.new_tensor([[0.05, 0.0]])
    opt = told(f, f(truth)[0] + 0.05 * ERRORS, runs=60, observed_sd=0.05)
    near = truth + A.new_tensor([0.002, 0.1]) * torch.randn(200, 2)
    opt.tell(near, f(near))
    assert (opt._plausible(1000)[0][:, 0] - 0.05).abs().quantile(0.9) < 0.003


def test_data_that_no_design_explains_are_reported():
    with pytest.warns(QHSRIWarning, match="No design explains"):
        told(lambda X: X @ A, LINE, observed_sd=0.02).plausible(1)


def test_too_few_runs_are_reported():
    def f(X):
        return (3 * X @ A).sin()

    opt = told(f, f(A.new_tensor([[0.3, -0.2]]))[0], runs=14, observed_sd=1e-3)
    assert any("too few" in doubt for doubt in opt._plausible(1)[1])


@pytest.mark.parametrize(
    "keywords",
    [
        {"discrete_dims": {1: torch.arange(-10, 11).double() / 10}},
        {"inequality_constraints": [(torch.tensor([0]), torch.tensor([1.0]), 0.3)]},
        {"equality_constraints": [(torch.tensor([0, 1]), torch.tensor([1.0, 1.0]), 0.125)]},
        {"fixed_features": {1: -0.2}},
        {"choices": torch.cartesian_prod(*[torch.linspace(-1, 1, 41).double()] * 2)},
    ],
    ids=lambda keywords: next(iter(keywords)),
)
def test_draws_follow_the_likelihood_on_a_grid_of_the_space(keywords):
    opt = told(lambda X: X @ A, LINE, observed_sd=0.1, **keywords)
    grid = torch.cartesian_prod(*[torch.arange(-200, 201).double() / 200] * 2)
    space, X = opt._planner.domain.space, opt.plausible()
    grid = keywords.get("choices", grid[space.contains(grid)])
    weights = (-(grid @ A - LINE).square().sum(-1) / 0.02).softmax(0)
    mean = weights @ grid
    deviation = (weights @ (grid - mean).square()).sqrt()
    assert space.contains(X).all()
    assert ((X.mean(0) - mean).abs() <= 0.2 * deviation + 1e-9).all()
    assert X.std(0).tolist() == pytest.approx(deviation.tolist(), rel=0.15, abs=1e-9)


def test_bad_requests_are_refused():
    with pytest.raises(ValueError, match="nothing is observed"):
        Optimizer([[0], [1]]).plausible()
    with pytest.raises(ValueError, match="limit of 1,000,000"):
        told(lambda X: X @ A, LINE).plausible(10**7)
