"""Conditional parameters in Optuna's define-by-run."""

import itertools

import optuna
import pytest
from hypothesis import given
from hypothesis import strategies as st
from optuna.distributions import CategoricalDistribution, FloatDistribution, IntDistribution
from optuna.trial import create_trial

from botorch_qhsri._hosts.branches import Branches
from botorch_qhsri._problem.conditions import inapplicable
from botorch_qhsri.optuna import QHSRISampler
from tests.support import SEED

pytestmark = pytest.mark.filterwarnings("error::botorch_qhsri.QHSRIWarning")

SPACE = {
    "x": FloatDistribution(0, 1),
    "y": FloatDistribution(0, 1),
    "depth": IntDistribution(1, 4, log=True),
    "kind": CategoricalDistribution(["flat", "deep", None]),
}


def objective(trial):
    if trial.suggest_categorical("kind", ["flat", "deep", None]) != "deep":
        return 0.3 + (trial.suggest_float("x", 0, 1) - 0.5) ** 2
    if trial.suggest_int("depth", 1, 4, log=True) < 2:
        return 0.4
    return (trial.suggest_float("y", 0, 1) - 0.8) ** 2


def completed(rows):
    trials = [
        create_trial(params=row, distributions={name: SPACE[name] for name in row}, value=0)
        for row in rows
    ]
    for number, trial in enumerate(trials):
        trial.number = number
    return trials


@given(
    kinds=st.sets(st.sampled_from(["flat", "deep", None]), min_size=1),
    least=st.integers(1, 4),
    order=st.permutations(range(12)),
)
def test_the_conditions_tell_which_parameters_each_trial_so_far_has(kinds, least, order):
    rows = [
        {"kind": kind}
        | ({"depth": depth} if kind in kinds else {"x": 0.5})
        | ({"y": 0.5} if kind in kinds and depth >= least else {})
        for kind, depth in itertools.product(["flat", "deep", None], range(1, 5))
    ]
    trials, branches = completed(rows[i] for i in order), Branches(None)
    for count in range(1, 13):
        joint = branches.read(trials[:count])
        for trial in trials[:count]:
            values = {name: SPACE[name].to_internal_repr(v) for name, v in trial.params.items()}
            absent = set(inapplicable(joint.conditions, values))
            assert joint.distributions.keys() - absent == trial.params.keys()


def test_a_parameter_that_nothing_explains_is_modelled_only_if_stated():
    trials = completed([{"kind": "flat", "x": 0.1}, {"kind": "flat"}])
    assert list(Branches(None).read(trials).distributions) == ["kind"]
    joint = Branches(SPACE).read(trials)
    assert joint.distributions == SPACE and not joint.conditions


@pytest.mark.closed_loop
@pytest.mark.parametrize("space", [None, SPACE], ids=["inferred", "stated"])
def test_a_parameter_of_one_branch_is_optimised(space):
    study = optuna.create_study(sampler=QHSRISampler(space, seed=SEED))
    study.enqueue_trial({"kind": "deep", "depth": 3, "y": 0.4})
    for _ in range(4):
        trials = [study.ask() for _ in range(15)]
        for trial, value in zip(trials, list(map(objective, trials)), strict=True):
            study.tell(trial, value)
    assert study.best_value < 1e-5
    assert study.sampler.best(study) == [(study.best_params, [study.best_value])]
    assert all(
        t.system_attrs["qhsri:proposal:1"].keys() == t.params.keys() for t in study.trials[45:]
    )
