"""`observed` in an `Optimizer`: the misfit, failed runs and the journal."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from botorch_qhsri import JournalError, Optimizer
from botorch_qhsri._problem.misfit import Observations

BOUNDS = [[0.0], [1.0]]


@pytest.mark.parametrize(
    ("observed", "sd", "expected"),
    [
        ([3, None, 4], None, (4 + 1) / 12.5 / 2),
        (torch.tensor([3, math.nan, 4]), 2, (1 + 0.25) / 2),
        ([3, None, 4], [1, None, 0.5], (4 + 4) / 2),
        ([[3, None], 4], None, (4 / 9 + 1 / 16) / 2),
        ([[3, None], [4]], [None, 0.5], (4 / 9 + 4) / 2),
        ([0, 0, 0], None, (1 + 4 + 9) / 3),
    ],
)
def test_best_gives_the_misfit(observed, sd, expected):
    opt = Optimizer(BOUNDS, observed=observed, observed_sd=sd)
    opt.tell([0.2, 0.4], [[1, 2, 3], [-50, 2, 1e200]])
    X, Y = opt.best()
    assert (X.item(), Y.item()) == pytest.approx((0.2, expected))
    assert opt.history().objectives[0].item() == pytest.approx(expected)
    assert opt.Y.shape == (2, 3)


@given(st.lists(st.floats(0.1, 10), min_size=1, max_size=5), st.sampled_from([1e-200, 1e200]))
def test_the_misfit_has_no_unit_and_survives_a_journal(values, unit):
    Y = np.ones((1, len(values)))
    scaled = Observations.read(**Observations.read(np.array(values) * unit).describe())
    assert scaled.misfit(Y * unit) == pytest.approx(Observations.read(values).misfit(Y))


def test_objectives_and_limits_follow_the_observed_outputs():
    opt = Optimizer(BOUNDS, 2, observed=[1, 1], observed_sd=1, outcome_constraints={3: (0, None)})
    opt.tell([0.1, 0.2, 0.3, 0.4], [[1, 1, 9, -1], [1, 2, 0, 1], [3, 1, 5, 1], [3, 3, 4, 1]])
    assert opt.maximize == (False, True)
    assert opt.best()[1].tolist() == [[0.5, 0, 1], [2, 5, 1]]


def test_a_short_series_or_nan_fails_that_run_alone():
    opt, whole = Optimizer(BOUNDS, observed=np.ones(100_000)), [2.0] * 100_000
    opt.tell([0.1, 0.2, 0.3], [whole, whole[1:], [*whole[1:], math.nan]])
    assert opt.history().errors == [
        None,
        "The run has 99999 outputs, but 100000 are expected.",
        "The result is not finite: output 99999 is nan.",
    ]


def test_observed_values_may_change_on_resuming(tmp_path):
    path = tmp_path / "journal.jsonl"
    with Optimizer(BOUNDS, journal=path, observed=[1, None]) as opt:
        opt.tell([0.1, 0.2], [[1, 0], [2, 9]])
        assert opt.best()[0].item() == 0.1
    Optimizer(BOUNDS, journal=path, observed=[1, 9], observed_sd=1).close()
    assert [each.item() for each in Optimizer.read(path).best()] == [0.2, 0.5]
    for other in ({"observed": [1, 9, 3]}, {"num_objectives": 2, "maximize": False}):
        with pytest.raises(JournalError, match="observed is"):
            Optimizer(BOUNDS, journal=path, **other)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"observed_sd": 1}, "needs observed"),
        ({"observed": []}, "a value to compare"),
        ({"observed": [None]}, "a value to compare"),
        ({"observed": "12"}, "list of numbers"),
        ({"observed": [math.inf]}, "infinity"),
        ({"observed": np.ones(1_000_001)}, "limit of 1,000,000"),
        ({"observed": [1, 2], "observed_sd": [1, 0]}, "must be positive"),
        ({"observed": [1, 2], "observed_sd": [1, 2, 3]}, "one for each series"),
        ({"observed": [1, 2], "maximize": [True]}, "minimised"),
        ({"observed": [1, 2], "outcome_constraints": {1: (0, 1)}}, "follow the 2 observed"),
    ],
)
def test_bad_observations_are_refused(keywords, message):
    with pytest.raises((ValueError, TypeError), match=message):
        Optimizer(BOUNDS, **keywords)
