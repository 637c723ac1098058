"""Warps, the region and the answer, when runs are noisy."""

import warnings

import numpy as np
import pytest
import torch

from botorch_qhsri import Optimizer, fit_gp
from botorch_qhsri._campaign.leaders import _supported
from tests.support import F64, SEED, unit_box


def kink(X):
    return (X - 1 / 3).abs().sum(-1)


def noisy(Y, share):
    return Y * (1 + share * torch.randn_like(Y))


def close_to_the_end(bounds=None, **keywords):
    """The best designs differ by too little for a model of the whole space to see."""
    bounds = unit_box(2) if bounds is None else bounds
    optimizer = Optimizer(bounds, noisy=True, maximize=False, seed=SEED, **keywords)
    near = 1 / 3 + torch.randn(400, 2, dtype=F64) * torch.logspace(-5, -3, 400, dtype=F64)[:, None]
    X = torch.cat([torch.rand(40, 2, dtype=F64), near])
    optimizer.tell(X.to(bounds), noisy(kink(X), 0.05).to(bounds))
    return optimizer


@pytest.mark.closed_loop
def test_little_noise_leaves_the_answer_and_the_next_batch_as_fine_as_the_runs():
    optimizer = close_to_the_end()
    X, Y = optimizer.best()
    assert kink(X) < kink(optimizer.X).quantile(0.05) and 0 < Y < 3 * kink(X) + 1e-5
    assert kink(optimizer.ask(40)).quantile(0.25) < kink(optimizer.X).quantile(0.1)


@pytest.mark.slow
def test_the_regions_replicates_are_exact_copies_within_their_cap(device):
    optimizer = close_to_the_end(unit_box(2, device=device), max_replicates=4)
    X = optimizer.ask(1000)
    assert optimizer._planner.plan._proposal._region is not None and X.device.type == device.type
    designs, runs = torch.cat([optimizer.X, X]).cpu().unique(dim=0, return_counts=True)
    assert runs.max() == 4 and torch.pdist(designs).min() > 1e-10


@pytest.mark.slow
def test_a_batch_reaches_beyond_a_crowd_in_which_noise_hides_the_slope():
    X = torch.cat([torch.rand(100, 2, dtype=F64), 0.5 + 1e-4 * torch.randn(100, 2, dtype=F64)])
    optimizer = Optimizer(unit_box(2), noisy=True, maximize=False, seed=0)
    optimizer.tell(X, 10 * (X - 0.5).square().sum(-1) + 0.3 * torch.randn(200, dtype=F64))
    assert (optimizer.ask(200) - 0.5).norm(dim=-1).quantile(0.85) > 0.1


@pytest.mark.slow
def test_the_region_shrinks_only_as_far_as_the_noise_allows():
    steps = torch.randn(300, 2, dtype=F64) * torch.logspace(-4, -0.8, 300, dtype=F64)[:, None]
    X, sizes = (0.5 + steps).clamp(0, 1), []
    for noise in (1e-2, 1e-5):
        optimizer = Optimizer(unit_box(2), noisy=True, maximize=False, seed=0)
        optimizer.tell(X, (X - 0.5).square().sum(-1).add(noise * torch.randn(300) / 10))
        optimizer.ask(1)
        # The bowl rises by one run's noise at this distance.
        sizes.append(optimizer._planner._regions.local.region.size / (noise / 10) ** 0.5)
    assert min(sizes) > 1 and max(sizes) < 20


def test_one_lucky_run_in_a_little_known_place_is_not_the_answer():
    X = torch.cat([torch.rand(30, 1, dtype=F64).repeat(10, 1) / 4, torch.ones(1, 1, dtype=F64)])
    noise = torch.randn(10, 30, dtype=F64)
    Y = torch.cat([(noise - noise.mean(0)).flatten(), noise.new_full((1,), 2.0)])
    optimizer = Optimizer(unit_box(1), noisy=True, seed=0, warp=False)
    optimizer.tell(X, Y)
    with warnings.catch_warnings(action="ignore"):  # the outcome is flat, and we say so
        assert optimizer.best()[0] < 0.25
    assert optimizer._planner.estimate(optimizer._ledger.snapshot(), X)[0].argmax() == 300


def test_a_warp_compresses_bad_designs_and_leaves_the_leaders_rare_losses():
    X = torch.linspace(0, 1, 60, dtype=F64).repeat(20)[:, None]
    Y = -noisy((16 * X).exp(), 0.1) - 300 * (torch.arange(1200) % 59 == 0)[:, None]
    warp = fit_gp(X, Y, unit_box(1), noisy=True, warp="auto").outcome_transform
    is_linear = ((warp.knot + warp.unit * warp.warp(Y) - Y).abs() < 1e-6)[:, 0]
    assert is_linear[X[:, 0] < 0.1].all() and Y[X < 0.1].min() < -300
    assert not is_linear[X[:, 0] > 0.5].any()


def test_a_warp_does_not_make_the_noisiest_designs_look_good():
    X = torch.linspace(0, 1, 40, dtype=F64).repeat(30)[:, None]
    model = fit_gp(X, -noisy((6 * X).exp(), 1.0), unit_box(1), noisy=True, warp="auto")
    assert X[model.posterior(X[:40]).mean.argmax()] < 0.3


@pytest.mark.parametrize("sign", [1, -1])
def test_an_estimate_yields_to_runs_that_contradict_it(sign):
    losses = np.array([[90, 100, 110, 95, 105, 100], [1, 2, 3, 1, 2, 3], [5, 9, 7, 6, 8, 7]])
    Y, group = sign * losses.reshape(-1, 1).astype(float), np.arange(3).repeat(6)
    objectives = Optimizer(unit_box(1), maximize=sign < 0)._planner.objectives

    def answer(*estimates):
        said, own = (sign * np.array(each, float)[:, None] for each in (estimates, losses.mean(1)))
        return (sign * _supported(said, own, Y, group, objectives))[:, 0].tolist()

    assert answer(10, -1, 50) == [100, 2, 50]
    assert answer(95, 1.5, 6) == [95, 1.5, 6]


@pytest.mark.slow
@pytest.mark.parametrize("keywords", [{}, {"max_replicates": 2}, {"max_replicates": 1}])
def test_a_freak_run_far_from_the_best_designs_is_repeated_once(keywords):
    optimizer, freak = close_to_the_end(**keywords), torch.tensor([[0.9, 0.8]], dtype=F64)
    optimizer.tell(freak, -1e-4 * freak.new_ones(1))
    X, is_allowed = optimizer.ask(20), keywords.get("max_replicates") != 1
    assert X[:1].equal(freak) == is_allowed
    assert (torch.cat([X, optimizer.ask(20)]) == freak).all(-1).sum() == is_allowed
    optimizer.tell(X, noisy(kink(X), 0.05))
    assert not (optimizer.ask(20) == freak).all(-1).any()


@pytest.mark.slow
def test_slight_noise_on_a_smooth_bowl_is_not_warped():
    X = torch.rand(150, 3, dtype=F64)
    bowl = (X - 0.5).square().sum(-1, keepdim=True)
    for loss, is_warped in ((bowl, False), ((30 * bowl).exp(), True)):
        model = fit_gp(X, -noisy(loss, 0.001), unit_box(3), noisy=True, warp="auto")
        assert hasattr(model, "latent") == is_warped
