import math
import pickle
import subprocess
import sys
from collections import Counter
from pathlib import Path

import numpy as np
import optuna
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from optuna.distributions import CategoricalDistribution, FloatDistribution, IntDistribution
from optuna.storages.journal import JournalFileBackend, JournalStorage
from optuna.trial import TrialState, create_trial

from botorch_qhsri import NoResultError, QHSRIWarning
from botorch_qhsri.optuna import QHSRISampler

pytestmark = pytest.mark.filterwarnings("error::botorch_qhsri.QHSRIWarning")

SQUARE = {"x": FloatDistribution(0, 1), "y": FloatDistribution(0, 1)}
GRID = {"x": IntDistribution(1, 6, log=True), "y": FloatDistribution(0, 0.3, step=0.1)}
MIXED = {
    "rate": FloatDistribution(1e-5, 0.1, log=True),
    "share": FloatDistribution(-0.3, 0.9, step=0.1),
    "depth": IntDistribution(1, 21, step=4),
    "width": IntDistribution(1, 1000, log=True),
    "kind": CategoricalDistribution([None, "a", 2.5, True]),
    "one": IntDistribution(3, 3),
}


class Never(optuna.samplers.RandomSampler):
    def sample_independent(self, *arguments):
        raise AssertionError("Optuna refused a value.")


def bowl(x, y):
    return (x - 0.3) ** 2 + (y - 0.6) ** 2


def objective(trial):
    return bowl(trial.suggest_float("x", 0, 1), trial.suggest_float("y", 0, 1))


def new_study(space=None, **keywords):
    return optuna.create_study(sampler=QHSRISampler(space, **{"seed": 0} | keywords))


def wave(study, size, space=SQUARE, f=bowl):
    trials = [study.ask(space) for _ in range(size)]
    for trial in trials:
        study.tell(trial, f(**trial.params))
    return trials


def designs(trials):
    return [tuple(trial.params[name] for name in sorted(trial.params)) for trial in trials]


@pytest.mark.slow
def test_a_wave_comes_from_one_portfolio(fits):
    study = new_study()
    for _ in range(3):
        wave(study, 20)
    assert [len(state.X) for state in fits] == [20, 40]
    assert len(set(designs(study.trials))) == 60
    assert study.best_value < 1e-5


@pytest.mark.slow
def test_a_small_sequential_study_learns_from_each_result(fits):
    study = new_study()
    study.optimize(objective, n_trials=14)
    assert [len(state.X) for state in fits] == list(range(5, 14))
    assert study.best_value < 2e-3


@pytest.mark.slow
@pytest.mark.parametrize(("refit_every", "sizes"), [(None, [20, 45, 70]), (40, [20, 60])])
def test_refits_are_spread_over_results(fits, refit_every, sizes):
    study = new_study(refit_every=refit_every)
    wave(study, 20)
    running = [study.ask(SQUARE) for _ in range(100)]
    for _ in range(55):
        trial = running.pop(0)
        study.tell(trial, bowl(**trial.params))
        running.append(study.ask(SQUARE))
    assert [len(state.X) for state in fits] == sizes
    assert [len(state.pending) for state in fits[1:]] == [99] * (len(sizes) - 1)


def test_a_first_wave_fills_a_stated_space():
    study = new_study(SQUARE)
    X = np.array(designs(study.ask(SQUARE) for _ in range(256)))
    assert (np.histogram2d(*X.T, bins=8, range=[[0, 1]] * 2)[0] == 4).all()


@pytest.mark.slow
def test_every_kind_of_distribution_is_modelled():
    def f(rate, share, depth, width, kind, one):
        rest = (share - 0.4) ** 2 + abs(depth - 9) / 20 + math.log10(width / 30) ** 2 / 4
        return -math.log10(rate) / 4 + rest + (kind is not None)

    study = new_study(MIXED, independent_sampler=Never())
    for _ in range(3):
        wave(study, 30, MIXED, f)
    best = study.best_params
    assert (best["rate"], best["kind"], best["depth"]) == (0.1, None, 9)
    assert len(set(designs(study.trials))) == 90


def test_directions_and_constraints():
    study = optuna.create_study(sampler=QHSRISampler(seed=0), directions=["minimize", "maximize"])
    for _ in range(2):
        trials = [study.ask(SQUARE) for _ in range(20)]
        for trial in trials:
            x, y = trial.params["x"], trial.params["y"]
            trial.set_constraint("high", x - 0.5)
            study.tell(trial, [x + (y - 0.6) ** 2, x - (y - 0.6) ** 2])
    x, y = np.array(designs(trials)).T
    assert (x < 0.51).mean() >= 0.8
    assert np.median(abs(y - 0.6)) < 0.05
    found = sorted(values for _, values in study.sampler.best(study))
    assert found == sorted(trial.values for trial in study.best_trials)


def test_what_each_kind_of_trial_tells_the_model(fits):
    study = new_study(n_startup_trials=2)
    for x, state, value in [
        (0.1, TrialState.COMPLETE, 1.0),
        (0.2, TrialState.COMPLETE, 2.0),
        (0.3, TrialState.FAIL, None),
        (0.4, TrialState.PRUNED, 0.0),
        (0.5, TrialState.COMPLETE, math.inf),
    ]:
        params = {"x": x, "y": 0.5}
        study.add_trial(create_trial(state=state, params=params, distributions=SQUARE, value=value))
    study.enqueue_trial({"x": 0.6, "y": 0.5})
    study.tell(study.ask(SQUARE), 3.0)
    study.enqueue_trial({"x": 0.7, "y": 0.5})
    study.ask()
    half = study.ask()
    half.suggest_float("x", 0, 1)
    assert fits[0].X[:, 0].tolist() == [0.1, 0.2, 0.6]
    assert fits[0].Y[:, 0].tolist() == [1.0, 2.0, 3.0]
    assert fits[0].failed[:, 0].tolist() == [0.3, 0.4, 0.5]
    assert fits[0].pending.tolist() == [[0.7, 0.5]]

    # Another process knows the whole of a design that has been suggested in part.
    other = optuna.load_study(
        study_name=study.study_name,
        storage=study._storage,
        sampler=QHSRISampler(n_startup_trials=2),
    )
    other.ask(SQUARE)
    assert fits[1].pending.tolist() == [
        [0.7, 0.5],
        [half.params["x"], half.suggest_float("y", 0, 1)],
    ]


def test_a_partly_enqueued_trial_is_modelled_as_it_ran():
    study = new_study(SQUARE)
    study.enqueue_trial({"x": 0.25})
    (trial,) = wave(study, 1)
    assert study.sampler.best(study) == [({"x": 0.25, "y": trial.params["y"]}, [study.best_value])]


def test_one_warning_for_a_parameter_outside_the_joint_space():
    def conditional(trial):
        return objective(trial) + (trial.suggest_float("z", 0, 1) if trial.number % 2 else 0)

    with pytest.warns(QHSRIWarning, match="'z' is sampled independently") as caught:
        new_study().optimize(conditional, n_trials=8)
    assert len(caught) == 1


def test_trials_that_do_not_fit_are_named():
    study = new_study(SQUARE)
    study.add_trial(create_trial(params={"x": 0.5}, distributions={"x": SQUARE["x"]}, value=0.0))
    with pytest.warns(QHSRIWarning, match="lack a usable value"):
        wave(study, 1)
    trial = study.ask(SQUARE)
    trial.set_constraint("cost", 1.0)
    study.tell(trial, -1.0)
    with pytest.warns(QHSRIWarning, match="do not set the constraint 'cost'"):
        assert study.sampler.best(study)[0][0] == study.trials[1].params


@pytest.mark.slow
def test_a_finite_space_is_used_up_before_it_repeats():
    study = new_study(GRID)
    wave(study, 12, GRID)
    wave(study, 12, GRID)
    assert len(set(designs(study.trials))) == 24
    with pytest.warns(QHSRIWarning, match="Every design has been tried"):
        wave(study, 3, GRID)


def test_noise_is_averaged_over_repeats():
    random = np.random.default_rng(0)
    study = new_study(SQUARE, noisy=True)
    for _ in range(2):
        wave(study, 60, f=lambda x, y: bowl(x, y) + random.normal(0, 0.05))
    assert max(Counter(designs(study.trials)).values()) > 1
    ((params, (estimate,)),) = study.sampler.best(study)
    assert abs(estimate - bowl(**params)) < abs(study.best_value - bowl(**study.best_params))


def test_threads_do_not_repeat_designs():
    study = new_study(SQUARE, refit_every=20)
    study.optimize(objective, n_trials=40, n_jobs=4)
    assert len(set(designs(study.trials))) == 40


@pytest.mark.slow
def test_a_pickled_sampler_goes_on(tmp_path):
    storage = f"sqlite:///{tmp_path / 'study.db'}"
    study = optuna.create_study(storage=storage, study_name="s", sampler=QHSRISampler(GRID, seed=0))
    wave(study, 4, GRID)
    copy = pickle.loads(pickle.dumps(study.sampler))
    wave(optuna.load_study(storage=storage, study_name="s", sampler=copy), 4, GRID)
    alone = new_study(GRID)
    wave(alone, 8, GRID)
    assert designs(study.trials) == designs(alone.trials)


def test_a_seed_fixes_each_study_that_a_sampler_serves():
    sampler = QHSRISampler(seed=1)
    first, second = (optuna.create_study(sampler=sampler, study_name="s") for _ in range(2))
    for study in (first, second):
        wave(study, 10)
        wave(study, 3)
    assert designs(first.trials) == designs(second.trials)
    assert designs(first.trials[:10]) != designs(wave(new_study(seed=2), 10))


def test_hyperband_brackets_share_one_model(fits):
    pruner = optuna.pruners.HyperbandPruner(max_resource=27)
    study = optuna.create_study(sampler=QHSRISampler(seed=0), pruner=pruner)
    wave(study, 12)
    study.optimize(objective, n_trials=1)
    assert [len(state.X) for state in fits] == [12]


def peers(count, space, **keywords):
    storage = optuna.storages.InMemoryStorage()
    shared = {"storage": storage, "study_name": "s", "load_if_exists": True}
    samplers = [QHSRISampler(space, seed=0, **keywords) for _ in range(count)]
    return [optuna.create_study(sampler=sampler, **shared) for sampler in samplers]


@pytest.mark.parametrize("space", [None, MIXED], ids=["inferred", "stated"])
def test_samplers_with_one_seed_share_a_first_wave(space):
    studies = peers(3, space)
    assert len(set(designs(study.ask(MIXED) for study in studies * 20))) == 60


def test_samplers_share_the_replicates_of_the_initial_design():
    studies = peers(10, MIXED, noisy=True)
    alone = new_study(MIXED, noisy=True)
    expected = designs(alone.ask(MIXED) for _ in range(20))
    assert designs(study.ask(MIXED) for study in studies * 2) == expected
    assert len(set(expected)) < 20


@pytest.mark.slow
@settings(max_examples=10)
@given(st.lists(st.tuples(st.integers(0, 2), st.booleans()), min_size=24, max_size=24))
def test_samplers_in_any_order_use_each_design_of_a_grid_once(turns):
    studies = peers(3, GRID)
    for who, fails in turns:
        trial = studies[who].ask(GRID)
        if fails:
            studies[who].tell(trial, state=TrialState.FAIL)
    assert len(set(designs(studies[0].trials))) == 24


def test_a_design_that_another_takes_at_the_same_moment_is_given_up(monkeypatch):
    first, second = peers(2, SQUARE)
    storage, rivals = first._storage, []

    def overtaken(*arguments):
        monkeypatch.undo()
        rivals.append((second.ask(SQUARE), arguments[-1]))
        storage.set_trial_system_attr(*arguments)

    monkeypatch.setattr(storage, "set_trial_system_attr", overtaken)
    trial = first.ask(SQUARE)
    ((rival, wanted),) = rivals
    assert rival.params == wanted != trial.params


@pytest.mark.slow
def test_four_processes_on_one_journal(tmp_path):
    """On a grid, from one seed and in step, all four want the same designs."""
    path = str(tmp_path / "journal.log")
    command = [sys.executable, "-m", "tests.adapters.four_processes", path]
    subprocess.run(command, cwd=Path(__file__).parents[2], check=True, timeout=900)
    storage = JournalStorage(JournalFileBackend(path))
    trials = optuna.load_study(study_name="s", storage=storage).trials
    assert len(trials) == len(set(designs(trials))) == 160
    assert sum(trial.value < 0.0101 for trial in trials) >= 12  # of 13; at random, 5


@pytest.mark.parametrize(
    ("keywords", "error", "text"),
    [
        ({"search_space": ["x"]}, TypeError, "search_space"),
        ({"search_space": {"x": (0, 1)}}, TypeError, "'x' needs an Optuna distribution"),
        ({"search_space": {"x": FloatDistribution(0, math.inf)}}, ValueError, "'x': high"),
        ({"seed": -1}, ValueError, "seed"),
        ({"noisy": "yes"}, TypeError, "noisy"),
        ({"refit_every": 0}, ValueError, "refit_every"),
        ({"n_startup_trials": 0}, ValueError, "n_startup_trials"),
        ({"independent_sampler": "tpe"}, TypeError, "independent_sampler"),
    ],
)
def test_bad_arguments(keywords, error, text):
    with pytest.raises(error, match=text):
        QHSRISampler(**keywords)


def test_no_best_without_results():
    study = new_study()
    with pytest.raises(NoResultError):
        study.sampler.best(study)


@pytest.mark.parametrize(
    ("finite", "modelled"), [([], -1.0), ([2.0, 5.0], -2.0), ([-3.0, -1.0, 4.0], -3.0)]
)
def test_a_constraint_of_minus_infinity_is_met(fits, finite, modelled):
    study = new_study(SQUARE, n_startup_trials=2)
    costs = [math.inf, -math.inf, -math.inf, *finite]
    for trial in [study.ask(SQUARE) for _ in costs]:
        trial.set_constraint("cost", costs[trial.number])
        study.tell(trial, trial.number)
    study.ask(SQUARE)
    assert fits[0].Y[:, 1].tolist() == [modelled, modelled, *finite] and len(fits[0].failed) == 1
    assert study.sampler.best(study) == [(study.best_params, [1.0])]


@pytest.mark.slow
@pytest.mark.parametrize(
    "own",
    [
        IntDistribution(0, 2**63 - 1),
        IntDistribution(-(2**63), 2**63 - 1),
        IntDistribution(1, 2**64 - 1, log=True),
        IntDistribution(0, 2**62 - 1, step=3),
        IntDistribution(0, 2**62, step=2**60),
    ],
    ids=str,
)
@pytest.mark.parametrize("sign", [1, -1])
def test_huge_integers_are_searched_to_their_ends(own, sign):
    def f(n, x):
        share = (
            math.log(n) / math.log(own.high) if own.log else (n - own.low) / (own.high - own.low)
        )
        return (share if sign > 0 else 1 - share) + (x - 0.5) ** 2

    space = {"n": own, "x": SQUARE["x"]}
    study = new_study(space, independent_sampler=Never())
    for _ in range(2):
        wave(study, 10, space, f)
    for n in (trial.params["n"] for trial in study.trials):
        assert type(n) is int and own.low <= n <= own.high and (n - own.low) % own.step == 0
    assert min(f(trial.params["n"], 0.5) for trial in study.trials) < 1e-3
