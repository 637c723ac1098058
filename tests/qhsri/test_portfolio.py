import dataclasses

import pytest
import torch
from botorch.models import SingleTaskGP
from hypothesis import given, settings
from hypothesis import strategies as st

from botorch_qhsri import (
    QHSRIOptions,
    build_portfolio,
    hsri_weights,
    optimize_qhsri,
    optimize_qhsri_discrete,
)
from tests.support import F64, QUICK, assert_valid, bowl_data, bowl_model, shared_rows, unit_box

BOX = unit_box(3)


def noisy_model(m=1):
    X, Y = bowl_data(n=30, m=m)
    return SingleTaskGP(X, Y, torch.full_like(Y, 0.05))


def runs(X):
    return X.unique(dim=0, return_counts=True)[1]


@pytest.mark.slow
@settings(max_examples=16)
@given(
    m=st.integers(1, 2),
    pool=st.booleans(),
    mode=st.sampled_from([{}, {"replicate": True}, {"replicate": True, "max_replicates": 3}]),
    q=st.integers(1, 200),
    more=st.sampled_from([1, 50, 1500]),
)
def test_batches_are_prefixes_and_agree_with_the_allocation(m, pool, mode, q, more):
    where = {"choices": bowl_data(n=2000)[0] * 0.99} if pool else {"bounds": BOX}
    small, large = (
        build_portfolio(noisy_model(m), seed=0, options=QUICK, **where, **mode) for _ in "12"
    )
    X = small.batch(q)
    assert torch.equal(large.batch(q + more)[:q], X)
    assert torch.equal(small.batch(q + more), large.batch(q + more))
    counts = large.allocate(q)
    assert counts.max() <= mode.get("max_replicates", q if mode else 1)
    listed = large.X.repeat_interleave(counts, 0)
    torch.testing.assert_close(
        listed.unique(dim=0, return_counts=True), X.unique(dim=0, return_counts=True)
    )
    assert len(large.X.unique(dim=0)) == len(large.X) == len(large.assets) == len(large.weights)
    assert float(large.weights.sum()) == pytest.approx(1)


def test_the_rows_stay_put_for_ordinary_batches():
    portfolio = build_portfolio(bowl_model(), BOX, options=QUICK)
    assert len(portfolio.X.repeat_interleave(portfolio.allocate(1024), 0)) == 1024


@torch.no_grad()
def test_the_papers_rule_on_a_pool_equals_a_direct_computation():
    model, choices = noisy_model(), torch.rand(2000, 3, dtype=F64)
    posterior = model.posterior(choices[:, None])
    assets = torch.cat([posterior.mean, posterior.variance.sqrt()], -1)[:, 0]
    best = model.posterior(model.train_inputs[0]).mean.max()
    likely = torch.special.ndtr((assets[:, 0] - best) / assets[:, 1]) >= 0.05
    front = likely & ~(
        (assets[:, None] >= assets).all(-1) & (assets[:, None] > assets).any(-1)
    ).any(0)
    options = dataclasses.replace(QHSRIOptions.paper(), min_probability=0.05)
    portfolio = build_portfolio(model, choices=choices, options=options)
    assert torch.equal(portfolio.X[portfolio.on_front], choices[front])
    weights = hsri_weights(assets[front])
    torch.testing.assert_close(portfolio.weights[portfolio.on_front], weights)
    held = weights.argsort(descending=True)[: int((weights > 1e-9).sum())]
    assert torch.equal(portfolio.batch(len(held)), choices[front][held])
    assert shared_rows(portfolio.batch(int(front.sum())), choices[front]) == front.sum()

    # With replicates: one more coordinate, and runs that are the weights times gamma, rounded.
    noise = model.likelihood.noise[0] * model.outcome_transform.stdvs[0] ** 2
    reduction = assets[:, 1:] ** 2 / (assets[:, 1:] ** 2 + noise).sqrt()
    weights = hsri_weights(torch.cat([assets, reduction], -1)[front])
    expected = (300 * weights).round().long()
    X, _ = optimize_qhsri_discrete(model, choices, expected.sum(), replicate=True, options=options)
    assert torch.equal((X[:, None] == choices[front]).all(-1).sum(0), expected)


@pytest.mark.slow
@pytest.mark.parametrize("m", [1, 2])
def test_large_batches_are_not_padded_with_uniform_points(m):
    model = bowl_model(n=60, m=m)
    X, _ = optimize_qhsri(model, BOX, 3000)
    assert_valid(X, BOX, 3000)
    with torch.no_grad():
        last, uniform = (
            model.posterior(x).mean.sum(-1) for x in (X[-300:], torch.rand_like(X[:300]))
        )
    assert last.median() > uniform.quantile(0.65)


@pytest.mark.parametrize("m", [1, 2])
def test_replicates_follow_the_weights(m):
    portfolio = build_portfolio(noisy_model(m), BOX, replicate=True)
    torch.testing.assert_close(
        portfolio.allocate(10**6).double() / 10**6, portfolio.weights, atol=2e-5, rtol=0
    )
    assert len(portfolio.batch(1000).unique(dim=0)) < 200


@torch.no_grad()
def test_the_third_coordinate_is_what_one_run_removes():
    model = noisy_model()
    portfolio = build_portfolio(model, BOX, replicate=True)
    x = portfolio.X[:1]
    before = model.posterior(x).variance
    noise = model.likelihood.noise[:1, None]
    after = model.condition_on_observations(x, before, noise=noise).posterior(x).variance
    assert float(portfolio.assets[0, 2] ** 2) == pytest.approx(float(before - after))


@pytest.mark.slow
@pytest.mark.parametrize("pool", [False, True])
def test_pending_runs_count_towards_the_allocation(pool):
    where = {"choices": torch.rand(300, 3, dtype=F64)} if pool else {"bounds": BOX}
    keywords = {"replicate": True, "seed": 0, **where}
    single = {"options": QHSRIOptions(conditioning=False), **keywords}
    whole = build_portfolio(noisy_model(), **single).batch(100)
    rest = build_portfolio(noisy_model(), X_pending=whole[:50], **single).batch(50)
    assert torch.equal(rest, whole[50:]) or not pool
    running = build_portfolio(noisy_model(), **keywords).batch(1).expand(50, -1)
    more = build_portfolio(noisy_model(), X_pending=running, **keywords).batch(50)
    assert shared_rows(more, running[:1]) == 0
    keywords |= {"max_replicates": 4, "seed": None}
    first = build_portfolio(noisy_model(), **keywords).batch(200)
    second = build_portfolio(noisy_model(), X_pending=first, **keywords).batch(200)
    assert runs(torch.cat([first, second])).max() == 4


def test_a_candidate_within_min_distance_of_an_evaluated_design_becomes_that_design():
    X = torch.linspace(0, 1, 101, dtype=F64)[:, None]
    model = SingleTaskGP(X, -(X - 0.503).square(), torch.full_like(X, 1e-3))
    close = {"replicate": True, "options": QHSRIOptions(min_distance=0.006)}
    assert shared_rows(optimize_qhsri(model, [[0], [1]], 50, **close)[0], X) == 50
    assert shared_rows(optimize_qhsri(model, [[0], [1]], 50)[0], X) == 0


@pytest.mark.slow
@pytest.mark.parametrize("q", [5, 23, 101])
def test_the_least_and_the_most_replicates(q):
    X, _ = optimize_qhsri(noisy_model(), BOX, q, replicate=True, min_replicates=5)
    assert len(X) == q
    assert runs(X).min() >= 5
    X, _ = optimize_qhsri(noisy_model(), BOX, 100 * q, replicate=True, max_replicates=6)
    assert len(X) == 100 * q
    assert runs(X).max() == 6


@pytest.mark.parametrize("mode", [{}, {"replicate": True, "max_replicates": 2}])
def test_a_least_distance(mode):
    model = noisy_model()
    X, _ = optimize_qhsri(model, BOX, 150, options=QHSRIOptions(min_distance=0.08), **mode)
    assert torch.pdist(torch.cat([X, model.train_inputs[0]]).unique(dim=0)).min() >= 0.08


def test_the_flexible_batch():
    model = noisy_model(2)
    choices = torch.cat([model.train_inputs[0][0], torch.rand(10, 3, dtype=F64)])
    caps = torch.arange(40) % 4
    keywords = {"replicate": True, "max_replicates": caps}
    X, _ = optimize_qhsri_discrete(model, choices, 100, allow_fewer=True, **keywords)
    assert torch.equal((X[:, None] == choices).all(-1).sum(0), caps)
    with pytest.raises(ValueError, match=r"q=100 .* only 60 .*allow_fewer"):
        optimize_qhsri_discrete(model, choices, 100, **keywords)
    keywords["max_replicates"] = 0 * caps
    assert optimize_qhsri_discrete(model, choices, 9, allow_fewer=True, **keywords)[0].shape == (
        0,
        3,
    )
