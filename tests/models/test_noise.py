import pytest
import torch

from benchmarks.experiments import noise as benchmark
from botorch_qhsri._models import fit_gp
from botorch_qhsri._models.kernel import Hyperparameters, inverse_of
from botorch_qhsri._models.noise import VaryingNoise
from tests.models.helpers import noisy_runs, ramp, rms, uniform, unit_bounds, wave


def log_error(model, points):
    return rms((model.noise_variance(points).sqrt() / ramp(points)).log())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("n", "runs", "tolerance"),
    [(40, (10, 10), 0.2), (80, (1, 6), 0.25), (200, (1, 1), 0.3), (900, (1, 3), 0.12)],
)
def test_varying_noise_is_learnt(n, runs, tolerance, device):
    model = fit_gp(*noisy_runs(n, 2, runs, device), unit_bounds(2, device), noisy=True)
    assert log_error(model, uniform(200, 2, device)) < tolerance  # the best constant scores 0.6


def test_runs_that_show_only_noise_do_not_rule_out_a_signal_elsewhere():
    X = uniform(150, 2) * torch.tensor([0.4, 1])
    model = fit_gp(X, torch.randn_like(X[:, :1]), unit_bounds(2), noisy=True)
    assert model.posterior(X.new_tensor([[1, 0.5]])).variance.sqrt() > 0.45


def test_intervals_cover_new_runs_where_it_is_quiet_and_where_it_is_loud():
    model = fit_gp(*noisy_runs(100, 2, (4, 8)), unit_bounds(2), noisy=True)
    X = uniform(3000, 2)
    posterior = model.posterior(X.unsqueeze(1), observation_noise=True)
    error = wave(X) + ramp(X) * torch.randn(3000, 1) - posterior.mean[:, 0]
    covered = (error.abs() < 1.96 * posterior.variance[:, 0].sqrt()).double()
    for half in (X[:, 0] < 0.5, X[:, 0] >= 0.5):
        assert covered[half].mean() == pytest.approx(0.95, abs=0.025)


@pytest.mark.slow
def test_noise_and_log_score_are_as_good_as_hetgpys():
    case = benchmark.CASES[2]
    ours, theirs = (
        torch.tensor([benchmark.measure(case, method, seed) for seed in range(2)]).mean(0)
        for method in (benchmark.ours, benchmark.hetgpy)
    )
    assert ours[0] < 1.1 * theirs[0]
    assert ours[1] > theirs[1] - 0.01


def test_benchmark_prints_a_table(capsys, tmp_path):
    benchmark.main(["--small", "--out", str(tmp_path)])
    assert "| wave, swelling noise | 1 | 20 x 10 | 0." in capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.parametrize(("n", "runs"), [(30, 5), (120, 1)])
def test_constant_noise_is_mostly_found_constant(n, runs):
    constant = 0
    for _ in range(30):
        X = uniform(n, 2).repeat(runs, 1)
        model = fit_gp(X, wave(X) + 0.3 * torch.randn(len(X), 1), unit_bounds(2), noisy=True)
        deviation = model.noise_variance(uniform(50, 2)).sqrt()
        assert deviation.median() == pytest.approx(0.3, rel=0.25)
        constant += len(deviation.unique()) == 1
    assert constant >= 24


def test_designs_seen_once_get_the_modelled_noise():
    X = torch.tensor([0.1] * 4 + [0.4] * 4 + [0.6, 0.9], dtype=torch.float64).unsqueeze(-1)
    Y = X + X.new_tensor([-1, 1] * 4 + [0, 0]).unsqueeze(-1)
    model = fit_gp(X, Y, unit_bounds(1), noisy=True)
    assert model.counts.tolist() == [4, 4, 1, 1]
    noise = model.noise_variance(model.designs)[:, 0]
    assert noise.tolist() == pytest.approx([8 / 9] * 4, rel=0.1)  # ten runs and one mean
    latent = model.latent_models[0]
    used = latent.likelihood.noise * latent.outcome_transform.stdvs[0] ** 2
    torch.testing.assert_close(used, noise / model.counts)


def test_chance_ties_of_pass_or_fail_outcomes_are_not_taken_for_certainty():
    X = uniform(60, 1).repeat(3, 1)
    model = fit_gp(X, torch.bernoulli(torch.full_like(X, 0.75)), unit_bounds(1), noisy=True)
    noise = model.noise_variance(model.designs)
    assert 0.1 < noise.min() <= noise.max() < 0.35  # truly 0.19, though 44% of designs tie


def test_skewed_noise_gets_its_variance():
    X = uniform(150, 1).repeat(6, 1)
    draws = torch.empty_like(X).exponential_() - 1
    model = fit_gp(X, wave(X) + ramp(X) * draws, unit_bounds(1), noisy=True)
    learnt = (model.noise_variance(X) / ramp(X) ** 2).mean()
    assert learnt.item() == pytest.approx(draws.var().item(), rel=0.1)


def test_a_deterministic_function_called_noisy_gets_next_to_no_noise():
    X = uniform(25, 2).repeat(3, 1)
    model = fit_gp(X, wave(X), unit_bounds(2), noisy=True)
    assert model.noise_variance(uniform(20, 2)).max() < 1e-8
    assert rms(model.posterior(X[:25]).mean - wave(X[:25])) < 1e-4


@pytest.mark.parametrize("unknown", [0.0, 0.5, 1.0])
def test_known_variances_teach_the_noise_function(unknown):
    X, Y = noisy_runs(60, 2, (4, 4))
    Yvar = (ramp(X) ** 2).masked_fill(uniform(len(X), 1) < unknown, torch.nan)
    model = fit_gp(X, Y, unit_bounds(2), Yvar=Yvar)
    assert log_error(model, uniform(100, 2)) < (0.3 if unknown == 1 else 0.06)


def test_rows_of_zero_variance_are_interpolated():
    X, Y = noisy_runs(20, 2, (3, 3))
    Yvar = torch.full_like(Y, torch.nan)
    Yvar[:2] = 0
    model = fit_gp(X, Y, unit_bounds(2), Yvar=Yvar)
    assert rms(model.posterior(X[:2]).mean - Y[:2]) < 1e-4


def test_designs_that_escaped_rare_losses_do_not_pass_for_quiet_ones():
    U = uniform(120, 2)
    squares = (0.05 * torch.randn(120) - 5 * (torch.arange(120) % 7 == 0)).double().square()
    wiggly = Hyperparameters("matern52", (), (0.1, 0.1), 9.0, 0.0, 1.0)
    noise = VaryingNoise(1.0, wiggly, U)
    noise.condition(U, squares / squares.mean(), torch.ones_like(squares), 0 * squares)
    assert noise(U).min() > 0.1  # the truth is 1, and most squares are under 0.001


def test_runs_that_agree_up_to_rounding_are_modelled_as_exact_ones_even_across_a_jump():
    X, points = uniform(40, 2), uniform(50, 2)
    across = X[:5] + 1e-8
    X, Y = torch.cat([X, across]), torch.cat([wave(X), wave(across) + 1])
    exact = fit_gp(X, Y, unit_bounds(2)).posterior(points).mean
    model = fit_gp(X.repeat(2, 1), torch.cat([Y, Y + 1e-15]), unit_bounds(2), noisy=True)
    torch.testing.assert_close(model.posterior(points).mean, exact, atol=1e-4, rtol=0)


def test_a_covariance_that_rounding_left_indefinite_is_mended_with_a_warning():
    covariance = torch.tensor([[1.0, 1 + 1e-7], [1 + 1e-7, 1.0]], dtype=torch.float64)
    with pytest.warns(RuntimeWarning, match="jitter"):
        inverse = inverse_of(covariance)
    torch.testing.assert_close(
        covariance @ inverse.sum(1), torch.ones(2).to(inverse), atol=1e-5, rtol=0
    )
