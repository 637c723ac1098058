"""Whole campaigns on outcomes as users bring them."""

import logging
import statistics
import sys

import moocore
import pytest
import torch
from ax.api.configs import RangeParameterConfig
from botorch.test_functions import BraninCurrin

from botorch_qhsri import Optimizer, QHSRIOptions, fit_gp, optimize_qhsri
from botorch_qhsri.ax import qhsri_strategy
from tests.ax.helpers import make_client, run
from tests.support import F64, SEED, unit_box


def bowl(X):
    return (X - X.new_tensor([0.3, 0.6, 0.4, 0.7])).square().sum(-1)


def penalised(X):
    return bowl(X).masked_fill(X[..., 0] > 0.85, 1e10)


def minimise(f, d=4, q=30, batches=4, seed=SEED, first=None, **keywords):
    """`first` replaces some results of the first batch."""
    optimizer = Optimizer(unit_box(d), maximize=False, seed=seed, **keywords)
    for batch in range(batches):
        Y = f(X := optimizer.ask(q))
        if first and batch == 0:
            Y[: len(first)] = Y.new_tensor(first)
        optimizer.tell(X, Y)
    return optimizer


@pytest.mark.closed_loop
@pytest.mark.parametrize(
    ("f", "first"),
    [
        (penalised, None),
        (bowl, [100]),
        (lambda X: 10 ** (4 * bowl(X)), None),
        (bowl, [sys.float_info.max] * 2),
        (bowl, [1e200] * 2),
    ],
    ids=["penalty", "stray", "decades", "largest float", "1e200"],
)
def test_extreme_results_do_not_hide_the_optimum(f, first):
    gaps = bowl(minimise(f, batches=3, first=first).X[-30:])
    assert gaps.quantile(0.25) < 5e-3


@pytest.mark.slow
@pytest.mark.parametrize("value", [sys.float_info.max, -sys.float_info.max, 1e200, -1e200])
@pytest.mark.parametrize("told", [6, 30])
def test_the_largest_numbers_on_either_side_give_a_batch(value, told):
    optimizer, X = Optimizer(unit_box(4), num_initial=5, seed=0), torch.rand(told, 4, dtype=F64)
    optimizer.tell(X, bowl(X).index_fill(0, torch.tensor([1, 4]), value))
    assert len(optimizer.ask(10).unique(dim=0)) == 10


@pytest.mark.closed_loop
def test_predictions_and_the_best_result_stay_in_the_users_units():
    optimizer = minimise(lambda X: 5 + 10 ** (4 * bowl(X)), batches=2)
    X, Y = optimizer.best(10)
    torch.testing.assert_close(Y[:, 0], 5 + 10 ** (4 * bowl(X)))
    torch.testing.assert_close(optimizer.predict(X)[0], Y, rtol=0.02, atol=0)


@pytest.mark.closed_loop
def test_warps_can_be_turned_off():
    off, on = (bowl(minimise(penalised, batches=2, warp=w).X[30:]) for w in (False, "auto"))
    assert on.quantile(0.25) < off.quantile(0.25) / 3


@pytest.mark.closed_loop
def test_a_penalised_strip_does_not_cost_the_front():
    def hypervolume(penalty, seed):
        def f(X):
            return BraninCurrin()(X) + penalty * ((X[:, :1] - 0.7).abs() < 0.08)

        front = minimise(f, 2, 20, seed=seed, num_objectives=2, ref_point=[18, 6]).best()[1]
        return moocore.hypervolume(front.numpy(), ref=[18, 6])

    ours, clean = (statistics.median(hypervolume(p, SEED + s) for s in range(3)) for p in (1e10, 0))
    assert ours > 0.98 * clean and ours > 57


@pytest.mark.closed_loop
def test_a_penalty_through_ax():
    logging.getLogger("ax").setLevel(logging.WARNING)
    space = [RangeParameterConfig(f"x{i}", (0.0, 1.0), "float") for i in range(4)]

    def design(point):
        return torch.tensor([point[f"x{i}"] for i in range(4)], dtype=F64)

    client = make_client(space, strategy=qhsri_strategy(seed=SEED))
    run(client, lambda point: {"loss": float(penalised(design(point)))}, 30, 30, 30, 30)
    best, prediction, *_ = client.get_best_parameterization()
    assert bowl(design(best)) < 1e-4 and abs(prediction["loss"][0]) < 1e-3
    points = [trial.arm.parameters for trial in client._experiment.trials.values()]
    crashing = max(points, key=lambda point: point["x0"])
    assert client.predict([crashing])[0]["loss"][0] == 1e10


@pytest.mark.slow
@pytest.mark.parametrize("least", [None, 0, 1e-4])
def test_the_generator_has_no_floor_on_resolution_but_the_users(least):
    X = torch.tensor([0, 0.15, 0.3004, 0.5, 0.75, 1], dtype=F64)[:, None]
    for seed in range(4):
        model = fit_gp(X, -(X - 0.3).square(), [[0], [1]])
        options = QHSRIOptions(min_distance=least)
        X = torch.cat([X, optimize_qhsri(model, [[0], [1]], 5, seed=seed, options=options)[0]])
    assert (X - 0.3).abs().min() < 1e-4 + (least or 0)
    assert torch.pdist(X).min() >= (least or 1e-9)


@pytest.mark.closed_loop
def test_skewed_noise_leads_to_the_best_mean_and_not_the_best_median():
    def loss(X):
        """The median is least at 0.75. Losses of 3 strike up to a fifth of the runs there."""
        x = X[:, 0]
        lost = torch.rand_like(x) < 0.2 * torch.sigmoid(20 * (x - 0.5))
        wells = (8 * (x - 0.25).square() + 0.2).minimum(8 * (x - 0.75).square())
        return wells + 3 * lost + 0.02 * torch.randn_like(x)

    # About one campaign in ten fails by chance. One that sought the median would always fail.
    ends = [minimise(loss, 1, 200, 5, SEED + i, noisy=True).best() for i in range(7)]
    assert sum(bool(abs(X - 0.25) < 0.08 and abs(Y - 0.2) < 0.1) for X, Y in ends) >= 4
