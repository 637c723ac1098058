import gc
import subprocess
import sys
from functools import partial

import numpy as np
import pytest
import torch
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.generation.sampling import MaxPosteriorSampling, SamplingStrategy
from botorch.models import SingleTaskGP

from botorch_qhsri import (
    HSRISampling,
    QHSRIOptions,
    build_portfolio,
    optimize_qhsri,
    optimize_qhsri_discrete,
)
from tests.support import (
    F64,
    QUICK,
    assert_valid,
    bowl_data,
    bowl_model,
    shared_rows,
    terms,
    unit_box,
)

BOX = unit_box(3)


class Subclass(SingleTaskGP):
    pass


@pytest.mark.slow
@pytest.mark.parametrize("replicate", [False, True])
@pytest.mark.parametrize("m", [1, 2, 3])
def test_every_tensor_follows_the_inputs(m, replicate, device, dtype):
    model, box = (
        bowl_model(m=m, device=device, dtype=dtype),
        unit_box(3, device=device, dtype=dtype),
    )
    choices = torch.rand(6000, 3, device=device, dtype=dtype)
    keywords = {"replicate": replicate, "X_pending": choices[:3], "options": QUICK}
    with torch.device("meta"):
        portfolio = build_portfolio(model, box, **keywords)
        batches = [
            portfolio.batch(30),
            optimize_qhsri(model, box, 30, **keywords)[0],
            optimize_qhsri_discrete(model, choices, 30, **keywords)[0],
            HSRISampling(model, **keywords)(choices[:200], 30),
        ]
        results = portfolio.X, portfolio.assets, portfolio.weights, portfolio.sharpe_ratio
        assert portfolio.allocate(30).device == box.device
    for X in batches:
        assert_valid(X, box, 30, distinct=not replicate)
    assert all((r.dtype, r.device, r.requires_grad) == (dtype, box.device, False) for r in results)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [SingleTaskGP, Subclass])
@pytest.mark.parametrize("search", ["auto", "nsga2"])
def test_every_keyword_follows_the_inputs(kind, search):
    model = kind(*bowl_data(d=5, m=3))
    keywords = {
        "outcome_constraints": {2: (-3, None)},
        "ref_point": [-3, -3],
        "equality_constraints": [terms([0, 1, 2], [1.0, 1.0, 1.0], 1.0)],
        "nonlinear_inequality_constraints": [(lambda x: 0.8 - x[0], True)],
        "discrete_dims": {2: [0, 0.25, 1]},
        "cat_dims": {3: [0, 1]},
        "fixed_features": {4: 0.5},
        "post_processing_func": lambda X: X,
        "X_avoid": [[0.5, 0.5, 0, 0, 0.5]],
        "max_replicates": 3,
        "min_replicates": 2,
        "options": QHSRIOptions(
            search=search, population=8, generations=2, raw_samples=64, min_distance=1e-3
        ),
    }
    box = unit_box(5)
    with torch.device("meta"):
        X, _ = optimize_qhsri(model, box, 60, replicate=True, **keywords)
    assert_valid(X, box, 60, distinct=False)
    torch.testing.assert_close(X[:, :3].sum(-1), X.new_ones(60))
    assert (X[:, 0] <= 0.8).all() and (X[:, 4] == 0.5).all()
    assert set(X[:, 2].tolist()) <= {0, 0.25, 1} and set(X[:, 3].tolist()) <= {0, 1}
    assert shared_rows(X, X.new_tensor(keywords["X_avoid"])) == 0
    designs, runs = X.unique(dim=0, return_counts=True)
    assert runs.min() >= 2 and runs.max() <= 3 and torch.pdist(designs).min() >= 1e-3


@pytest.mark.parametrize("context", [torch.no_grad, torch.inference_mode])
def test_autograd_modes_change_nothing(context):
    model = bowl_model()
    expected, _ = optimize_qhsri(model, BOX, 9, seed=3)
    with context():
        assert torch.equal(optimize_qhsri(model, BOX.clone(), 9, seed=3)[0], expected)


@pytest.mark.parametrize("search", ["auto", "nsga2"])
def test_seeds(search):
    model, options = bowl_model(), QHSRIOptions(search=search, population=8, generations=2)

    def batch(seed=None):
        return optimize_qhsri(model, BOX, 9, seed=seed, options=options)[0]

    state, numpy_state = torch.get_rng_state(), np.random.get_state()[1].copy()
    assert torch.equal(batch(1), batch(1))
    assert not torch.equal(batch(1), batch(2))
    assert torch.equal(torch.get_rng_state(), state)
    assert (np.random.get_state()[1] == numpy_state).all()
    first, second = batch(), batch()
    torch.set_rng_state(state)
    assert torch.equal(batch(), first)
    assert not torch.equal(first, second)


def test_sampling_has_thompson_samplings_shapes():
    model = bowl_model()
    assert isinstance(HSRISampling(model), SamplingStrategy)
    for shape in [(40, 3), (2, 40, 3), (2, 1, 40, 3)]:
        X = torch.rand(shape, dtype=F64)
        picks = HSRISampling(model, replacement=False)(X, num_samples=5)
        assert picks.shape == MaxPosteriorSampling(model)(X, 5).shape
        for chosen, pool in zip(picks.reshape(-1, 5, 3), X.reshape(-1, 40, 3), strict=True):
            assert shared_rows(chosen.unique(dim=0), pool) == 5
    assert HSRISampling(model, replacement=True)(X, 100).shape == (2, 1, 100, 3)


@pytest.mark.parametrize("size", [1e9, 1e-9])
def test_units_do_not_matter(size):
    from botorch.models.transforms import Normalize, Standardize

    U, Y = bowl_data(d=2)
    bounds = torch.tensor([[1e-6, 0], [1e-5, 1e6]], dtype=F64)
    model = SingleTaskGP(
        bounds[0] + U * (bounds[1] - bounds[0]),
        size * (1 + Y),
        input_transform=Normalize(2, bounds=bounds),
        outcome_transform=Standardize(1, min_stdv=1e-30),
    )
    X, _ = optimize_qhsri(model, bounds, 2, seed=0)
    expected, _ = optimize_qhsri(SingleTaskGP(U, Y), unit_box(2), 2, seed=0)
    torch.testing.assert_close(
        (X - bounds[0]) / (bounds[1] - bounds[0]), expected, atol=2e-2, rtol=0
    )


@pytest.mark.filterwarnings("ignore::botorch.exceptions.InputDataWarning")
@pytest.mark.parametrize("m", [1, 2])
@pytest.mark.parametrize("rows", ["constant", "single", "identical"])
def test_data_that_says_nothing_gives_a_spread_batch(rows, m):
    X = {
        "constant": bowl_data()[0],
        "single": BOX[1:] / 3,
        "identical": (BOX[1:] / 3).repeat(20, 1),
    }[rows]
    batch, _ = optimize_qhsri(SingleTaskGP(X, X.new_ones(len(X), m)), BOX, 30)
    assert_valid(batch, BOX, 30)
    assert shared_rows(batch, X) == 0
    assert batch.std(0).min() > 0.2
    assert torch.pdist(batch).min() > 0.02


def test_candidates_a_rounding_error_apart_are_one_design():
    choices = torch.rand(5, 3, dtype=F64)
    X, _ = optimize_qhsri_discrete(
        bowl_model(), torch.cat([choices, choices + 1e-12]), 10, allow_fewer=True
    )
    assert len(X) == shared_rows(X, choices) == 5


@pytest.mark.slow
@pytest.mark.parametrize("pool", [False, True])
def test_pending_avoided_and_baseline_designs_are_not_proposed(pool):
    model = bowl_model()
    where = {"choices": torch.rand(400, 3, dtype=F64)} if pool else {"bounds": BOX}
    first = build_portfolio(model, seed=0, **where).batch(50)
    for keyword in ("X_pending", "X_avoid", "X_baseline"):
        second = build_portfolio(model, seed=0, **where, **{keyword: first}).batch(50)
        assert shared_rows(second, first) == 0
    repeats = build_portfolio(model, seed=0, replicate=True, **where).batch(50)
    assert (
        shared_rows(
            build_portfolio(model, seed=0, replicate=True, X_avoid=repeats, **where).batch(50),
            repeats,
        )
        == 0
    )


def test_pending_designs_push_the_batch_away():
    model = bowl_model()
    first, _ = optimize_qhsri(model, BOX, 10, seed=0)
    aware, blind = (optimize_qhsri(model, BOX, 10, seed=1, X_pending=p)[0] for p in (first, None))
    assert torch.cdist(aware, first).min() > 10 * torch.cdist(blind, first).min()


@pytest.mark.slow
@pytest.mark.parametrize(("m", "seed"), [(2, 0), *((1, seed) for seed in range(12))])
def test_a_confident_model_does_not_fill_the_batch_with_its_optimum(m, seed):
    model = bowl_model(n=150, m=m)
    X, _ = optimize_qhsri(model, BOX, 200, seed=seed)
    assert torch.pdist(X).min() >= 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("m", [1, 2])
def test_outcome_constraints_steer_the_batch(m):
    X, Y = bowl_data(n=40, m=m)
    model = SingleTaskGP(X, torch.cat([X[:, :1], Y], -1))
    choose = partial(optimize_qhsri, model, BOX, 10, outcome_constraints={0: (0.85, None)})
    batch = torch.cat([choose(seed=seed)[0] for seed in range(5)])
    assert batch[:, 0].min() > 0.75
    assert batch[:, 0].median() < 0.95
    batch, _ = optimize_qhsri(model, BOX, 10, outcome_constraints={0: (0.05, 0.15)}, replicate=True)
    off_centre = (batch[:, 0] - 0.1).abs()
    assert off_centre.median() < 0.075
    assert off_centre.max() < 0.2


@pytest.mark.parametrize("m", [1, 2])
def test_with_nothing_feasible_yet_the_batch_seeks_feasibility(m):
    X, Y = bowl_data(m=m)
    X = X * X.new_tensor([0.6, 1, 1])
    model = SingleTaskGP(X, torch.cat([Y, X[:, :1]], -1))
    batch, _ = optimize_qhsri(model, BOX, 30, outcome_constraints={m: (0.7, None)})
    assert_valid(batch, BOX, 30)
    assert batch[:, 0].median() > 0.7
    assert batch[:, 1:].std(0).min() > 0.1


def test_a_posterior_transform_can_minimise():
    transform = ScalarizedPosteriorTransform(torch.tensor([-1.0], dtype=F64))
    assert optimize_qhsri(bowl_model(n=60), BOX, 1, posterior_transform=transform)[0].min() > 0.8
    assert (optimize_qhsri(bowl_model(n=60), BOX, 1)[0] - 0.3).abs().max() < 0.1


def test_a_reference_point_focuses_the_batch_and_may_be_out_of_reach():
    model = bowl_model(n=60, m=2)
    X, _ = optimize_qhsri(model, BOX, 10, ref_point=[-0.05, -2])
    assert (X - 0.3).norm(dim=-1).median() < 0.25
    assert_valid(optimize_qhsri(model, BOX, 30, ref_point=[50, 50])[0], BOX, 30)


@pytest.mark.parametrize(("d", "m"), [(100, 1), (4, 10)])
def test_many_variables_and_many_objectives(d, m):
    X, _ = optimize_qhsri(bowl_model(d, 40, m), unit_box(d), 100, options=QUICK)
    assert_valid(X, unit_box(d), 100)


@pytest.mark.slow
def test_memory_levels_off():
    model = bowl_model(n=8)

    def live_tensors(calls):
        for _ in range(calls):
            optimize_qhsri(model, BOX, 2, options=QUICK)
        gc.collect()
        return sum(type(item) is torch.Tensor for item in gc.get_objects())

    assert live_tensors(5) == live_tensors(60)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory from /proc")
def test_large_problems_stay_under_two_gigabytes():
    script = """
import re, torch
from botorch_qhsri import optimize_qhsri, optimize_qhsri_discrete
from tests.support import assert_valid, bowl_model, unit_box
torch.set_num_threads(1)
box, choices = unit_box(6), torch.rand(1_000_000, 6, dtype=torch.float64)
assert_valid(optimize_qhsri(bowl_model(6, 100, 2), box, 1000)[0], box, 1000)
assert_valid(optimize_qhsri_discrete(bowl_model(6, 2000), choices, 100)[0], box, 100)
print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""
    root = __file__.rsplit("tests", 1)[0]
    result = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, cwd=root
    )
    assert result.returncode == 0, result.stderr
    assert int(result.stdout) < 2_000_000


@pytest.mark.parametrize("bounds", [[[0, 0, 0], [1, 1, 1]], np.array([[0, 0, 0], [1, 1, 1]])])
def test_bounds_as_a_list_or_an_array(bounds, dtype):
    X, _ = optimize_qhsri(bowl_model(dtype=dtype), bounds, np.int64(4), options=QUICK)
    assert_valid(X, unit_box(3, dtype=dtype), 4)


NAN = float("nan")
BAD = [
    ({"bounds": [[0, NAN, 0], [1, 1, 1]]}, r"bounds\[0, 1\] is nan"),
    ({"bounds": [[0, 2, 0], [1, 1, 1]]}, "bounds has lower 2 > upper 1 in column 1"),
    ({"bounds": BOX.T}, r"bounds must have shape 2 x d.*\(3, 2\)"),
    ({"bounds": unit_box(4)}, "bounds has d=4 columns, but the model takes d=3"),
    ({"bounds": BOX.to("meta")}, "bounds is on device meta.*cpu"),
    ({"bounds": "wide"}, "bounds must be an array of numbers, got 'wide'"),
    ({"q": 0}, "q=0"),
    ({"q": 2.5}, "q=2.5"),
    ({"q": True}, "q=True"),
    ({"q": 10**8}, "q=100,000,000 is above the limit"),
    ({"model": "gp"}, "model must be a BoTorch Model, got 'gp'"),
    ({"seed": -1}, "seed=-1"),
    ({"replicate": "no"}, "replicate='no'"),
    ({"options": {"maxiter": 3}}, "options must be a QHSRIOptions"),
    ({"max_replicates": 3}, "max_replicates=3 needs replicate=True"),
    ({"min_replicates": 3}, "min_replicates=3 needs replicate=True"),
    ({"replicate": True, "min_replicates": 3, "max_replicates": 2}, "max_replicates=2"),
    ({"replicate": True, "max_replicates": [1, 2]}, r"max_replicates=\[1, 2\].*needs choices"),
    ({"X_pending": torch.ones(2, 2)}, r"X_pending must have shape n x 3.*\(2, 2\)"),
    ({"X_avoid": [[0, 0, NAN]]}, r"X_avoid\[0, 2\] is nan"),
    ({"X_baseline": BOX.to("meta")}, "X_baseline is on device meta"),
    ({"ref_point": [0.0]}, r"there is 1 and ref_point=\[0.0\]"),
    ({"outcome_constraints": {0: (0, None)}}, "leaves no objective"),
    ({"outcome_constraints": {3: (0, None)}}, "outcome_constraints has the index 3"),
    ({"outcome_constraints": {0: (1, 0)}}, r"outcome_constraints\[0\]=\(1, 0\)"),
    (
        {"posterior_transform": ScalarizedPosteriorTransform(torch.ones(2))},
        "the model has 1 output",
    ),
    ({"fixed_features": {5: 0}}, "fixed_features has the index 5"),
    ({"fixed_features": {0: 2}}, r"fixed_features\[0\]=2 lies outside"),
    ({"discrete_dims": [0]}, r"discrete_dims must map.*\[0\]"),
    ({"discrete_dims": {0: [5, 6]}}, r"discrete_dims\[0\]=\[5, 6\] has no value"),
    ({"discrete_dims": {0: [0, 1]}, "cat_dims": {0: [0, 1]}}, r"both have the columns \[0\]"),
    ({"inequality_constraints": [terms([0, 7], [1, 1], 0)]}, r"constraints\[0\] has the index 7"),
    ({"equality_constraints": [terms([0], [1, 1], 0)]}, "one coefficient per index"),
    ({"inequality_constraints": [terms([[0, 0], [1, 0]], [1, 1], 0)]}, "within one point"),
    ({"nonlinear_inequality_constraints": [(torch.sum, False)]}, "within one point"),
    ({"nonlinear_inequality_constraints": [(torch.sin, True)]}, "must return one number"),
    ({"nonlinear_inequality_constraints": [(lambda x: -1 - x[0], True)]}, "No design was found"),
    ({"post_processing_func": lambda X: X[..., :2]}, "post_processing_func must keep"),
]


@pytest.mark.parametrize(("change", "message"), BAD)
def test_bad_input_is_named(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        optimize_qhsri(**{"model": bowl_model(), "bounds": BOX, "q": 3, **change})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"choices": [[0, 0, NAN]]}, r"choices\[0, 2\] is nan"),
        ({"choices": torch.ones(0, 3)}, "choices is empty"),
        ({"choices": torch.ones(4, 2)}, "choices has d=2 columns"),
        ({"bounds": BOX}, "either bounds or choices"),
        (
            {"replicate": True, "max_replicates": [1, 2, 3]},
            r"each of the 2 rows.*\[1.0, 2.0, 3.0\]",
        ),
        ({"fixed_features": {0: 0.5}}, "No row of choices meets"),
    ],
)
def test_a_bad_pool_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        build_portfolio(bowl_model(), **{"choices": BOX, **change})


@pytest.mark.parametrize(
    "change", [{"search": "cma"}, {"min_probability": 2}, {"population": 1}, {"min_distance": -1}]
)
def test_bad_options_are_named(change):
    ((name, value),) = change.items()
    with pytest.raises(ValueError, match=f"{name}.*{value}"):
        QHSRIOptions(**change)


def test_keywords_left_over_from_botorch_get_their_remedy():
    with pytest.raises(TypeError, match=r"population=10\).*QHSRIOptions\(raw_samples=64\)"):
        optimize_qhsri(bowl_model(), BOX, 2, num_restarts=10, raw_samples=64)
    with pytest.raises(TypeError, match=r"the model in place of acq_function.*replicate=True"):
        optimize_qhsri_discrete(acq_function=None, q=2, choices=BOX, unique=False)
