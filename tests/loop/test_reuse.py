"""A step after a few more results keeps the last fit."""

import pytest
import torch

from botorch_qhsri import Optimizer
from botorch_qhsri._models.likelihood import Likelihood
from tests.support import F64, unit_box


def ripples(X):
    return -(X - 0.3).square().sum(-1).add(0.02).log() + 0.1 * (9 * X[:, 0]).sin()


@pytest.fixture
def derivatives(monkeypatch):
    """An entry for each step of any fit."""
    calls, real = [], Likelihood.derivatives
    monkeypatch.setattr(Likelihood, "derivatives", lambda *a: calls.append(1) or real(*a))
    return calls


def started(noise=0.0, n=100):
    optimizer = Optimizer(unit_box(2), noisy=noise > 0, seed=0)
    X = torch.rand(n, 2, dtype=F64)
    optimizer.tell(X, ripples(X) + noise * torch.randn(n))
    return optimizer, optimizer.ask(1)


def regions_of(optimizer):
    return optimizer._planner._regions


@pytest.mark.slow
@pytest.mark.parametrize("noise", [0.0, 0.05])
def test_fits_wait_for_a_tenth_more_results_but_the_models_see_each(derivatives, noise):
    optimizer, x = started(noise)
    fitted = []
    for _ in range(12):
        before = regions_of(optimizer).estimate(x)[1].item()
        derivatives.clear()
        optimizer.tell(x, ripples(x) + noise * torch.randn(1))
        told, x = x, optimizer.ask(1)
        fitted.append(bool(derivatives))
        mean, deviation = regions_of(optimizer).estimate(told)
        assert fitted[-1] or deviation.item() < before
        assert noise or mean.item() == pytest.approx(ripples(told).item(), abs=0.02)
        assert deviation.item() < 0.02 + 2 * noise
    assert fitted == [False] * 9 + [True, False, False]


def test_a_kept_model_follows_a_result_that_contradicts_it(derivatives):
    optimizer, _ = started()
    x = torch.tensor([[0.97, 0.97]], dtype=F64)
    before = regions_of(optimizer).whole.estimate(x)[0].item()
    derivatives.clear()
    optimizer.tell(x, before + 1)
    optimizer.ask(1)
    assert not derivatives and regions_of(optimizer).whole.estimate(x)[0] > before + 0.5


def test_a_crash_code_among_the_few_is_set_aside(derivatives):
    optimizer, x = started()
    derivatives.clear()
    optimizer.tell(x, -1e30)
    optimizer.ask(1)
    assert regions_of(optimizer).whole.model.penalised.sum() == 1 and not derivatives


def test_only_the_same_runs_with_a_few_more_count_as_close():
    earlier = regions_of(started()[0]).whole
    ((key, table),) = earlier.tables.items()

    def is_close(rows, Y=table.Y):
        changed = {key: type(table)(table.X, Y).rows(rows)}
        return type(earlier)(changed, earlier.bounds, False, 0).follows_closely(earlier)

    assert is_close(torch.arange(109) % 100) and not is_close(torch.arange(110) % 100)
    assert not is_close(torch.arange(99))
    assert not is_close(torch.arange(100), table.Y.index_fill(0, torch.tensor([7]), 0.0))


@pytest.mark.slow
def test_single_designs_come_from_the_whole_space_too_and_search_only_where_they_come_from():
    optimizer, x = started(n=200)
    searched = set()
    for _ in range(19):
        optimizer.tell(x, ripples(x))
        x, proposal = optimizer.ask(1), optimizer._planner.plan._proposal
        searched.add(tuple("portfolio" in vars(c) for c in (proposal._whole, proposal._local)))
    assert {(True, False), (False, True)} <= searched
