"""Stochastic simulators. An answer's true value is the mean of many runs that no method saw."""

from collections.abc import Callable
from importlib import import_module

import numpy as np
import torch

from benchmarks.problems.lander import LunarLander
from benchmarks.problems.scored.base import Problem, box
from botorch_qhsri._extras import require

Simulator = Callable[[np.ndarray, np.random.Generator], np.ndarray]

# Infections and recoveries per case and day, the day on which contacts are cut, the share of
# contacts that is left after it, and the cases on the first day.
EPIDEMIC_BOUNDS = np.array([[0.2, 0.1, 10, 0.1, 30], [1.0, 0.35, 60, 0.9, 300]])
_POPULATION, _DAYS = 500_000, 105


def epidemic(X: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """New cases in each of 15 weeks (`n x 15`) of a chain-binomial SIR model."""
    state = np.round([_POPULATION - X[:, 4].round(), X[:, 4]]).astype(np.int64)
    susceptible = [state[0].copy()]
    for day in range(_DAYS):
        force = np.where(day >= X[:, 2], X[:, 3], 1.0) * X[:, 0] * state[1] / _POPULATION
        infected, recovered = rng.binomial(state, [-np.expm1(-force), X[:, 1]])
        state += [-infected, infected - recovered]
        susceptible.append(state[0].copy())
    return -np.diff(susceptible[::7], axis=0).T.astype(float)


def epidemic_truth(instance: int) -> tuple[np.ndarray, np.ndarray]:
    """Parameters within 15% of a moderate epidemic's, and the cases (`15`) that they gave once."""
    rng = np.random.default_rng(instance)
    truth = np.array([0.36, 0.2, 30, 0.45, 120]) * rng.uniform(0.85, 1.15, 5)
    return truth, epidemic(truth[None], rng)[0]


def outbreak(instance: int) -> Problem:
    """The squared error in an epidemic's cases. The last target is 1.5 times the truth's."""
    truth, cases = epidemic_truth(instance)

    def run(X: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return np.square(epidemic(X, rng) - cases).mean(1, keepdims=True)

    def gap(answer: np.ndarray) -> float:
        return (_mean(run, answer[0], 1000) / _mean(run, truth, 1000) - 1) / 500

    return Problem(EPIDEMIC_BOUNDS, run, gap, 3, noisy=True)


def rare_losses(d: int, instance: int) -> Problem:
    """A bowl. Towards its bottom a large loss gets likelier, so the mean is best elsewhere."""
    rng = np.random.default_rng(instance)
    bottom, direction = rng.uniform(0.4, 0.6, d), rng.standard_normal(d)
    direction /= np.linalg.norm(direction)

    def parts(X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        along = (X - bottom) @ direction
        return 4 * np.square(X - bottom).sum(1), 0.15 / (1 + np.exp(20 * (along - 0.1)))

    def mean(X: np.ndarray) -> np.ndarray:
        bowl, chance = parts(X)
        return bowl + 5 * chance

    def run(X: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        bowl, chance = parts(X)
        usual = bowl + 0.05 * rng.standard_normal(len(X))
        return (usual + 5 * (rng.random(len(X)) < chance))[:, None]

    best = mean(bottom + np.linspace(0, 0.4, 4001)[:, None] * direction).min()
    return Problem(box(d, 0, 1), run, lambda X: float(mean(X)[0] - best), 3, noisy=True)


# SimOpt's class, a box that holds the optimum, the best known mean, and the median over the box.
_SIMOPT = {
    "san": ("san.SANLongestPath", (0.1, 5.0), 18.1, 27.7),
    "gamma-fit": ("paramesti.ParamEstiMaxLogLik", (0.1, 10.0), 4.705, 14.5),
    "inventory": ("sscont.SSContMinCost", (1.0, 1500.0), 520.0, 775.0),
    "newsvendor": ("dynamnews.DynamNewsMaxProfit", (0.0, 12.0), -165.0, 26.0),
}


def simopt(name: str, instance: int) -> Problem:
    """A problem of SimOpt's, with its default factors. Instances differ only in their runs."""
    path, ends, best, typical = _SIMOPT[name]
    solution_of = require("simopt.base", extra="bench").Solution
    stream = import_module("mrg32k3a.mrg32k3a").MRG32k3a
    module, kind = path.split(".")
    problem = getattr(import_module(f"simopt.models.{module}"), kind)()

    def run(X: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        seeds = rng.integers(1, 2**31, (problem.model.n_rngs, 6)).tolist()
        streams, losses = [stream(tuple(seed)) for seed in seeds], []
        for x in X.tolist():
            solution = solution_of(tuple(x), problem)
            solution.attach_rngs(streams, copy=False)
            problem.simulate(solution, 1)
            losses.append(-problem.minmax[0] * solution.objectives[0])
        return np.array(losses)

    def gap(answer: np.ndarray) -> float:
        return (_mean(run, answer[0], 1000) - best) / (typical - best)

    return Problem(box(problem.dim, *ends), run, gap, 3, noisy=True)


def lander(instance: int) -> Problem:
    """One episode a run. The gap runs from a reward of -130, a random controller's, to 300."""
    world = LunarLander(episodes=1, test_episodes=100)

    def run(X: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        with torch.random.fork_rng():
            torch.manual_seed(int(rng.integers(2**31)))
            return -world(torch.tensor(X)).numpy()[:, None]

    def gap(answer: np.ndarray) -> float:
        return (300 - world(torch.tensor(answer[:1]), noise=False).item()) / 430

    return Problem(world.bounds.numpy(), run, gap, 2, noisy=True)


def _mean(run: Simulator, x: np.ndarray, runs: int) -> float:
    """Every design is judged on the same random numbers."""
    return float(run(np.tile(x, (runs, 1)), np.random.default_rng(2**40)).mean())
