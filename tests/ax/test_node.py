"""When the node fits, builds and continues a portfolio."""

from collections import Counter

import numpy as np
import pytest
import torch
from ax.api.client import Client
from ax.api.configs import ChoiceParameterConfig, RangeParameterConfig
from ax.api.protocols.metric import IMetric
from ax.api.protocols.runner import IRunner, TrialStatus
from ax.core.data import Data
from ax.exceptions.core import DataRequiredError, SearchSpaceExhausted
from ax.generation_strategy.center_generation_node import CenterGenerationNode
from ax.generation_strategy.generation_strategy import GenerationStrategy
from ax.generation_strategy.transition_criterion import MaxGenerationParallelism
from hypothesis import given, settings
from hypothesis import strategies as st

from botorch_qhsri._options import QHSRIOptions
from botorch_qhsri.ax import QHSRINode, qhsri_strategy
from tests.ax.helpers import bowl, complete, keys, loss, make_client, node_names, run, started


def noisy(seed=0):
    random = np.random.default_rng(seed)
    return lambda point: {"loss": bowl(point) + 0.05 * random.normal()}


def rows(points):
    return sorted([point["x"], point["y"]] for point in points)


@pytest.mark.slow
def test_first_request_after_sobol_is_whole_and_costs_one_fit_and_one_portfolio(calls):
    client = started()
    trials = client.get_next_trials(300)
    assert len(set(keys(trials))) == 300
    assert node_names(client, trials) == {"qHSRI"}
    assert (len(calls.fits), len(calls.portfolios)) == (1, 1)


@pytest.mark.slow
@pytest.mark.parametrize("replicate", [False, True])
@settings(max_examples=2)
@given(sizes=st.lists(st.integers(1, 20), min_size=2, max_size=4))
def test_split_requests_give_the_trials_of_one_request(replicate, sizes):
    split, whole = (started(noisy(), replicate=replicate) for _ in range(2))
    pieces = [key for size in sizes for key in keys(split.get_next_trials(size))]
    assert pieces == keys(whole.get_next_trials(sum(sizes)))


@pytest.mark.slow
def test_single_requests_continue_until_data_arrives(calls):
    client = started()
    singles = {}
    for _ in range(20):
        singles |= client.get_next_trials(1)
    assert len(set(keys(singles))) == 20  # though the client reseeds on every call
    client.mark_trial_failed(12)
    client.mark_trial_abandoned(13)
    singles |= client.get_next_trials(1)
    assert (len(calls.fits), len(calls.portfolios)) == (1, 1)

    client.complete_trial(14, loss(singles[14]))
    fresh = client.get_next_trials(30)
    assert (len(calls.fits), len(calls.portfolios)) == (2, 2)
    assert calls.fits[1]["warm_start"] is calls.models[0]
    renewed = calls.portfolios[1]
    assert sorted(renewed["X_pending"].tolist()) == rows(singles[i] for i in range(15, 33))
    avoided = renewed["X_avoid"].tolist()
    assert rows([singles[13]])[0] in avoided and rows([singles[12]])[0] not in avoided
    assert not set(keys(fresh)) & set(keys(singles[i] for i in range(13, 33)))


@pytest.mark.slow
def test_what_renews_the_portfolio_and_what_the_fit(calls):
    client = started()
    client.get_next_trials(2)

    def after_request(**request):
        client.get_next_trials(2, **request)
        return len(calls.fits), len(calls.portfolios)

    client._experiment.attach_data(client._experiment.lookup_data())  # as polling does
    assert after_request() == (1, 1)
    client.attach_trial({"x": 1.0, "y": 150.0})
    assert after_request() == (1, 2)
    assert [1.0, 150.0] in calls.portfolios[-1]["X_pending"].tolist()
    assert after_request(fixed_parameters={"x": 2.0}) == (1, 3)
    assert after_request(fixed_parameters={"x": 2.0}) == (1, 3)
    client.attach_data(12, {"loss": 0.5})
    assert after_request() == (2, 4)
    client.mark_trial_failed(12)  # which withdraws its data
    assert after_request() == (3, 5)
    client._experiment.search_space["x"].update_range(upper=0.0)
    assert all(point["x"] <= 0 for point in client.get_next_trials(10).values())


@pytest.mark.slow
def test_runs_carry_predictions_and_count_their_time_once():
    client = started()
    trials = client.get_next_trials(40)
    runs = [client._experiment.trials[index].generator_run for index in trials]
    for generator_run, predicted in zip(runs, client.predict(list(trials.values())), strict=True):
        ((means, covariances),) = generator_run.model_predictions_by_arm.values()
        given = means["loss"], covariances["loss"]["loss"] ** 0.5
        assert given == pytest.approx(predicted["loss"], abs=1e-6)
    assert [r.fit_time > 0 for r in runs] == [True] + 39 * [False]
    assert all(r.gen_time >= 0 for r in runs) and runs[0].gen_time > 0


@pytest.mark.slow
def test_replicates_share_arms_and_the_model_holds_each_arm_once(calls):
    evaluate = noisy()
    client = started(evaluate, replicate=True)
    first = client.get_next_trials(120)
    assert node_names(client, first) == {"qHSRI"}
    assert {client._experiment.trials[i].generator_run._generator_key for i in first} == {"qHSRI"}
    names = Counter(client._experiment.trials[index].arm.name for index in first)
    assert len(names) == len(set(keys(first))) < 120

    complete(client, dict(list(first.items())[:60]), evaluate)
    client.get_next_trials(1)
    finished = [client._experiment.trials[index].arm.name for index in range(72)]
    assert sorted(calls.models[-1].counts.tolist()) == sorted(Counter(finished).values())
    pending = calls.portfolios[-1]["X_pending"]  # with its repeats
    assert sorted(pending.tolist()) == rows(list(first.values())[60:])


@pytest.mark.slow
def test_max_replicates_holds_across_portfolios_and_an_abandoned_arm_never_returns():
    evaluate = noisy()
    client = started(evaluate, replicate=True, max_replicates=2)
    trials = client.get_next_trials(60)
    ((favourite, count),) = Counter(keys(trials)).most_common(1)
    assert count == 2
    index = next(index for index, point in trials.items() if keys([point]) == [favourite])
    client.mark_trial_abandoned(index)
    del trials[index]
    client.complete_trial(index := max(trials), evaluate(trials.pop(index)))
    later = keys(client.get_next_trials(60))
    assert favourite not in later
    assert max(Counter(keys(trials) + later).values()) == 2


@pytest.mark.slow
def test_batch_trials_weigh_arms_by_their_runs(calls):
    client = started(noisy(), replicate=True, warp=False)
    experiment, strategy = client._experiment, client._generation_strategy
    ((generator_run,),) = strategy.gen(experiment, n=200)
    assert sum(generator_run.weights) == 200 and max(generator_run.weights) > 1
    predicted = client.predict([arm.parameters for arm in generator_run.arms])
    for arm, expected in zip(generator_run.arms, predicted, strict=True):
        means, _ = generator_run.model_predictions_by_arm[arm.signature]
        assert means["loss"] == pytest.approx(expected["loss"][0], abs=1e-6)

    trial = experiment.new_batch_trial(generator_run=generator_run)
    trial.mark_running(no_runner_required=True)
    strategy.clone_reset().gen(experiment, n=5)
    assert len(calls.portfolios[-1]["X_pending"]) == 200

    weights = {arm.name: weight for arm, weight in trial.arm_weights.items()}
    results = {a.name: (bowl(a.parameters), 0.05 / weights[a.name] ** 0.5) for a in trial.arms}
    trial.attach_batch_trial_data({name: {"loss": value} for name, value in results.items()})
    trial.mark_completed()
    ((following,),) = strategy.gen(experiment, n=50)
    assert sum(following.weights) == 50
    model = calls.models[-1]
    assert model.counts.sum() == 212
    busiest = model.designs[model.counts.argmax(), None]
    assert model.noise_variance(busiest).sqrt().item() == pytest.approx(0.05, rel=0.3)


@pytest.mark.slow
def test_batch_trial_without_replication_has_distinct_arms():
    client = started()
    first, second = client._generation_strategy.gen(client._experiment, n=25, num_trials=2)
    assert first[0].weights == second[0].weights == 25 * [1.0]
    assert not first[0].arm_signatures & second[0].arm_signatures


@pytest.mark.slow
def test_node_in_a_custom_strategy_takes_options_device_and_criteria(calls, device):
    options = QHSRIOptions(search="nsga2")
    limit = MaxGenerationParallelism(7, only_in_statuses=[TrialStatus.RUNNING])
    node = QHSRINode("mine", options=options, torch_device=device, pausing_criteria=[limit])
    client = make_client(strategy=GenerationStrategy(nodes=[CenterGenerationNode("mine"), node]))
    run(client, loss, 1)
    for x, y in [(-4.0, 120.0), (8.0, 280.0), (7.0, 130.0), (0.0, 250.0)]:
        client.complete_trial(client.attach_trial({"x": x, "y": y}), loss({"x": x, "y": y}))
    client._generation_strategy.current_generator_run_limit()  # moves on from Ax's node
    trials = client.get_next_trials(20)
    assert len(trials) == 7 and node_names(client, trials) == {"mine"}
    assert calls.portfolios[0]["options"] is options
    assert calls.portfolios[0]["bounds"].device.type == device.type


@pytest.mark.slow
def test_data_given_to_the_strategy_is_what_the_model_sees(calls):
    client = started()
    subset = Data(df=client._experiment.lookup_data().df.iloc[:7])
    client._generation_strategy.gen(client._experiment, data=subset)
    assert len(calls.models[0].train_targets) == 7


def test_without_results_the_node_asks_for_data():
    client = make_client(initialization_budget=0)
    with pytest.raises(DataRequiredError, match="needs a trial with results"):
        client.get_next_trials(3)
    client.complete_trial(client.attach_trial({"x": 1.0, "y": 150.0}), {"loss": 1.0})
    assert len(set(keys(client.get_next_trials(20)))) == 20


@pytest.mark.slow
def test_seeds():
    def trials(client_seed, seed):
        torch.manual_seed(torch.initial_seed() + 1)
        client = started(client=Client(random_seed=client_seed), seed=seed)
        return keys(client.get_next_trials(5))

    assert trials(None, 3) == trials(None, 3) != trials(None, 4)
    assert trials(3, None) == trials(3, None) != trials(4, None)


GRID = [RangeParameterConfig("i", (0, 5), "int"), RangeParameterConfig("j", (0, 5), "int")]


@pytest.mark.slow
def test_finite_space_gives_what_is_left_and_then_says_so():
    def f(point):
        return {"loss": (point["i"] - 2) ** 2 + point["j"]}

    client = started(f, parameters=GRID, parameter_constraints=["i + j <= 7"])
    with pytest.raises(SearchSpaceExhausted):
        client.get_next_trials(10, fixed_parameters={"i": 5})
    trials = client.get_next_trials(100)
    assert len(trials) == 18 and len(client._experiment.arms_by_name) == 30
    with pytest.raises(SearchSpaceExhausted):
        client.get_next_trials(1)
    client.mark_trial_failed(20)
    assert keys(client.get_next_trials(5)) == keys([trials[20]])


def test_few_noisy_arms_are_replicated_up_to_the_cap():
    space = [ChoiceParameterConfig("drug", list("abcd"), "str", is_ordered=False)]
    client = make_client(space, replicate=True, max_replicates=5)
    initial = client.get_next_trials(12)
    assert len(initial) == 4
    complete(client, initial, lambda point: {"loss": ("abcd".index(point["drug"]), 1.0)})
    assert list(Counter(keys(client.get_next_trials(50))).values()) == 4 * [5]


class Runner(IRunner):
    def run_trial(self, trial_index, parameterization):
        return {"value": bowl(parameterization)}

    def poll_trial(self, trial_index, trial_metadata):
        return TrialStatus.COMPLETED


class Loss(IMetric):
    def fetch(self, trial_index, trial_metadata):
        return 0, trial_metadata["value"]


@pytest.mark.slow
def test_run_trials(calls, monkeypatch):
    monkeypatch.setattr("ax.orchestration.orchestrator.sleep", lambda seconds: None)
    client = make_client(initialization_budget=10)
    client.configure_runner(Runner())
    client.configure_metrics([Loss("loss")])
    client.run_trials(30, parallelism=10, initial_seconds_between_polls=0)
    assert len(client._experiment.completed_trials) == 30
    assert node_names(client, range(10, 30)) == {"qHSRI"}
    assert len(calls.portfolios) <= 2
    assert bowl(client.get_best_parameterization()[0]) < 0.005


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"replicate": "no"}, "replicate='no'"),
        ({"initialization_budget": -1}, "initialization_budget=-1"),
        ({"initialization_budget": 2.5}, "initialization_budget=2.5"),
        ({"min_observed_initialization_trials": 0}, "min_observed_initialization_trials=0"),
        ({"initialization_budget": 4, "min_observed_initialization_trials": 5}, "never be reached"),
        ({"max_replicates": 3}, "max_replicates=3 needs replicate=True"),
        ({"replicate": True, "max_replicates": 0}, "max_replicates=0"),
        ({"options": {"search": "nsga2"}}, "options="),
        ({"torch_device": "abacus"}, "torch_device .* 'abacus'"),
        ({"seed": -1}, "seed=-1"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        qhsri_strategy(**arguments)


@pytest.mark.slow
@pytest.mark.parametrize("progression", [None, 1])
@pytest.mark.parametrize("replicate", [False, True])
def test_a_running_trial_with_early_data_is_still_pending(calls, replicate, progression):
    client = started(replicate=replicate, max_replicates=1 if replicate else None)
    trials = client.get_next_trials(6)
    for index in list(trials)[:4]:
        client.attach_data(index, loss(trials[index]), progression)
    more = client.get_next_trials(6)
    assert sorted(calls.portfolios[-1]["X_pending"].tolist()) == rows(trials.values())
    assert not set(keys(more)) & set(keys(trials))
