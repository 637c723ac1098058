"""Whole loops with the real `Client`, each against Ax's Sobol on the same budget."""

import collections
import math
import statistics

import moocore
import numpy as np
import pytest
from ax.api.client import Client
from ax.api.configs import ChoiceParameterConfig, RangeParameterConfig

from tests.ax.helpers import PLANE, bowl, keys, make_client, run, unit
from tests.support import SEED

pytestmark = pytest.mark.closed_loop

CUBE = [RangeParameterConfig(f"x{i}", (-2.0, 6.0), "float") for i in range(4)]


def sobol_points(parameters, n, parameter_constraints=None):
    client = Client()
    client.configure_experiment(parameters, parameter_constraints)
    client.configure_optimization("-loss")
    client.configure_generation_strategy(
        method="random_search", initialization_random_seed=SEED, initialize_with_center=False
    )
    ((generator_run,),) = client._generation_strategy.gen(client._experiment, n=n)
    return [arm.parameters for arm in generator_run.arms]


def evaluated(client):
    return [trial.arm.parameters for trial in client._experiment.trials.values()]


def distance(point, centre):
    return sum((point[f"x{i}"] - c) ** 2 for i, c in enumerate(centre))


def test_one_objective():
    def f(point):
        return distance(point, (1, 4, -1, 2)) + math.sin(point["x0"] - 1) ** 2

    client = make_client(CUBE, initialization_budget=20, seed=SEED)
    run(client, lambda point: {"loss": f(point)}, 20, 15, 15, 15)
    best, _, index, _ = client.get_best_parameterization()
    assert best == evaluated(client)[index]
    assert f(best) < min(map(f, sobol_points(CUBE, 65))) / 4


def test_two_objectives():
    def f(point):
        return distance(point, (0, 0, 1, 3)), distance(point, (3, 2, 1, 3))

    def gap(points):
        # On the front the two distances sum to sqrt(13), which gives the exact volume.
        volume = moocore.hypervolume([f(point) for point in points], ref=[13, 13])
        return 13**2 * 5 / 6 - volume

    client = make_client(
        CUBE, "-a, b", ["a <= 13", "b >= -13"], initialization_budget=20, seed=SEED
    )
    run(client, lambda point: {"a": f(point)[0], "b": -f(point)[1]}, 20, 15, 15, 15)
    front = [point for point, *_ in client.get_pareto_frontier()]
    assert len(front) >= 5
    assert 0 < gap(front) < gap(sobol_points(CUBE, 65)) / 2


def test_outcome_and_parameter_constraints():
    def f(point):
        return {"loss": distance(point, (4, 4, 4, 0)), "cost": point["x2"] + point["x3"] ** 2 / 10}

    def gap(points):  # the optimum is at (2, 2, 2, 0)
        return min(f(point)["loss"] for point in points if f(point)["cost"] <= 2) - 12

    rules = ["x0 + x1 <= 4"]
    client = make_client(CUBE, "-loss", ["cost <= 2"], rules, initialization_budget=20, seed=SEED)
    run(client, f, 20, 15, 15, 15)
    assert all(point["x0"] + point["x1"] <= 4 + 1e-8 for point in evaluated(client))
    assert gap(evaluated(client)) < gap(sobol_points(CUBE, 65, rules)) / 3


def test_mixed_space():
    space = [
        RangeParameterConfig("rate", (1e-5, 1e-1), "float", scaling="log"),
        RangeParameterConfig("depth", (1, 20), "int"),
        RangeParameterConfig("drop", (0.0, 1.0), "float"),
        ChoiceParameterConfig("size", ["s", "m", "l"], "str", is_ordered=True),
        ChoiceParameterConfig("kind", ["red", "green", "blue"], "str", is_ordered=False),
    ]

    def f(point):
        return (
            (math.log10(point["rate"]) + 3.5) ** 2
            + ((point["depth"] - 13) / 5) ** 2
            + 8 * (point["drop"] - 0.3) ** 2
            + {"s": 1.0, "m": 0.0, "l": 0.5}[point["size"]]
            + {"red": 1.0, "green": 2.0, "blue": 0.0}[point["kind"]]
        )

    client = make_client(space, initialization_budget=25, seed=SEED)
    run(client, lambda point: {"loss": f(point)}, 25, 15, 15, 15)
    points = evaluated(client)
    assert len(set(keys(points))) == 70
    assert all(type(point["depth"]) is int for point in points)
    assert min(map(f, points)) < min(map(f, sobol_points(space, 70))) / 3


def test_noisy_replication():
    random = np.random.default_rng(SEED)

    def f(point):
        return {"loss": bowl(point) + (0.02 + 0.05 * unit(point)[0]) * random.normal()}

    client = make_client(replicate=True, initialization_budget=20, seed=SEED)
    run(client, f, 20, 30, 30, 30)
    trials = client._experiment.trials
    runs = collections.Counter(trials[index].arm.name for index in range(20, 110))
    assert max(runs.values()) >= 3 and len(runs) < 85  # trials share arms: else there are 90
    sobol = sobol_points(PLANE, 110)
    ours, theirs = ([bowl(point) for point in points] for points in (evaluated(client), sobol))
    assert np.quantile(ours, 0.2) < np.quantile(theirs, 0.2) / 2
    # Sobol's user takes the best observation, which noise decides: average over that noise.
    picked = statistics.mean(bowl(min(sobol, key=lambda p: f(p)["loss"])) for _ in range(50))
    points = evaluated(client)
    means = [prediction["loss"][0] for prediction in client.predict(points)]
    assert bowl(points[np.argmin(means)]) < picked
