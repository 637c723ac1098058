"""Pruned trials inform the sampler."""

import math
import statistics

import optuna
import pytest
from optuna.trial import TrialState, create_trial

from botorch_qhsri.optuna import QHSRISampler
from tests.adapters.test_optuna import SQUARE


def add(study, x, reports, value=None, cost=None):
    study.add_trial(
        create_trial(
            state=TrialState.PRUNED if value is None else TrialState.COMPLETE,
            params={"x": x, "y": 0.5},
            distributions=SQUARE,
            value=value,
            intermediate_values=reports,
            constraints=None if cost is None else {"cost": cost},
        )
    )


@pytest.mark.parametrize("sign", [1, -1])
def test_a_pruned_trial_goes_the_rest_of_the_best_trials_way(fits, sign):
    sampler = QHSRISampler(n_startup_trials=2, refit_every=1, seed=0)
    study = optuna.create_study(sampler=sampler, direction="minimize" if sign > 0 else "maximize")
    add(study, 0.1, {0: sign * 9, 10: sign * 5}, sign * 3)
    add(study, 0.2, {0: sign * 10})
    add(study, 0.3, {0: sign * 8, 9: sign * 4})
    add(study, 0.4, {0: math.nan})
    add(study, 0.5, {})
    study.ask(SQUARE)
    assert (sign * fits[0].Y[:, 0]).tolist() == [3, 4, 2]
    assert fits[0].failed[:, 0].tolist() == [0.4, 0.5]
    assert sampler.best(study) == [({"x": 0.1, "y": 0.5}, [sign * 3])]

    for i in range(5):  # they take the first one's place
        add(study, 0.6 + i / 100, {0: sign * 2, 10: sign * 1}, sign * 1)
    study.ask(SQUARE)
    assert (sign * fits[1].Y[:3, 0]).tolist() == [3, 9, 4]


def test_a_pruned_trial_needs_the_studys_constraints(fits):
    study = optuna.create_study(sampler=QHSRISampler(n_startup_trials=2, seed=0))
    add(study, 0.1, {0: 2}, 1, cost=-1)
    add(study, 0.2, {0: 3}, cost=2)
    add(study, 0.3, {0: 3})
    study.ask(SQUARE)
    assert fits[0].Y.tolist() == [[1, -1], [2, 2]] and fits[0].failed[:, 0].tolist() == [0.3]


@pytest.mark.slow
def test_successive_halving_ends_far_ahead_of_space_filling():
    def objective(trial):
        loss = sum((trial.suggest_float(name, 0, 1) - 0.3) ** 2 for name in "abcd")
        for step in range(1, 28):
            trial.report((1 + 1 / step) * loss + 1 / step, step)
            if trial.should_prune():
                raise optuna.TrialPruned
        return loss

    def best(sampler):
        study = optuna.create_study(
            sampler=sampler, pruner=optuna.pruners.SuccessiveHalvingPruner()
        )
        study.optimize(objective, n_trials=40)
        return study.best_value

    ours = [best(QHSRISampler(seed=seed, refit_every=5)) for seed in range(5)]
    theirs = [best(optuna.samplers.RandomSampler(seed=seed)) for seed in range(5)]
    assert statistics.geometric_mean(ours) < 0.3 * statistics.geometric_mean(theirs)
