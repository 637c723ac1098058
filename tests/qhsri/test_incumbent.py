"""The incumbent's scores, the filter and the improvement volumes, against independent sums."""

import math
from dataclasses import replace

import moocore
import pytest
import torch
from botorch.acquisition.analytic import _log_ei_helper
from hypothesis import given
from hypothesis import strategies as st

from botorch_qhsri._core import improvement
from botorch_qhsri._core.improvement import corners_among, log_expected_excess
from botorch_qhsri._models.posterior.candidates import Candidates
from botorch_qhsri._qhsri.steps.filter import is_likely, log_probability
from botorch_qhsri._qhsri.steps.incumbent import Incumbent
from botorch_qhsri._qhsri.steps.returns import shared_improvement
from tests.support import F64


def incumbent_of(p, limits=None, n=12):
    points = torch.rand(n, p, dtype=F64) + 0.05
    points = points / points.norm(dim=-1, keepdim=True)
    limits = torch.zeros(2, 0, dtype=F64) if limits is None else torch.tensor(limits, dtype=F64)
    zeros = torch.zeros(p, dtype=F64)
    return Incumbent(points[:0], zeros, limits, torch.ones(p + limits.shape[1], dtype=F64)).reached(
        torch.cat([points, points.new_zeros(n, limits.shape[1])], -1)
    )


def candidates_of(n, k):
    mean, variance = torch.rand(n, k, dtype=F64), 0.1 * torch.rand(n, k, dtype=F64)
    return Candidates(mean, mean, variance)


def test_log_expected_excess_equals_botorchs():
    z = torch.cat([-torch.logspace(-3, 3, 50), torch.logspace(-3, 8, 50)]).double()
    expected = _log_ei_helper(z) + math.log(2)
    torch.testing.assert_close(
        log_expected_excess(2 * z, z * 0 + 2), expected, rtol=1e-7, atol=1e-7
    )


@pytest.mark.parametrize("limits", [None, [[-0.1], [0.8]]])
def test_the_gradient_of_log_ei_equals_finite_differences(limits):
    incumbent = incumbent_of(2, limits)
    candidates, best_f = candidates_of(50, len(incumbent.scale)), 4 * torch.randn(50, 2, dtype=F64)
    moments = candidates.mean, candidates.variance + 0.01
    _, *gradients = incumbent.log_ei_over_and_gradient(*moments, best_f)
    for which, gradient in enumerate(gradients):
        for column, step in enumerate(1e-7 * torch.eye(gradient.shape[1], dtype=F64)):
            above, below = (
                incumbent.log_ei_over(
                    *(m + s * (i == which) for i, m in enumerate(moments)), best_f
                )
                for s in (step, -step)
            )
            torch.testing.assert_close(
                gradient[:, column], (above - below) / 2e-7, atol=1e-4, rtol=1e-4
            )


def test_planar_corners_equal_the_general_ones():
    incumbent, points = incumbent_of(2), 1.2 * torch.rand(200, 2, dtype=F64) - 0.1
    points = torch.cat([points, incumbent.front])
    assert torch.equal(
        incumbent.corners(points), corners_among(points, incumbent.front, incumbent.ref)
    )


@given(p=st.integers(1, 4), constrained=st.booleans(), seed=st.integers(0, 99))
def test_the_bound_on_log_ei_holds_for_any_smaller_variance(p, constrained, seed):
    torch.manual_seed(seed)
    incumbent = incumbent_of(p, [[-0.1, -math.inf], [0.3, 0.5]] if constrained else None)
    wide = candidates_of(50, len(incumbent.scale))
    narrow = Candidates(wide.X, wide.mean, wide.variance * torch.rand_like(wide.variance))
    score = incumbent.log_ei_for_screening
    assert (score(narrow) <= score(wide, bound=True) + 1e-9).all()


def test_a_dominated_design_that_is_uncertain_in_one_objective_keeps_its_improvement():
    front, ref = torch.tensor([[1.0, 0.0], [0.0, 1.0]], dtype=F64), torch.full((2,), -5.0).double()
    incumbent = Incumbent(front, ref, front[:, :0], torch.ones(2, dtype=F64))
    mean, deviation = front.new_tensor([[-0.1, 0.9]]), front.new_tensor([[1e-3, 0.1]])
    draws = (mean + deviation * torch.randn(20_000, 2, dtype=F64)).maximum(ref)
    added = (draws[:, 0] - ref[0]) * (draws[:, 1] - 1).clamp_min(0)  # a strip above the front
    log_ei = incumbent.log_ei(Candidates(mean, mean, deviation.square()))
    assert float(log_ei.exp()) == pytest.approx(float(added.mean()), rel=0.1)


@pytest.mark.parametrize("p", [1, 2, 3])
def test_the_probability_of_improving_matches_simulation(p):
    incumbent = incumbent_of(p, [[-0.1], [0.8]])
    candidates = candidates_of(20, p + 1)
    draws = candidates.mean + candidates.variance.sqrt() * torch.randn(20000, 20, p + 1, dtype=F64)
    Y, constraint = draws[..., :p], draws[..., p]
    free = ~(incumbent.front >= Y[..., None, :]).all(-1).any(-1) & (incumbent.ref < Y).all(-1)
    expected = (free & (constraint > -0.1) & (constraint < 0.8)).double().mean(0)
    probability = log_probability(candidates, incumbent).exp()
    torch.testing.assert_close(probability, expected, atol=0.015 if p == 1 else 0.06, rtol=0)


def test_the_filter_keeps_the_likely_and_is_never_empty():
    incumbent = incumbent_of(1)  # the best mean so far is 1
    mean = torch.tensor([[1.5], [0.9], [0.0]], dtype=F64)
    assert is_likely(Candidates(mean, mean, mean * 0 + 1), incumbent, 1 / 3).tolist() == [
        True,
        True,
        False,
    ]
    hopeless = Candidates(mean, mean - 50, mean * 0 + 1)
    assert is_likely(hopeless, incumbent, 1 / 3).tolist() == [True, False, False]


@pytest.mark.parametrize(("p", "tolerance"), [(2, 1e-10), (3, 0.06), (5, 0.1)])
def test_shared_improvement_matches_moocore(p, tolerance):
    incumbent = incumbent_of(p)
    points = torch.rand(6, p, dtype=F64) + 0.3
    points = 1.2 * points / points.norm(dim=-1, keepdim=True)

    def volume(rows):
        return moocore.hypervolume(rows.numpy(), ref=incumbent.ref.numpy(), maximise=True)

    pairs = torch.minimum(points[:, None], points).reshape(-1, 1, p)
    added = [volume(torch.cat([incumbent.front, both])) - volume(incumbent.front) for both in pairs]
    expected = (
        points.new_tensor(added).view(6, 6) / torch.cat([points, incumbent.front]).amax(0).prod()
    )
    P = shared_improvement(points, incumbent, torch.Generator().manual_seed(0))
    assert (P - expected).abs().max() < tolerance * expected.max()


@pytest.mark.parametrize(("p", "levels"), [(3, 10**9), (3, 60), (5, 10**9)])
def test_a_large_front_gives_exact_corners_from_a_small_part_of_it(p, levels, monkeypatch):
    incumbent = incumbent_of(p, n=6000)
    incumbent = replace(incumbent, front=(incumbent.front * levels).round() / levels)  # with ties
    front = incumbent.front
    points = torch.cat([front[:40], front[:60] + 0.03 * torch.randn(60, p, dtype=F64)])
    points = torch.cat([points, 2 * front[:1], -front[:1]])
    expected = [
        [
            max([0, *front[(front >= y)[:, torch.arange(p) != t].all(1), t].tolist()])
            for t in range(p)
        ]
        for y in points
    ]
    compared, reach = [], improvement._reach
    monkeypatch.setattr(
        improvement, "_reach", lambda y, z: compared.append(len(y) * z.shape[-1]) or reach(y, z)
    )
    assert incumbent.corners(points).tolist() == expected
    assert sum(compared) < (0.25 if p == 3 else 0.5) * len(points) * len(front)
