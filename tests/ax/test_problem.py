"""Each part of Ax's problem statement reaches the search."""

import itertools
import math
import statistics
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from ax.api.configs import ChoiceParameterConfig, DerivedParameterConfig, RangeParameterConfig
from ax.core.parameter_constraint import ParameterConstraint
from ax.exceptions.core import UnsupportedError

from botorch_qhsri._models.posterior import marginal_moments
from botorch_qhsri.ax import _queue
from tests.ax.helpers import PLANE, bowl, complete, keys, loss, make_client, run, started, unit


def centre(points):
    return [statistics.median(column) for column in zip(*map(unit, points), strict=True)]


def serve(monkeypatch, designs):
    """Replace the portfolio by one that goes round `designs`."""
    X = torch.tensor(designs, dtype=torch.float64)

    def proposal(*_):
        rows = itertools.cycle(range(len(X)))
        return SimpleNamespace(take=lambda count: X[list(itertools.islice(rows, count))])

    monkeypatch.setattr(_queue, "Proposal", proposal)


def two_bowls(point):  # on different scales, and with a tracking metric that sorts first
    return {"a": 100 * bowl(point, (0.2, 0.2)), "b": -bowl(point, (0.8, 0.8)), "_t": point["x"]}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("objective", "expected"),
    [("-a", (0.2, 0.2)), ("b", (0.8, 0.8)), ("-a + 300 * b", (0.65, 0.65))],
)
def test_signs_and_weights_of_one_objective(objective, expected):
    client = started(two_bowls, objective=objective, initialization_budget=20)
    assert centre(client.get_next_trials(5).values()) == pytest.approx(expected, abs=0.1)


@pytest.mark.slow
def test_objectives_thresholds_and_constraints_as_the_search_sees_them(calls):
    def f(point):
        return two_bowls(point) | {"c": point["y"], "d": 2 * point["x"]}

    rules = ["a <= 30", "c >= 150", "c <= 250", "c - 3 * d <= 200"]
    client = started(f, objective="-2 * a, b", outcome_constraints=rules)
    client.get_next_trials(3)
    (problem,) = calls.portfolios
    point = client._experiment.trials[0].arm.parameters
    X, y = torch.tensor([[point["x"], point["y"]]], dtype=torch.float64), f(point)
    expected = [-2 * y["a"], y["b"], y["c"], y["c"] - 3 * y["d"]]
    assert marginal_moments(problem["model"], X)[0][0].tolist() == pytest.approx(expected, rel=0.02)
    assert problem["outcome_constraints"] == {2: (150, 250), 3: (-math.inf, 200)}
    given, inferred = problem["ref_point"].tolist()
    assert given == -60 and -1.5 < inferred < -0.05


@pytest.mark.slow
def test_constraint_relative_to_a_baseline(calls):
    def f(point):
        return loss(point) | {"cost": point["y"]}

    client = make_client(outcome_constraints=["cost >= 1.1 * baseline"])
    baseline = {"x": 0.0, "y": 200.0}
    client.complete_trial(client.attach_baseline(baseline), f(baseline))
    points = run(client, f, 11, 10)
    assert calls.portfolios[0]["outcome_constraints"][1] == pytest.approx((220, math.inf))
    assert statistics.median(point["y"] for point in points) > 210


@pytest.mark.slow
def test_inequalities_equalities_and_fixed_parameters_hold():
    space = [
        *PLANE,
        RangeParameterConfig("z", (0.0, 10.0), "float"),
        RangeParameterConfig("k", (0, 9), "int"),
        RangeParameterConfig("rate", (1e-4, 1.0), "float", scaling="log"),
        ChoiceParameterConfig("kind", ["u", "v", "w"], "str", is_ordered=False),
        ChoiceParameterConfig("mode", ["only"], "str"),
        DerivedParameterConfig("twice", "2 * z", "float"),
    ]
    client = started(parameters=space, parameter_constraints=["x + k <= 3"])
    client._experiment.search_space.add_parameter_constraints(
        [ParameterConstraint(equality="x + z == 4")]
    )
    trials = client.get_next_trials(60, fixed_parameters={"rate": 0.003, "kind": "w"})
    assert len(set(keys(trials))) == 60
    for point in trials.values():
        assert point["x"] + point["k"] <= 3 + 1e-8
        assert point["x"] + point["z"] == pytest.approx(4, abs=1e-8)
        assert (point["rate"], point["kind"], point["mode"]) == (0.003, "w", "only")
        assert point["twice"] == 2 * point["z"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fixed", "message"), [({"q": 1.0}, "fixed_parameters has 'q'"), ({"x": 11.0}, "x=11.0")]
)
def test_bad_fixed_parameters_lose_nothing(fixed, message):
    client = started()
    with pytest.raises(ValueError, match=message):
        client.get_next_trials(3, fixed_parameters=fixed)
    assert list(client.get_next_trials(3)) == [12, 13, 14]


@pytest.mark.slow
def test_discrete_parameters_are_searched_as_such(calls):
    space = [
        RangeParameterConfig("width", (1, 512), "int", scaling="log"),
        RangeParameterConfig("step_size", (0.0, 1.0), "float", step_size=0.25),
        ChoiceParameterConfig("code", [7, 3, 11], "int", is_ordered=False),
        ChoiceParameterConfig("kind", ["u", "v", "w"], "str", is_ordered=False),
        ChoiceParameterConfig("flag", [False, True], "bool", is_ordered=True),
    ]
    client = started(lambda p: {"loss": math.log(p["width"]) + p["code"]}, parameters=space)
    trials = client.get_next_trials(100)
    assert len(client._experiment.arms_by_name) == 112
    for point in trials.values():
        client._experiment.search_space.validate_membership(point)
    assert sorted(calls.portfolios[0]["cat_dims"]) == list(calls.fits[0]["cat_dims"]) == [2, 3]


@pytest.mark.slow
def test_replicates_of_log_scale_arms_keep_their_arm(monkeypatch):
    space = [RangeParameterConfig("rate", (1e-4, 1.0), "float", scaling="log")]
    rates = [0.0003, 0.002, 0.02, 0.03, 0.05, 0.3]
    assert all(10 ** math.log10(rate) != rate for rate in (0.02, 0.03, 0.05))
    random = np.random.default_rng(0)
    client = make_client(space, replicate=True, initialization_budget=0)
    for rate in 4 * rates:
        value = math.log10(rate / 0.03) ** 2 + 0.1 * random.normal()
        client.complete_trial(client.attach_trial({"rate": rate}), {"loss": value})
    best, predicted, _, _ = client.get_best_parameterization()
    assert best["rate"] in (0.02, 0.03, 0.05)
    assert predicted["loss"][0] == pytest.approx(client.predict([best])[0]["loss"][0])

    serve(monkeypatch, [[math.log10(rate)] for rate in rates])
    assert [point["rate"] for point in client.get_next_trials(12).values()] == 2 * rates
    assert len(client._experiment.arms_by_name) == 6


@pytest.mark.slow
def test_designs_that_break_a_constraint_never_become_trials(monkeypatch):
    client = started(parameter_constraints=["x + y <= 250"], replicate=True)
    serve(monkeypatch, [[1.0, 249.0000001]])
    with pytest.raises(ValueError, match="is violated"):
        client.get_next_trials(2)
    serve(monkeypatch, [[1.0, 249.0000001], [1.0, 249.0]])
    assert list(client.get_next_trials(2).values()) == 2 * [{"x": 1.0, "y": 249.0}]


@pytest.mark.slow
def test_hierarchical_space_gives_distinct_arms_with_their_own_parameters():
    space = [
        ChoiceParameterConfig(
            "kind",
            ["tree", "net"],
            "str",
            is_ordered=True,
            dependent_parameters={"tree": ["depth"], "net": ["rate", "drop"]},
        ),
        RangeParameterConfig("depth", (1, 8), "int"),
        RangeParameterConfig("rate", (1e-3, 1.0), "float", scaling="log"),
        RangeParameterConfig("drop", (0.0, 1.0), "float"),
    ]

    def f(point):
        return {"loss": point["depth"] / 8 if point["kind"] == "tree" else 0.5 + point["drop"]}

    client = started(f, parameters=space, initialization_budget=8)
    trials = client.get_next_trials(30) | client.get_next_trials(10, {"kind": "net"})
    assert len(client._experiment.arms_by_name) == 48
    for point in trials.values():
        own = {"depth"} if point["kind"] == "tree" else {"rate", "drop"}
        assert set(point) == {"kind", *own}


@pytest.mark.slow
def test_rounded_parameters_give_distinct_arms():
    client = make_client()
    for parameter in client._experiment.search_space.parameters.values():
        parameter.set_digits(0)
    points = run(client, loss, 12, 60)
    assert len(client._experiment.arms_by_name) == 72
    assert all(point["x"] == round(point["x"]) for point in points)


@pytest.mark.slow
def test_results_at_different_progressions_are_searched_at_the_last(calls):
    client = make_client()
    for index, point in client.get_next_trials(12).items():
        step = 10 if index % 3 else 5
        client.complete_trial(index, {"loss": bowl(point) + 1 / step}, progression=step)
    trials = client.get_next_trials(10)
    assert all(set(point) == {"x", "y"} for point in trials.values())
    assert calls.portfolios[0]["fixed_features"] == {2: calls.portfolios[0]["bounds"][1, 2]}


@pytest.mark.slow
def test_missing_metrics_are_not_mistaken_for_running_trials(calls):
    client = make_client(outcome_constraints=["cost <= 250"])
    client.configure_tracking_metrics(["never", "seldom"])
    for index, point in client.get_next_trials(12).items():
        extra = {"cost": point["y"]} if index % 4 else {"seldom": float(index)}
        client.complete_trial(index, loss(point) | extra)
    assert len(client.get_next_trials(10)) == 10
    assert calls.portfolios[0]["X_pending"] is None
    assert [len(model.train_targets) for model in calls.models] == [9, 12, 3]


@pytest.mark.slow
def test_infinite_result_is_named_and_can_be_mended():
    client = make_client()
    trials = client.get_next_trials(12)
    complete(client, trials, lambda p: {"loss": math.inf} if p == trials[4] else loss(p))
    with pytest.raises(ValueError, match="'loss' is inf in trial 4"):
        client.get_next_trials(3)
    client.attach_data(4, {"loss": 1.0})
    assert len(client.get_next_trials(3)) == 3


@pytest.mark.slow
def test_fidelity_must_be_fixed():
    client = started()
    parameter = client._experiment.search_space["y"]
    parameter._is_fidelity, parameter._target_value = True, 300.0
    with pytest.raises(UnsupportedError, match="give 'y' a value"):
        client.get_next_trials(3)
    assert {p["y"] for p in client.get_next_trials(3, {"y": 300.0}).values()} == {300.0}
