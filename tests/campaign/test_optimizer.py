from collections import Counter

import numpy as np
import pytest
import torch
from botorch.acquisition.objective import PosteriorTransform, ScalarizedPosteriorTransform
from botorch.utils.multi_objective import is_non_dominated
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import qmc

from botorch_qhsri._campaign import Optimizer
from botorch_qhsri._options import QHSRIOptions
from tests.campaign.simulators import SQUARE, bowl

CUBE = [[0.0] * 3, [1.0] * 3]
FOUR_POINTS = {0: [0, 1], 1: [0, 1]}


def tally(X):
    return Counter(map(tuple, X.tolist()))


def loop(opt, f, q, batches):
    for _ in range(batches):
        X = opt.ask(q)
        opt.tell(X, f(X))
    return opt


def noisy_bowl(X):
    return bowl(X) + 0.05 * torch.randn(len(X), dtype=X.dtype, device=X.device)


@pytest.mark.slow
@pytest.mark.parametrize("sign", [1, -1])
def test_it_finds_the_optimum_in_either_direction(sign, device, dtype):
    bounds = torch.tensor(SQUARE, device=device, dtype=dtype)
    opt = loop(Optimizer(bounds, maximize=sign > 0, seed=0), lambda X: sign * bowl(X), 10, 3)
    X, Y = opt.best()
    assert X.shape == (1, 2) and Y.shape == (1, 1) and X.dtype == Y.dtype == dtype
    assert X.device.type == device.type and (X - 0.3).abs().max() < 0.05
    assert Y.item() == sign * (sign * opt.Y).max().item()
    assert (opt.predict(opt.X)[0] - opt.Y).abs().max() < 0.01


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Replicates")
def test_no_tensor_is_made_on_the_default_device(journal):
    bounds = torch.tensor(SQUARE, dtype=torch.float64)
    with torch.device("meta"), Optimizer(bounds, noisy=True, journal=journal) as opt:
        opt.run(lambda x: bowl(x) if x[0] < 0.6 else None, 120, 100, progress=False)
        assert opt.best()[0].device.type == opt.history().time.device.type == "cpu"


def test_the_initial_design_fills_the_space_and_is_replicated_when_noisy():
    opt = Optimizer(SQUARE, seed=0)
    X = torch.cat([opt.ask(q) for q in (1, 20, 43)])
    assert (
        qmc.discrepancy(X.numpy()) < qmc.discrepancy(np.random.default_rng(0).random((64, 2))) / 5
    )
    runs = list(tally(Optimizer(SQUARE, noisy=True).ask(2000)).values())
    assert runs[:111] == [2] * 4 + [1] * 60 + [2] * 27 + [3] * 20 and 250 < len(runs) <= 300
    assert len(tally(Optimizer(SQUARE, noisy=True, num_initial=500).ask(504))) == 500
    fixed = Optimizer(SQUARE, noisy=True, initial_replicates=5)
    assert list(tally(fixed.ask(50)).values()) == [5] * 10


def test_asking_again_extends_the_portfolio_without_a_fit_or_a_search(calls):
    opt = loop(Optimizer(SQUARE, seed=0), bowl, 10, 1)
    X = torch.cat([opt.ask(q) for q in (5, 1, 24)])
    assert len(calls["fit_gp"]) == len(calls["Cursor"]) == 1
    assert torch.equal(X, calls["Cursor"][0]["result"].portfolio.batch(30))

    opt.tell(X[:10], bowl(X[:10]))
    more = opt.ask(20)
    assert calls["fit_gp"][1]["warm_start"] is calls["fit_gp"][0]["result"]
    assert tally(calls["Cursor"][1]["X_pending"]) == tally(X[10:])
    assert len(tally(torch.cat([opt.X, X[10:], more]))) == 60


@pytest.mark.slow
def test_a_seed_fixes_the_campaign_and_leaves_the_global_generator_alone():
    def campaign(seed, looks):
        opt = loop(Optimizer(SQUARE, noisy=True, seed=seed), bowl, 50, 1)
        X = opt.ask(10)
        opt.tell(X[:5], bowl(X[:5]))
        if looks:
            opt.best()
        opt.tell(X[5:], bowl(X[5:]))
        return opt.ask(10)

    state = torch.get_rng_state()
    assert torch.equal(campaign(1, looks=False), campaign(1, looks=True))
    assert torch.equal(state, torch.get_rng_state())
    first, second = Optimizer(SQUARE).ask(3), Optimizer(SQUARE).ask(3)
    torch.set_rng_state(state)
    assert torch.equal(Optimizer(SQUARE).ask(3), first) and not torch.equal(first, second)


@given(st.lists(st.tuples(st.sampled_from("atfx"), st.integers(1, 6), st.randoms()), max_size=12))
def test_pending_counts_follow_any_order_and_grouping(steps):
    opt = Optimizer(SQUARE, noisy=True, num_initial=100, seed=0)
    pending, told, failed = [], [], []
    for action, n, rng in steps:
        if action == "a":
            pending += opt.ask(n).tolist()
            continue
        rng.shuffle(pending)
        X, pending = pending[:n], pending[n:]
        if action == "x":
            opt.abandon(X)
        else:
            opt.tell(X, [1.0 if action == "t" else None] * len(X))
            (told if action == "t" else failed).extend(X)
    assert sorted(opt.X_pending.tolist()) == sorted(pending)
    assert opt.X.tolist() == told and opt.X_failed.tolist() == failed


@pytest.mark.parametrize("trip", [lambda X: X.float(), lambda X: X.numpy().round(6)])
def test_a_design_that_was_rounded_on_its_way_is_recognised(trip):
    opt = Optimizer(SQUARE, noisy=True)
    X = opt.ask(12)
    opt.tell(trip(X[:7]), torch.ones(7))
    assert torch.equal(opt.X, X[:7]) and torch.equal(opt.X_pending, X[7:])


@pytest.mark.parametrize(
    "m, X, Y, expected",
    [
        (1, [0.5, 0.5], 2, [[2]]),
        (1, np.eye(2, dtype=int), np.array([1, 2], dtype=np.float32), [[1], [2]]),
        (1, list(torch.eye(2)), [torch.tensor(1.0, requires_grad=True), np.float64(2)], [[1], [2]]),
        (1, torch.eye(2), [[1], [float("inf")]], [[1]]),
        (1, [], [], []),
        (2, [0.5, 0.5], (1, 2), [[1, 2]]),
        (2, [0.5, 0.5], None, []),
        (2, torch.eye(2), [None, [1, 2]], [[1, 2]]),
        (2, torch.eye(2), [[1, 2], [1, float("nan")]], [[1, 2]]),
    ],
)
def test_tell_takes_unasked_data_in_any_form(m, X, Y, expected):
    opt = Optimizer(SQUARE, m)
    opt.tell(X, Y)
    assert opt.Y.tolist() == expected and opt.Y.shape[1] == m


@pytest.mark.parametrize(
    "X, Y, match",
    [
        ([[0.5, 0.5]], [[1, 2]], r"Y must have shape 1 x 1.*\(1, 2\)"),
        (torch.eye(2), [1, 2, 3], "Y must have shape 2 x 1"),
        ([[0.5, 0.5, 0.5]], [1], "X must have shape n x 2"),
        ([[0.5, float("nan")]], [1], "X must be finite"),
        ([[0.5, 0.5]], ["1"], "Y must be an array of numbers"),
        ([[0.5, 0.5], [0.5]], [1, 2], "X must be an array of numbers"),
    ],
)
def test_a_bad_tell_is_refused_whole(X, Y, match):
    opt = Optimizer(SQUARE)
    with pytest.raises((ValueError, TypeError), match=match):
        opt.tell(X, Y)
    assert len(opt.history().X) == 0


@pytest.mark.parametrize(
    "settings, match",
    [
        ({"bounds": [[0, 1], [0, 1], [0, 1]]}, "2 x d"),
        ({"bounds": torch.tensor(SQUARE).half()}, "float16"),
        ({"num_objectives": 0}, "num_objectives=0"),
        ({"noisy": "no"}, "noisy='no'"),
        ({"maximize": [True, False]}, r"maximize=\[True, False\]"),
        ({"seed": -1}, "seed=-1"),
        ({"kernel": "cubic"}, "kernel='cubic'"),
        ({"options": {}}, "options"),
        ({"ref_point": [0, 0]}, "ref_point"),
        ({"max_replicates": 3}, "max_replicates=3 needs replicate=True"),
        ({"noisy": True, "max_replicates": [1, 2]}, "a cap per row, which needs choices"),
        ({"noisy": True, "max_replicates": 2, "min_replicates": 3}, "below min_replicates"),
        ({"outcome_constraints": {2: (0, None)}}, "index 2"),
        ({"outcome_constraints": {1: (1, 0)}}, "lower < upper"),
        ({"X_avoid": [[0.5]]}, "X_avoid"),
        ({"choices": [[2.0, 2.0]]}, "No row of choices"),
        ({"fixed_features": {0: 0.1}, "inequality_constraints": [([0], [1], 0.5)]}, "infeasible"),
    ],
)
def test_bad_settings_are_refused_before_a_journal_is_made(journal, settings, match):
    with pytest.raises((ValueError, TypeError), match=match):
        Optimizer(**{"bounds": SQUARE, **settings}, journal=journal)
    assert not journal.exists()


def test_other_misuse_is_named():
    opt = Optimizer(SQUARE)
    with pytest.raises(ValueError, match=r"q=2\.5"):
        opt.ask(2.5)
    with pytest.raises(ValueError, match="0 are pending"):
        opt.abandon([[0.5, 0.5]])
    with pytest.raises(ValueError, match="No evaluation"):
        opt.best()


def test_tensors_are_copies():
    X, bounds = torch.eye(2, dtype=torch.float64), torch.tensor(SQUARE, dtype=torch.float64)
    opt = Optimizer(bounds)
    opt.tell(X, X[0])
    for tensor in (X, bounds, opt.X, opt.Y, opt.bounds, opt.history().X):
        tensor.fill_(9)
    assert opt.X.tolist() == [[1, 0], [0, 1]] and opt.bounds.tolist() == SQUARE


def test_noisy_best_is_the_estimate_not_the_luckiest_run():
    opt = Optimizer([[0.0], [1.0]], noisy=True, maximize=False)
    X = torch.linspace(0, 1, 11, dtype=torch.float64).repeat(20)[:, None]
    Y = -4 * bowl(X) + 0.1 * torch.randn(220)
    Y[9] = -1.0
    opt.tell(X, Y)
    x, y = opt.best()
    assert x.item() == pytest.approx(0.3) and y.item() == pytest.approx(0, abs=0.05)


def test_a_noisy_campaign_replicates_within_its_caps():
    opt = loop(Optimizer(SQUARE, noisy=True, max_replicates=12, seed=0), noisy_bowl, 600, 2)
    counts = tally(opt.X)
    assert max(counts.values()) == 12 and len(counts) < 450
    assert (opt.best()[0] - 0.3).abs().max() < 0.15


def test_two_objectives_with_their_own_directions(calls):
    def f(X):
        return torch.stack([bowl(X), -bowl(X - 0.4)], -1)

    opt = loop(Optimizer(SQUARE, 2, maximize=[True, False], ref_point=[-1, 2], seed=0), f, 12, 2)
    assert calls["Cursor"][0]["ref_point"].tolist() == [-1, -2]
    X, Y = opt.best()
    front = is_non_dominated(opt.Y * torch.tensor([1, -1]))
    assert tally(X) == tally(opt.X[front]) and torch.equal(Y, f(X))
    assert (opt.X[12:, 0] - opt.X[12:, 1]).abs().median() < 0.1  # the Pareto set is on the diagonal


@pytest.mark.slow
def test_outcome_constraints_steer_and_filter():
    def f(X):
        return torch.stack([X.sum(-1), -bowl(X)], -1)

    opt = Optimizer(SQUARE, maximize=False, outcome_constraints={0: (1.0, None)}, seed=0)
    opt.tell([0.3, 0.3], [0.6, 0.0])
    with pytest.raises(ValueError, match="None of the 1 evaluated"):
        opt.best()
    X, Y = loop(opt, f, 10, 3).best()
    assert Y[0, 0] >= 1 and (X - 0.5).abs().max() < 0.05
    history = opt.history()
    assert torch.equal(history.feasible, opt.Y[:, 0] >= 1)
    assert torch.equal(history.objectives, opt.Y[:, 1:])


class Second(PosteriorTransform):
    def evaluate(self, Y, X=None):
        return Y[..., 1]

    def forward(self, posterior, X=None):
        return ScalarizedPosteriorTransform(torch.tensor([0.0, 1.0]).double())(posterior)


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings, optimum",
    [
        ({"posterior_transform": ScalarizedPosteriorTransform(torch.ones(2))}, 0.5),
        (
            {
                "posterior_transform": ScalarizedPosteriorTransform(-torch.ones(2)),
                "maximize": False,
            },
            0.5,
        ),
        ({"posterior_transform": Second(), "num_objectives": 2}, 0.7),
    ],
)
def test_a_posterior_transform_names_the_objective(settings, optimum):
    def f(X):
        return torch.stack([bowl(X), bowl(X - 0.4)], -1)

    X, Y = loop(Optimizer(SQUARE, seed=0, **settings), f, 12, 2).best()
    assert Y.shape == (1, 2) and (X - optimum).abs().max() < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("noisy", [False, True])
@pytest.mark.parametrize(
    "settings, holds",
    [
        (
            {"equality_constraints": [(torch.arange(3), torch.ones(3), 1.0)]},
            lambda X: (X.sum(-1) - 1).abs() < 1e-6,
        ),
        (
            {
                "fixed_features": {0: 0.25},
                "inequality_constraints": [(torch.arange(2), torch.ones(2), 1.0)],
                "nonlinear_inequality_constraints": [(lambda x: x[2] ** 2 - 0.25, True)],
            },
            lambda X: (X[:, 0] == 0.25) & (X[:, 1] > 0.75 - 1e-9) & (X[:, 2] > 0.5 - 1e-9),
        ),
        (
            {"discrete_dims": {0: [0, 0.5, 1]}, "cat_dims": {1: [0, 1]}},
            lambda X: (X[:, 0] % 0.5 == 0) & (X[:, 1] % 1 == 0),
        ),
        (
            {"post_processing_func": lambda X: (X * 8).round() / 8},
            lambda X: (X % 0.125 == 0).all(-1),
        ),
    ],
)
def test_initial_and_later_designs_respect_the_space(settings, holds, noisy, calls):
    opt = loop(Optimizer(CUBE, noisy=noisy, num_initial=4, seed=0, **settings), bowl, 20, 2)
    assert len(calls["Cursor"]) == 1 and holds(opt.X).all()
    assert noisy or len(tally(opt.X)) == 40


def test_the_remaining_keywords_reach_the_generator_and_the_model(calls):
    options = QHSRIOptions(raw_samples=64)
    opt = Optimizer(SQUARE, noisy=True, min_replicates=7, options=options, kernel="rbf", seed=0)
    loop(opt, noisy_bowl, 70, 1).ask(5)
    assert set(tally(opt.X).values()) == {7}
    (fit,), (search,) = calls.values()
    assert (fit["kernel"], search["options"], search["min_replicates"]) == ("rbf", options, 7)


def test_a_pool_is_used_up_without_its_avoided_rows():
    choices = torch.rand(30, 2, dtype=torch.float64)
    opt = Optimizer(SQUARE, choices=choices, X_avoid=choices[:5], allow_fewer=True)
    assert tally(loop(opt, bowl, 10, 4).X) == tally(choices[5:])


def test_each_choice_has_its_own_cap():
    choices, caps = torch.rand(8, 2, dtype=torch.float64), [0, 1, 2, 3, 9, 9, 9, 9]
    opt = Optimizer(SQUARE, noisy=True, choices=choices, max_replicates=caps, allow_fewer=True)
    counts = tally(loop(opt, noisy_bowl, 15, 4).X)
    assert [counts[tuple(x)] for x in choices.tolist()] == caps


def test_a_space_of_four_points(calls):
    opt = Optimizer(SQUARE, discrete_dims=FOUR_POINTS)
    with pytest.raises(ValueError, match=r"q=10.*only 4"):
        opt.ask(10)
    assert len(tally(opt.ask(4))) == len(opt.X_pending) == 4
    opt = loop(Optimizer(SQUARE, noisy=True, discrete_dims=FOUR_POINTS, seed=0), noisy_bowl, 50, 2)
    assert len(calls["Cursor"]) == 1
    assert tally(opt.X).most_common(1)[0][0] == (0, 0) and len(opt.X) == 100
