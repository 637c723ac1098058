import pytest
import torch

from botorch_qhsri._campaign import Optimizer
from botorch_qhsri._campaign.failures import success_margin
from tests.campaign.simulators import bowl


def unit_cube(d, device="cpu"):
    return torch.tensor([[0.0] * d, [1.0] * d], dtype=torch.float64, device=device)


@pytest.mark.parametrize("rate", [0.1, 0.5])
def test_random_failures_rule_nothing_out(rate):
    X = torch.rand(200, 4, dtype=torch.float64)
    fails = torch.rand(200) < rate
    assert success_margin(X[~fails], X[fails], unit_cube(4)) is None


@pytest.mark.parametrize("rate", [0.0, 0.1])
def test_a_failing_region_is_found_among_irrelevant_variables(rate, device):
    X, fresh = torch.rand(2, 200, 6, dtype=torch.float64, device=device)
    fails = (X[:, 2] > 0.7) | (torch.rand(200, device=device) < rate)
    margin = success_margin(X[~fails], X[fails], unit_cube(6, device))
    allowed = (torch.vmap(margin)(fresh) >= 0).double()
    assert allowed[fresh[:, 2] > 0.75].mean() < 0.02 and allowed[fresh[:, 2] < 0.6].mean() > 0.85


@pytest.mark.parametrize("noisy", [False, True])
def test_a_region_that_always_fails_stops_being_proposed(noisy):
    """The function improves towards the region, so the model alone would never leave it."""
    opt = Optimizer(unit_cube(3), noisy=noisy, seed=0)
    opt.run(lambda x: bowl(x) if x[0] > 0.5 else None, 400, 50, progress=False)
    assert opt.history().X[-100:, 0].lt(0.45).sum() == 0
    assert opt.history().failed[-100:].sum() <= 25
    assert opt.best()[1] > -0.06  # the best that can be had is -0.04
