"""Small pools: many good rows from few results."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from botorch_qhsri import Optimizer, QHSRIOptions, fit_gp, optimize_qhsri_discrete
from botorch_qhsri._qhsri.steps.incumbent import Incumbent
from botorch_qhsri._qhsri.steps.search.pool import lowered
from tests.support import F64, unit_box


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.integers(1, 400), st.floats(-3, 3), st.floats(-3, 3))
def test_the_incumbent_falls_to_a_feasible_rows_mean_and_never_rises(rows, best, limit):
    mean = torch.randn(rows, 2, dtype=F64, generator=torch.Generator().manual_seed(rows))
    limits = mean.new_tensor([[limit], [torch.inf]])
    incumbent = Incumbent(mean.new_tensor([[best]]), mean.new_tensor([-9]), limits, mean[0].abs())
    feasible = sorted((y for y, c in mean.tolist() if c >= limit), reverse=True)
    expected, result = min([best, *feasible[:100]]), lowered(incumbent, mean)
    assert (result.front.item(), result.is_lowered) == (expected, expected < best)


def test_a_small_pool_gives_rows_with_better_means_than_ei_on_the_best_result():
    gains = []
    for seed in range(4):
        X = torch.rand(110, 4, dtype=F64, generator=torch.Generator().manual_seed(seed))
        model = fit_gp(X[:20], (7 * X[:20]).sin().sum(-1), unit_box(4))
        batches = [
            optimize_qhsri_discrete(model, X[20:], 6, options=options, seed=0)[0]
            for options in (None, QHSRIOptions(min_probability=1 / 3))
        ]
        best = model.posterior(X[20:]).mean.topk(6, dim=0).values.mean()
        gains.append(torch.stack([model.posterior(B).mean.mean() - best for B in batches]))
    greedy, exploring = torch.stack(gains).mean(0).tolist()
    assert greedy > -0.05 and greedy > exploring / 3


def test_the_first_rows_of_a_pool_are_typical_of_it():
    cloud = torch.randn(2000, 6, dtype=F64, generator=torch.Generator().manual_seed(0))
    X = Optimizer(torch.stack(cloud.aminmax(dim=0)), choices=cloud, seed=0).ask(100)
    assert abs(X.norm(dim=-1).mean() - cloud.norm(dim=-1).mean()) < 0.3


@pytest.mark.parametrize("noisy", [False, True])
def test_a_dozen_results_show_a_trend_in_many_descriptors(noisy):
    generator = torch.Generator().manual_seed(0)
    factors = torch.randn(212, 8, dtype=F64, generator=generator)
    X = (factors @ torch.randn(8, 160, dtype=F64, generator=generator) > 0).double()
    y = factors[:, 0]
    mean = fit_gp(X[:12], y[:12], unit_box(160), noisy).posterior(X[12:]).mean[:, 0]
    assert (mean - y[12:]).square().mean() < 0.6 * y.var()
