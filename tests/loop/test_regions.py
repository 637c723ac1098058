"""The region around the best design."""

import pytest
import torch
from botorch.acquisition.objective import PosteriorTransform, ScalarizedPosteriorTransform

from botorch_qhsri import Optimizer, QHSRIOptions
from botorch_qhsri._loop.region import find_region
from botorch_qhsri._problem.space import Space
from tests.support import F64, SEED, assert_valid, terms, unit_box


def kink(X):
    return (X - 1 / 3).abs().sum(-1)


def campaign(f=kink, batches=5, q=30, bounds=None, **keywords):
    optimizer = Optimizer(
        unit_box(3) if bounds is None else bounds, 1, False, False, seed=0, **keywords
    )
    for _ in range(batches):
        optimizer.tell(X := optimizer.ask(q), f(X))
    return optimizer


def region_of(X, loss):
    return find_region(X, loss, Space(unit_box(X.shape[1])), len(X))


def test_the_region_follows_a_valley_and_gives_up_its_share_as_it_converges():
    along, across = torch.tensor([[1.0, 1.0], [1.0, -1.0]], dtype=F64) / 2**0.5
    steps, shares = torch.randn(90, 2, dtype=F64), []
    for size in (0.1, 1e-4, 1e-7, 1e-10):
        X = 0.5 + size * (steps[:, :1] * along + 0.1 * steps[:, 1:] * across)
        region = region_of(X, steps.norm(dim=-1))
        shares.append(region.share)
        if size > 1e-8:
            assert (along @ region.axes).norm() > 3 * (across @ region.axes).norm()
            torch.testing.assert_close(region.to_designs(region.to_local(X)), X, rtol=0, atol=1e-14)
    assert shares == sorted(shares, reverse=True) and shares[0] >= 0.5 and shares[-1] == 0
    wide = torch.rand(400, 12, dtype=F64)
    assert [region_of(wide[:n], wide[:n, 0]) is None for n in (111, 112)] == [True, False]
    assert region_of(X, 0 * X[:, 0]) is None


@pytest.mark.parametrize("noise", [0, 1e4])
def test_the_region_takes_the_shape_of_contours_that_the_values_show(device, noise):
    """The best designs are as spread in every direction, and only the values show the valley."""
    turn = torch.linalg.qr(torch.randn(3, 3, dtype=F64))[0]
    hessian = (turn * torch.tensor([1.0, 30.0, 900.0])) @ turn.T
    steps = torch.cat([torch.zeros(1, 3), torch.randn(400, 3)]).double()
    loss = ((steps @ hessian) * steps).sum(-1) + noise * torch.rand(401)
    X, space = (0.5 + 0.01 * steps).to(device), Space(unit_box(3, device=device))
    region = find_region(X, steps.norm(dim=-1).to(device), space, len(X))
    before, after = region.axes.cpu(), region.along_contours(X, -loss.to(device)).axes.cpu()
    curvature = after.T @ hessian @ after
    if noise:
        assert torch.linalg.cond(torch.linalg.solve(before, after)) < 3
    else:
        torch.testing.assert_close(curvature / curvature[0, 0], torch.eye(3, dtype=F64))
    assert region.along_contours(X, 0 * loss.to(device)) is region


def test_axes_turn_only_once_the_designs_suffice():
    X = 0.5 + 0.05 * (torch.randn(400, 1, dtype=F64) + 0.2 * torch.randn(400, 12, dtype=F64))
    for n, turned in ((250, False), (400, True)):
        region = region_of(X[:n], (X[:n] - 0.5).norm(dim=-1))
        assert bool((region.axes - region.axes.diagonal().diag()).any()) == turned


@pytest.mark.slow
def test_warps_penalties_and_a_region_follow_the_device(device):
    def f(X):
        ripples = (3 * kink(X)).exp() + (25 * X[:, 0]).sin()
        return ripples.masked_fill(X[:, 1] > 0.9, 1e10)

    optimizer = campaign(f, 1, 60, unit_box(3, device=device), discrete_dims={2: [0, 0.3, 1]})
    X = optimizer.ask(40)
    assert X.device.type == device.type and optimizer._planner.plan._proposal._region.share > 0
    assert optimizer.predict(X)[0].device == X.device and f(X).median() < optimizer.Y.median() / 2


def column(i, function):
    return lambda X: torch.cat([X[:, :i], function(X[:, i : i + 1]), X[:, i + 1 :]], -1)


# Keywords, and an independent map onto the designs that they allow, which takes 1/3 to the optimum.
RULES = {
    "none": ({}, lambda X: X),
    "inequality": (
        {"inequality_constraints": [terms([0, 1], [1, 1], 0.9)]},
        lambda X: X + (0.9 - X[:, :2].sum(-1, True)).clamp_min(0) * X.new_tensor([0.5, 0.5, 0]),
    ),
    "equality": (
        {"equality_constraints": [terms([0, 1, 2], [1, 1, 1], 1.0)]},
        lambda X: X + (1 - X.sum(-1, True)) / 3,
    ),
    "nonlinear": (
        {"nonlinear_inequality_constraints": [(lambda x: x[0] ** 2 - 0.25, True)]},
        column(0, lambda x: x.clamp_min(0.5)),
    ),
    "levels": ({"discrete_dims": {0: [0, 0.5, 1]}}, column(0, lambda x: (2 * x).round() / 2)),
    "categories": ({"cat_dims": {1: [0, 0.5, 1]}}, column(1, lambda x: (2 * x).round() / 2)),
    "fixed": ({"fixed_features": {1: 0.5}}, column(1, lambda x: 0 * x + 0.5)),
    "rounded": (
        {"post_processing_func": lambda X: X.round(decimals=9)},
        lambda X: X.round(decimals=9),
    ),
    "at a bound": ({"bounds": [[0.5, 0, 0], [1, 1, 1]]}, column(0, lambda x: x.clamp_min(0.5))),
}


def close_to_the_end(allowed, f=kink, **keywords):
    """An optimizer whose best designs differ by too little for a model of the whole space."""
    keywords.setdefault("bounds", unit_box(3))
    optimizer = Optimizer(seed=SEED, **{"maximize": False, **keywords})
    optimum = allowed(torch.full((1, 3), 1 / 3, dtype=F64))
    steps = torch.randn(60, 3, dtype=F64)
    near = optimum + 1e-5 * steps * (1 + 1 / steps.norm(dim=-1, keepdim=True))
    X = allowed(torch.cat([torch.rand(30, 3, dtype=F64), near]))
    optimizer.tell(X, f(X))
    return optimizer, optimum


def assert_refines(optimizer, optimum, f=kink):
    for _ in range(2):
        optimizer.tell(X := optimizer.ask(30), f(X))
    gaps = (kink(optimizer.X) - kink(optimum)).abs()
    assert gaps[-60:].quantile(0.1) < gaps[:-60].median() / 3


@pytest.mark.closed_loop
@pytest.mark.parametrize(("keywords", "allowed"), RULES.values(), ids=RULES)
def test_a_region_refines_within_the_constraints(keywords, allowed):
    optimizer, optimum = close_to_the_end(allowed, **keywords)
    assert_refines(optimizer, optimum)
    X = optimizer.X
    torch.testing.assert_close(allowed(X), X, rtol=0, atol=1e-10)
    assert len(X.unique(dim=0)) == len(X)


@pytest.mark.closed_loop
def test_a_region_refines_within_an_outcome_constraint():
    def f(X):
        return torch.stack([kink(X), X[:, 0]], -1)

    allowed = column(0, lambda x: x.clamp_min(0.5))
    optimizer, optimum = close_to_the_end(allowed, f, outcome_constraints={1: (0.5, None)})
    assert_refines(optimizer, optimum, f)


class Difference(PosteriorTransform):
    """A user's own class, which weighs two outputs."""

    def evaluate(self, Y, X=None):
        return Y[..., 1] - Y[..., 0]

    def forward(self, posterior, X=None):
        return ScalarizedPosteriorTransform(X.new_tensor([-1.0, 1.0]))(posterior)


@pytest.mark.closed_loop
@pytest.mark.parametrize("own", [False, True])
def test_a_region_refines_a_weighted_sum_of_outputs(own):
    def f(X):
        return torch.stack([kink(X[:, :2]), -kink(X[:, 2:])], -1)

    weights = ScalarizedPosteriorTransform(torch.tensor([-1.0, 1.0], dtype=F64))
    keywords = {"num_objectives": 2, "posterior_transform": Difference() if own else weights}
    assert_refines(*close_to_the_end(lambda X: X, f, maximize=True, **keywords), f)


@pytest.mark.slow
def test_a_region_is_placed_before_any_design_is_feasible():
    X = torch.rand(90, 3, dtype=F64)
    optimizer = Optimizer(unit_box(3), outcome_constraints={1: (None, 1e-3)}, seed=0)
    optimizer.tell(X, torch.stack([X[:, 0], kink(X)], -1))
    optimizer.ask(5)
    assert torch.equal(optimizer._planner.plan._proposal._region.centre, X[kink(X).argmin()])


@pytest.mark.slow
def test_a_least_distance_pending_designs_and_split_requests():
    whole, split = (campaign(batches=3, options=QHSRIOptions(min_distance=0.02)) for _ in "12")
    X = whole.ask(40)
    assert torch.equal(torch.cat([split.ask(q) for q in (1, 2, 30, 7)]), X)
    whole.tell(X[:5], kink(X[:5]))
    assert torch.pdist(torch.cat([whole.X, X[5:], whole.ask(40)])).min() >= 0.02


@pytest.mark.closed_loop
def test_a_resumed_campaign_goes_on_refining(tmp_path):
    optimizer, optimum = close_to_the_end(lambda X: X, journal=tmp_path / "run.jsonl")
    optimizer.close()
    with Optimizer(unit_box(3), maximize=False, journal=tmp_path / "run.jsonl") as resumed:
        assert_refines(resumed, optimum)


@pytest.mark.slow
def test_designs_that_converge_stay_distinct_in_float32():
    X = campaign(bounds=unit_box(3, dtype=torch.float32)).X
    assert_valid(X, unit_box(3, dtype=torch.float32), 150)
