import math
import pickle

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from botorch_qhsri import Optimizer
from botorch_qhsri._problem.named import Choice, LinearConstraint, NamedSpace, Range

MIXED = NamedSpace(
    {
        "real": Range(-1, 2),
        "rate": Range(1e-5, 0.1, log=True),
        "agents": Range(10, 500, integer=True),
        "odd": Range(1, 10, integer=True, step=2),
        "width": Range(1, 100_000, integer=True, log=True),
        "huge": Range(0, 10**15, integer=True),
        "dose": Range(0, 0.75, step=0.1),
        "batch": Choice([64, 8, 16], ordered=True, log=True),
        "size": Choice(["small", "medium", "large"], ordered=True),
        "any": Choice(["007", 1, True, None, 2.5]),
    },
    constants={"days": 30},
)


@given(st.lists(st.floats(-0.2, 1.2), min_size=10, max_size=10))
def test_any_row_decodes_to_allowed_values_which_then_round_trip(unit):
    low, high = np.array(MIXED.keywords()["bounds"])
    (row,) = MIXED.decode([low + np.array(unit) * (high - low)])
    assert MIXED.contains(row) and row["days"] == 30
    assert 1e-5 <= row["rate"] <= 0.1 and row["odd"] in (1, 3, 5, 7, 9)
    assert row["dose"] in (0.0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7)
    assert {type(row[name]) for name in ("agents", "odd", "width", "huge", "batch")} == {int}
    assert repr(MIXED.decode(MIXED.encode([row]))) == repr([row])


@pytest.mark.parametrize("value", [0.1, 1e-5, 0.003, 0.0123456789, math.pi / 1e7])
def test_typed_values_and_ends_survive_a_log_scale(value):
    space = NamedSpace({"a": Range(math.pi / 1e7, 0.1, log=True)})
    assert space.decode(space.encode([{"a": value}])) == [{"a": value}]


def test_choices_keep_their_types():
    space = NamedSpace({"a": Choice([1, True, "1", None, math.nan, np.float32(0.5)])})
    told = [np.int64(1), np.True_, np.str_("1"), None, float("nan"), 0.5, 1.0]
    X = space.encode({"a": value} for value in told)
    assert X[:, 0].tolist() == [0, 1, 2, 3, 4, 5, 0]
    assert repr([row["a"] for row in space.decode(X)]) == "[1, True, '1', None, nan, 0.5, 1]"


def test_data_outside_the_space_is_kept_as_it_is():
    space = NamedSpace({"a": Range(0, 1, step=0.5), "b": Range(1, 10, log=True)})
    X = space.encode([{"a": 0.3, "b": 20.0}])
    assert space.decode(X, snap=False) == [{"a": 0.3, "b": 20.0}]
    assert space.decode(torch.from_numpy(X)) == [{"a": 0.5, "b": 10.0}]
    assert space.encode([]).shape == (0, 2) and space.decode([]) == []


def test_proposals_need_no_rounding_and_spread_over_log_scales():
    keywords = pickle.loads(pickle.dumps(MIXED.keywords()))
    assert max(map(len, keywords["discrete_dims"].values())) == 491
    X = Optimizer(**keywords, seed=0).ask(128)
    rows = MIXED.decode(X)
    assert np.allclose(MIXED.encode(rows), X.numpy(), rtol=1e-11, atol=0)
    assert 150 < np.median([row["width"] for row in rows]) < 600
    assert 5e-4 < np.median([row["rate"] for row in rows]) < 2e-3


def test_a_small_log_range_of_whole_numbers_is_proposed_once_each():
    space = NamedSpace({"n": Range(1, 12, integer=True, log=True)})
    rows = space.decode(Optimizer(**space.keywords(), allow_fewer=True, seed=0).ask(20))
    assert sorted(row["n"] for row in rows) == list(range(1, 13))


def test_constraints_hold_in_the_parameters_own_units():
    space = NamedSpace(
        {
            "a": Range(0, 1),
            "b": Range(0, 1),
            "c": Range(0.01, 10, log=True),
            "n": Range(0, 9, integer=True),
        },
        {"k": 2},
        [
            LinearConstraint({"a": 1, "b": 1}, "==", 1),
            LinearConstraint({"a": 1, "c": 2}, "<=", 3),
            LinearConstraint({"n": 1, "k": -2}, ">=", 0),
        ],
    )
    rows = space.decode(Optimizer(**space.keywords(), seed=0).ask(32))
    assert len(rows) == 32 and max(row["c"] for row in rows) > 0.5
    for row in rows:
        assert row["a"] + row["b"] == pytest.approx(1) and row["n"] >= 4
        assert row["a"] + 2 * row["c"] <= 3 + 1e-9 and space.contains(row)
    assert not space.contains({**rows[0], "n": 3}) and not space.contains({**rows[0], "c": 2})


def constrained(name, relation="<="):
    return NamedSpace(MIXED.parameters, {"k": 1}, [LinearConstraint({name: 1}, relation, 1)])


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: Range(2, 1), "low=2.0 is above high=1.0"),
        (lambda: Range(0, 1, log=True), "low above 0"),
        (lambda: Range(0, math.inf), "high must be a finite number"),
        (lambda: Range(0.5, 3, integer=True), "low must be a whole number"),
        (lambda: Range(0, 1, step=0), "step must be above 0"),
        (lambda: Range(0, 2**60, integer=True), "whole numbers go up to"),
        (lambda: Choice([1, 1.0]), "1.0 twice"),
        (lambda: Choice("abc"), "must be a list"),
        (lambda: Choice([[1]]), "a choice is"),
        (lambda: Choice(["a"], log=True), "ordered numbers"),
        (lambda: constrained("raet"), "did you mean 'rate'"),
        (lambda: constrained("size"), "not an ordered number"),
        (lambda: constrained("rate", "=="), "log scale"),
        (lambda: constrained("k"), "at least one parameter"),
        (lambda: MIXED.encode([{}]), "Row 0, parameter 'real': there is no value"),
        (lambda: NamedSpace({"a": Choice(["masks"])}).encode([{"a": "mask"}]), "mean 'masks'"),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
