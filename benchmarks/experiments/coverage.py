"""Do the intervals of `Optimizer.leaders` hold the truth? `python -m benchmarks coverage`.

Each campaign ends with the design that looks best, which is the hard case for an interval.
"""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import torch
from botorch import test_functions as stock
from botorch.test_functions.base import BaseTestProblem

from benchmarks.harness.results import write_record
from benchmarks.problems import Task
from benchmarks.problems.scored import simulators
from benchmarks.problems.scored.base import Problem
from benchmarks.problems.synthetic import NoisyBranin
from benchmarks.report.noise_tables import COVERAGE, make_tables
from botorch_qhsri import Optimizer

LEVELS = (0.5, 0.9, 0.99)
Q, BATCHES = 30, 4
PROBLEMS: dict[str, Callable[[], BaseTestProblem]] = {
    "Branin, noise 5": partial(stock.Branin, noise_std=5.0),
    "Branin, noise as large as its value": NoisyBranin,
    "Hartmann3, noise 0.1": partial(stock.Hartmann, 3, noise_std=0.1),
    "Hartmann3, noise 1": partial(stock.Hartmann, 3, noise_std=1.0),
    "Hartmann6, noise 0.3": partial(stock.Hartmann, 6, noise_std=0.3),
    "Levy4, noise 3": partial(stock.Levy, 4, noise_std=3.0),
    "Styblinski-Tang3, noise 10": partial(stock.StyblinskiTang, 3, noise_std=10.0),
    "Cosine8, noise 0.3": partial(stock.Cosine8, noise_std=0.3),
}


SKEWED = {
    "an epidemic's squared error": simulators.outbreak,
    "rare large losses": partial(simulators.rare_losses, 2),
}


class Simulated:
    """A simulator as a `Task`. Its true value is the mean of 20,000 runs."""

    def __init__(self, problem: Problem, seed: int) -> None:
        self.problem, self.dim, self.rng = problem, problem.d, np.random.default_rng(seed)

    def evaluate(self, X: torch.Tensor, noise: bool = True) -> torch.Tensor:
        designs = self.problem.from_unit(X.numpy()).repeat(1 if noise else 20_000, 0)
        return -torch.tensor(self.problem.run(designs, self.rng)).view(len(X), -1).mean(1)


def campaign(task: Task | Simulated, seed: int) -> dict:
    """The best design's estimate and true value, and its interval at each of the `LEVELS`."""
    opt = Optimizer([[0.0] * task.dim, [1.0] * task.dim], noisy=True, seed=seed)
    with torch.random.fork_rng():
        torch.manual_seed(seed)
        for _ in range(BATCHES):
            X = opt.ask(Q)
            opt.tell(X, task.evaluate(X))
    leaders = [opt.leaders(level=level) for level in LEVELS]
    return {
        "seed": seed,
        "estimate": leaders[0].Y.item(),
        "truth": task.evaluate(leaders[0].X, noise=False).item(),
        "intervals": [[each.lower.item(), each.upper.item()] for each in leaders],
    }


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m benchmarks coverage", description=__doc__)
    parser.add_argument("--seeds", type=int, default=12, help="campaigns on each problem")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=Path("benchmarks/results"))
    args = parser.parse_args(argv)
    if args.seeds < 1:
        parser.error(f"--seeds must be at least 1, got {args.seeds}")
    seeds = range(args.first_seed, args.first_seed + args.seeds)
    runs = {
        name: [campaign(Task(make(), noisy=True), seed) for seed in seeds]
        for name, make in PROBLEMS.items()
    }
    for name, simulator in SKEWED.items():
        runs[name] = [campaign(Simulated(simulator(seed), seed), seed) for seed in seeds]
    write_record(args.out / COVERAGE, {"levels": LEVELS, "runs": runs})
    print(make_tables(args.out)["noise-coverage"])
