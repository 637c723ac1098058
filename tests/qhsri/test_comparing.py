"""The shares of noisy runs that tell the contenders apart."""

import numpy as np
import torch
from botorch.models import SingleTaskGP
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize
from scipy.special import softmax

from botorch_qhsri import QHSRIOptions, fit_gp, optimize_qhsri
from botorch_qhsri._qhsri.batch.comparing import a_optimal
from tests.support import F64, unit_box


def instance(seed, n, k, noise):
    rng = np.random.default_rng(seed)
    x = rng.random((k, n, 1))
    covariance = np.exp(-np.square((x - x.mT) / 0.3)) + 1e-6 * np.eye(n)
    worth = rng.dirichlet(np.full(k * n, 0.2)).reshape(k, n)
    return covariance, covariance - covariance[..., :1], worth, noise * rng.uniform(0.5, 2, (k, n))


def test_shares_leave_nearly_the_least_variance_that_any_do():
    excess = []
    for seed in range(4):
        covariance, contrasts, worth, noise = given_ = instance(seed, 12, 1 + seed % 2, 0.05)

        def removed(shares, K=covariance, C=contrasts, worth=worth, noise=noise):
            solved = np.linalg.solve(K + np.eye(12) * (noise / shares)[:, None], C)
            return (worth * (C * solved).sum(1)).sum()

        best = -minimize(lambda z, f=removed: -f(softmax(z) + 1e-12), np.zeros(12)).fun
        ours, equal = a_optimal(*map(torch.tensor, given_)).numpy(), np.full(12, 1 / 12)
        excess.append((best - removed(ours)) / (best - removed(equal)))
    assert max(excess) < 0.15


@given(
    st.integers(0, 99), st.integers(1, 20), st.integers(1, 3), st.sampled_from([0, 1e-9, 1, 1e9])
)
def test_shares_are_positive_and_sum_to_one(seed, n, k, noise):
    shares = a_optimal(*map(torch.tensor, instance(seed, n, k, noise)))
    assert (shares > 0).all() and abs(shares.sum() - 1) < 1e-6


def test_a_batch_locates_a_bowls_optimum_better_than_the_sharpe_weights_alone():
    X = torch.linspace(0, 1, 40, dtype=F64)[:, None]
    model = SingleTaskGP(X, -(X - 0.5).square(), torch.full_like(X, 1e-3)).eval()
    model.covar_module.lengthscale = 0.7

    def slope_variance(**keywords):
        batch = optimize_qhsri(model, unit_box(1), 100, replicate=True, seed=0, **keywords)[0]
        model.posterior(batch)
        noise = torch.full_like(batch, 1e-3) / model.outcome_transform.stdvs**2
        after = model.condition_on_observations(batch, torch.zeros_like(batch), noise=noise)
        covariance = after.posterior(X.new_tensor([[0.49], [0.51]])).covariance_matrix
        return covariance.trace() - 2 * covariance[0, 1]

    assert slope_variance() < 0.6 * slope_variance(options=QHSRIOptions.paper())


def test_runs_that_agree_are_not_spent_on_repeats_however_sure_the_model_is():
    X = torch.rand(60, 6, dtype=F64).repeat(2, 1)
    model = fit_gp(X, X.sum(-1, keepdim=True), unit_box(6), noisy=True)
    batch = optimize_qhsri(model, unit_box(6), 50, replicate=True, seed=0)[0]
    assert len(batch.unique(dim=0)) >= 45
