import pytest
import torch

from botorch_qhsri import Optimizer, QHSRIOptions
from botorch_qhsri._problem.failures import success_margin
from tests.campaign.simulators import bowl
from tests.support import SEED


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
    assert allowed[fresh[:, 2] > 0.75].mean() < 0.02 and allowed[fresh[:, 2] < 0.4].mean() > 0.7


@pytest.mark.closed_loop
@pytest.mark.parametrize(
    "noisy, fails",
    [(True, lambda x: x[0] < 0.5), (False, lambda x: bowl(x) > -0.04)],
    ids=["half of the box", "a hole"],
)
def test_a_region_that_always_fails_stops_being_proposed(noisy, fails):
    """The function improves into the region, so the model alone would fail every time."""
    opt = Optimizer(unit_cube(2), noisy=noisy, seed=SEED, options=QHSRIOptions(generations=4))
    noise = 0.01 * noisy
    opt.run(
        lambda x: None if fails(x) else bowl(x) + noise * torch.randn(()), 200, 20, progress=False
    )
    assert opt.history().failed[-120:].double().mean() < 0.35
    assert opt.best()[1] > -0.1  # the best that can be had is -0.04
