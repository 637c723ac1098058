"""Calibrations from the first batch to the last."""

import pytest
import torch

from botorch_qhsri import Optimizer
from tests.support import SEED

T = torch.linspace(0, 3, 16, dtype=torch.float64)
TRUTH = torch.tensor([[0.7, 0.4, 0.6]], dtype=torch.float64)
BOUNDS = torch.tensor([[0.0] * 3, [1.0] * 3], dtype=torch.float64)


def curves(X):
    return X[:, :1] * (-X[:, 1:2] * T).exp() + (T * X[:, 2:]).sin()


def calibrated(f=curves, batches=3, q=30, bounds=BOUNDS, **keywords):
    opt = Optimizer(bounds, **{"observed": curves(TRUTH)[0], "seed": SEED} | keywords)
    for _ in range(batches):
        X = opt.ask(q)
        opt.tell(X, f(X))
    return opt


@pytest.mark.closed_loop
def test_three_batches_find_the_parameters_and_predict_the_gaps():
    observed = curves(TRUTH)[0].masked_fill(T > 2, torch.nan)
    opt = calibrated(observed=observed)
    assert opt.best()[1].item() < 1e-9  # the misfit alone leaves about 1e-5
    mean, variance = opt.predict(TRUTH)
    torch.testing.assert_close(mean, curves(TRUTH), atol=1e-3, rtol=0)
    assert variance.max() < 1e-5


@pytest.mark.closed_loop
def test_under_noise_the_answer_is_the_mean_misfit_of_a_good_design():
    generator = torch.Generator().manual_seed(SEED)

    def noisy(X):
        return curves(X) + 0.1 * torch.randn(len(X), len(T), generator=generator)

    leaders = calibrated(noisy, q=60, noisy=True, observed_sd=0.1).leaders()
    assert (curves(leaders.X) - curves(TRUTH)).square().mean() < 0.1 * 0.1**2
    assert leaders.Y.item() == pytest.approx(1, abs=0.2)


@pytest.mark.closed_loop
@pytest.mark.parametrize("crash", [torch.nan, 1e9])
def test_batches_keep_out_of_a_region_that_crashes(crash):
    opt = calibrated(lambda X: curves(X).masked_fill(X[:, 1:2] > 0.7, crash))
    assert opt.best()[1].item() < 1e-7
    assert (opt.history().X[60:, 1] > 0.7).sum() <= 4


@pytest.mark.closed_loop
def test_a_limit_on_a_further_output_holds():
    def f(X):
        return torch.cat([curves(X), X[:, :1] ** 2], -1)

    opt = calibrated(f, outcome_constraints={16: (None, 0.36)})
    assert 0.57 < opt.best()[0][0, 0] <= 0.6
    assert opt.predict(TRUTH)[0][0, 16].item() == pytest.approx(0.49, abs=0.02)


@pytest.mark.closed_loop
def test_a_further_objective_gives_a_front():
    opt = calibrated(lambda X: torch.cat([curves(X), X[:, :1]], -1), num_objectives=2)
    X, Y = opt.best()
    assert Y[0, 0] < 1e-3 and len(X) > 5 and X[-1, 0] > 0.95


@pytest.mark.closed_loop
def test_levels_in_float32_with_runs_pending():
    levels = {"discrete_dims": {0: torch.arange(11) / 10}, "cat_dims": {2: [0.1, 0.6, 0.9]}}
    opt = calibrated(bounds=BOUNDS.float(), batches=2, **levels)
    pending = opt.ask(20)
    opt.tell(pending[:10], curves(pending[:10]))
    assert len(torch.cat([opt.ask(10), pending]).unique(dim=0)) == 30
    torch.testing.assert_close(opt.best()[0], TRUTH.float(), atol=2e-3, rtol=0)


@pytest.mark.closed_loop
def test_the_best_row_of_a_pool_is_found():
    pool = torch.rand(2000, 3, generator=torch.Generator().manual_seed(SEED)).double()
    opt = calibrated(batches=2, q=20, choices=pool)
    assert torch.equal(opt.best()[0][0], pool[(curves(pool) - curves(TRUTH)).norm(dim=-1).argmin()])


@pytest.mark.parametrize("runs", [1, 2, 6])
@pytest.mark.parametrize("noisy", [False, True])
@pytest.mark.slow
def test_a_few_runs_that_all_match_exactly_give_a_batch(runs, noisy):
    opt = Optimizer(BOUNDS, noisy=noisy, observed=[1, None], num_initial=1, seed=0)
    X = opt.ask(runs)
    opt.tell(X, torch.stack([X[:, 0] * 0 + 1, X[:, 0]], -1))
    with pytest.warns(UserWarning):
        X = torch.cat([opt.ask(3), opt.plausible(3)])
    assert ((X >= 0) & (X <= 1)).all() and opt.predict(X)[0][:, 0].tolist() == pytest.approx(
        [1] * 6
    )


@pytest.mark.slow
@pytest.mark.parametrize("noisy", [False, True])
def test_everything_stays_on_the_device(noisy, device):
    opt = calibrated(lambda X: curves(X.cpu()), 2, 20, BOUNDS.to(device), noisy=noisy)
    results = opt.leaders().Y, opt.predict(opt.X)[0], opt._plausible(5)[0]
    assert {each.device.type for each in results} == {device.type}
