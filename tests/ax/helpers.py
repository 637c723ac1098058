"""Clients and loops for the Ax tests."""

from ax.api.client import Client
from ax.api.configs import RangeParameterConfig

from botorch_qhsri.ax import qhsri_strategy

PLANE = (
    RangeParameterConfig("x", (-5.0, 10.0), "float"),
    RangeParameterConfig("y", (100.0, 300.0), "float"),
)


def unit(point):
    return (point["x"] + 5) / 15, (point["y"] - 100) / 200


def bowl(point, centre=(0.7, 0.2)):
    u, v = unit(point)
    return (u - centre[0]) ** 2 + (v - centre[1]) ** 2


def loss(point):
    return {"loss": bowl(point)}


def make_client(
    parameters=PLANE,
    objective="-loss",
    outcome_constraints=None,
    parameter_constraints=None,
    strategy=None,
    client=None,
    **settings,
):
    client = client or Client(random_seed=0)
    client.configure_experiment(parameters, parameter_constraints, name="test")
    client.configure_optimization(objective, outcome_constraints)
    settings.setdefault("initialization_budget", 12)
    client.set_generation_strategy(strategy or qhsri_strategy(**settings))
    return client


def complete(client, trials, evaluate=loss):
    for index, point in trials.items():
        client.complete_trial(index, evaluate(point))


def run(client, evaluate, *sizes):
    """Ask and complete one batch of each size, and return the last batch's points."""
    for size in sizes:
        trials = client.get_next_trials(size)
        assert len(trials) == size
        complete(client, trials, evaluate)
    return list(trials.values())


def started(evaluate=loss, **settings):
    """A client whose Sobol step is complete."""
    client = make_client(**settings)
    run(client, evaluate, settings.get("initialization_budget", 12))
    return client


def keys(points):
    points = points.values() if isinstance(points, dict) else points
    return [tuple(sorted(point.items())) for point in points]


def node_names(client, indices):
    trials = client._experiment.trials
    return {trials[index].generator_run._generation_node_name for index in indices}
