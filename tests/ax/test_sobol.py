import pytest
import torch
from ax.api.configs import RangeParameterConfig
from ax.exceptions.core import DataRequiredError
from torch.quasirandom import SobolEngine

from botorch_qhsri import QHSRIWarning
from tests.ax.helpers import complete, keys, loss, make_client, node_names, unit


@pytest.mark.slow
def test_blocks_follow_the_sobol_sequence_across_requests():
    client = make_client(initialization_budget=None, seed=5)
    points = [unit(p) for size in (11, 1, 70) for p in client.get_next_trials(size).values()]
    expected = SobolEngine(2, scramble=True, seed=5).draw(82, dtype=torch.float64)
    torch.testing.assert_close(torch.tensor(points, dtype=torch.float64), expected)


def test_budget_cuts_the_request_and_counts_attached_trials():
    client = make_client(initialization_budget=8, min_observed_initialization_trials=3)
    client.complete_trial(client.attach_trial({"x": 1.0, "y": 150.0}), {"loss": 0.1})
    trials = client.get_next_trials(50)
    assert len(trials) == 7
    client.mark_trial_failed(7)
    assert node_names(client, client.get_next_trials(50)) == {"Sobol"}
    client.complete_trial(1, loss(trials[1]))
    with pytest.raises(DataRequiredError):
        client.get_next_trials(50)
    client.complete_trial(2, loss(trials[2]))
    later = client.get_next_trials(50)
    assert len(later) == 50 and node_names(client, later) == {"qHSRI"}


@pytest.mark.slow
def test_without_a_budget_sobol_fills_requests_until_results_arrive():
    client = make_client(initialization_budget=None)
    trials = client.get_next_trials(30) | client.get_next_trials(10)
    assert len(trials) == 40 and node_names(client, trials) == {"Sobol"}
    complete(client, {index: trials[index] for index in range(9)})
    assert node_names(client, client.get_next_trials(1)) == {"Sobol"}
    complete(client, {9: trials[9]})
    assert node_names(client, client.get_next_trials(10)) == {"qHSRI"}


def test_without_a_budget_the_first_batch_is_the_initial_design():
    client = make_client(initialization_budget=None)
    complete(client, client.get_next_trials(5))
    assert node_names(client, client.get_next_trials(2)) == {"qHSRI"}


@pytest.mark.slow
@pytest.mark.parametrize("budget", [None, 6])
def test_sobol_goes_on_while_all_results_are_equal(budget):
    client = make_client(initialization_budget=budget)
    for index in client.get_next_trials(6):
        client.complete_trial(index, {"loss": 0.0})
    with pytest.warns(QHSRIWarning, match="All results so far are equal"):
        trials = client.get_next_trials(2)
    assert len(trials) == 2 and node_names(client, trials) == {"Sobol"}
    complete(client, trials)
    assert node_names(client, client.get_next_trials(2)) == {"qHSRI"}


def test_blocks_do_not_overrun_a_finite_space():
    space = [RangeParameterConfig("i", (0, 10), "int"), RangeParameterConfig("j", (0, 1), "int")]
    client = make_client(space, initialization_budget=None)
    assert len(set(keys(client.get_next_trials(11, fixed_parameters={"j": 0})))) == 11
    assert len(client.get_next_trials(50)) == 11
    assert len(client._experiment.arms_by_name) == 22
