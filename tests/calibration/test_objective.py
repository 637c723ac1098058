"""Monte Carlo objectives of a user's own model."""

import pytest
import torch
from botorch.acquisition.multi_objective.objective import IdentityMCMultiOutputObjective
from botorch.acquisition.objective import GenericMCObjective, ScalarizedPosteriorTransform
from botorch.models import SingleTaskGP

from botorch_qhsri import build_portfolio, fit_gp, optimize_qhsri, optimize_qhsri_discrete
from tests.support import F64, QUICK, assert_valid, unit_box

pytestmark = pytest.mark.slow
X = torch.quasirandom.SobolEngine(2, scramble=True, seed=0).draw(16, dtype=F64)
Y = torch.stack([X.sum(-1), X[:, 0] - X[:, 1]], -1)
# Its optimum is at (0.6, 0.3), where neither output has one.
NEAR = GenericMCObjective(lambda Z, X=None: -((Z[..., 0] - 0.9) ** 2) - (Z[..., 1] - 0.3) ** 2)


def test_the_coordinates_are_the_moments_of_the_objective():
    model = SingleTaskGP(X[:6], Y[:6])
    portfolio = build_portfolio(model, choices=X[6:], objective=NEAR)
    posterior = model.posterior(portfolio.X)
    offset, variance = posterior.mean - X.new_tensor([0.9, 0.3]), posterior.variance
    mean = -(offset.square() + variance).sum(-1)
    deviation = (2 * variance.square() + 4 * offset.square() * variance).sum(-1).sqrt()
    torch.testing.assert_close(portfolio.assets[:, 0], mean, rtol=0.05, atol=0)
    torch.testing.assert_close(portfolio.assets[:, 1], deviation, rtol=0.2, atol=0)


@pytest.mark.parametrize("replicate", [False, True])
def test_a_batch_finds_the_objectives_optimum(replicate, device):
    box = unit_box(2, device=device)
    model = fit_gp(X.to(device), Y.to(device), box, noisy=replicate)
    batch, _ = optimize_qhsri(model, box, 8, objective=NEAR, replicate=replicate, options=QUICK)
    assert (batch.cpu() - X.new_tensor([0.6, 0.3])).norm(dim=-1).min() < 0.03


def test_it_works_with_limits_transforms_warps_and_several_objectives():
    box, pool = unit_box(2), torch.rand(200, 2, dtype=F64)
    model = fit_gp(X, Y, box)
    limits = {0: (None, 0.6)}
    best = optimize_qhsri_discrete(model, pool, 1, objective=NEAR, outcome_constraints=limits)[0]
    assert 0.45 < best.sum() < 0.61
    first = ScalarizedPosteriorTransform(X.new_tensor([0.5, 0.5]))
    half = GenericMCObjective(lambda Z, X: -(Z[..., 0] - 0.5).abs() + X[..., 1] / 10)
    best = optimize_qhsri_discrete(model, pool, 1, objective=half, posterior_transform=first)[0]
    assert abs(best[0, 0] - 0.5) < 0.05 and best[0, 1] > 0.6
    warped, both = fit_gp(X, (-9 * Y).exp(), box, warp="auto"), IdentityMCMultiOutputObjective()
    assert_valid(optimize_qhsri_discrete(warped, pool, 9, objective=both)[0], box, 9)


def test_a_plain_function_is_refused():
    with pytest.raises(TypeError, match="GenericMCObjective"):
        optimize_qhsri(SingleTaskGP(X, Y), unit_box(2), 2, objective=torch.sum)
