"""Outcomes of any size give the answers of outcomes near 1."""

import pytest
import torch
from botorch.acquisition.objective import ScalarizedPosteriorTransform

from botorch_qhsri import Optimizer, fit_gp
from tests.support import F64, unit_box

pytestmark = pytest.mark.slow

CASES = {
    "noisy": lambda unit: {"noisy": True},
    "no warp": lambda unit: {"noisy": True, "warp": False},
    "noiseless": lambda unit: {"warp": False},
    "limit": lambda unit: {"noisy": True, "outcome_constraints": {1: (None, 0.2 * unit)}},
    "front": lambda unit: {"noisy": True, "num_objectives": 2},
    "sum": lambda unit: {
        "noisy": True,
        "posterior_transform": ScalarizedPosteriorTransform(torch.tensor([1.0, 2.0], dtype=F64)),
    },
}


def runs(dtype=F64):
    generator = torch.Generator().manual_seed(0)
    X = torch.linspace(0, 1, 12, dtype=F64).repeat(3)[:, None]
    Y = (X - X.new_tensor([0.3, 0.9])).square() + 0.01 * torch.randn(36, 2, generator=generator)
    return X.to(dtype), Y.to(dtype)


def answers(case, unit, dtype):
    X, Y = runs(dtype)
    optimizer = Optimizer(unit_box(1).to(dtype), maximize=False, seed=0, **CASES[case](unit))
    optimizer.tell(X, unit * Y[:, : 2 if case in ("limit", "front", "sum") else 1])
    best = optimizer.leaders(top=2)
    width = (best.upper - best.lower) / unit
    return optimizer.ask(100), best.X, best.Y / unit, width, best.probability


@pytest.mark.parametrize(
    ("case", "dtype", "units"),
    [*((case, F64, (1e-200, 1e261)) for case in CASES), ("noisy", torch.float32, (1e-30, 1e30))],
)
def test_the_unit_of_the_outcomes_changes_neither_answer_nor_batch(case, dtype, units):
    usual_batch, *usual = answers(case, 1.0, dtype)
    for unit in units:
        batch, *answer = answers(case, unit, dtype)
        torch.testing.assert_close(answer[:3], usual[:3], rtol=0.02, atol=1e-4)
        torch.testing.assert_close(answer[3], usual[3], rtol=0, atol=0.06)
        assert abs(batch.mean() - usual_batch.mean()) < 0.1
        assert abs(batch.std() - usual_batch.std()) < 0.05


@pytest.mark.parametrize("unit", [1e-100, 1e152])
def test_known_variances_follow_the_unit(unit):
    X, Y = runs()
    usual, other = (
        fit_gp(X, u * Y, unit_box(1), Yvar=torch.full_like(Y, 1e-4 * u**2)).posterior(X[:12])
        for u in (1.0, unit)
    )
    torch.testing.assert_close(other.mean / unit, usual.mean, rtol=0, atol=1e-3)
    torch.testing.assert_close(other.variance / unit**2, usual.variance, rtol=0.02, atol=0)
