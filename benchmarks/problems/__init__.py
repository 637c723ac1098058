"""Every benchmark problem, by name."""

from collections.abc import Callable
from functools import cache, partial

import torch
from botorch import test_functions as stock

from benchmarks.problems import bbob, cnn, synthetic
from benchmarks.problems.barrel import CrossedBarrel
from benchmarks.problems.citycovid import CityCovid
from benchmarks.problems.lander import HAND_MADE, LunarLander
from benchmarks.problems.synthetic import P1, P2, Repeated, RepeatedPair
from benchmarks.problems.task import Data, Task


def _lander(episodes: int, test_episodes: int) -> Task:
    problem = LunarLander(episodes, test_episodes)
    hand_made = torch.tensor(HAND_MADE, dtype=torch.float64) / problem.bounds[1]
    return Task(problem, noisy=True, costly=True, baseline=hand_made)


def _cnn(size: cnn.Size, data: Data) -> Task:
    return Task(cnn.MnistCNN(size, data.mnist, data.device), noisy=True, costly=True)


def _citycovid(data: Data) -> Task:
    problem = CityCovid(data.citycovid)
    return Task(problem, pool=problem.designs)


def _barrel(data: Data) -> Task:
    problem = CrossedBarrel(data.barrel)
    return Task(problem, pool=problem.designs, top=0.05)


def _bbob(function: int, dim: int, _: Data) -> Task:
    instances = partial(bbob.BBOB, function, dim)
    return Task(instances(1), instances=instances)


PROBLEMS: dict[str, Callable[[Data], Task]] = {
    "hartmann6": lambda _: Task(stock.Hartmann(6)),
    "branin12": lambda _: Task(Repeated(stock.Branin(), 12)),
    "hartmann12": lambda _: Task(Repeated(stock.Hartmann(6), 12)),
    # The usual bounds put Ackley's optimum at the centre, where a GP's prior leads any method.
    "ackley5": lambda _: Task(stock.Ackley(5, bounds=[(-20.0, 45.536)] * 5)),
    "michalewicz5": lambda _: Task(stock.Michalewicz(5)),
    "levy8": lambda _: Task(stock.Levy(8)),
    "rosenbrock6": lambda _: Task(stock.Rosenbrock(6)),
    "styblinskitang6": lambda _: Task(stock.StyblinskiTang(6)),
    "dtlz2": lambda _: Task(stock.DTLZ2(6)),
    "dtlz2-3obj": lambda _: Task(stock.DTLZ2(6, num_objectives=3)),
    "branincurrin": lambda _: Task(stock.BraninCurrin()),
    "zdt1": lambda _: Task(stock.ZDT1(6)),
    "zdt2": lambda _: Task(stock.ZDT2(6)),
    "zdt3": lambda _: Task(stock.ZDT3(6)),
    "vehiclesafety": lambda _: Task(stock.VehicleSafety()),
    "gmm": lambda _: Task(synthetic.GaussianMixture()),
    "p1-6d": lambda _: Task(RepeatedPair(P1(), 6)),
    "p2-6d": lambda _: Task(RepeatedPair(P2(), 6)),
    "noisy-branin": lambda _: Task(synthetic.NoisyBranin(), noisy=True),
    "noisy-hartmann6": lambda _: Task(synthetic.NoisyHartmann6(), noisy=True),
    "noisy-p1": lambda _: Task(synthetic.NoisyP1(), noisy=True),
    "noisy-p2": lambda _: Task(synthetic.NoisyP2(), noisy=True),
    "noisy-branincurrin": lambda _: Task(stock.BraninCurrin(noise_std=[15.0, 0.63]), noisy=True),
    "noisy-hartmann6-0.3": lambda _: Task(stock.Hartmann(6, noise_std=0.3), noisy=True),
    "lander": lambda _: _lander(episodes=100, test_episodes=1000),
    "lander-small": lambda _: _lander(episodes=2, test_episodes=200),
    "cnn": lambda data: _cnn(cnn.PAPER, data),
    "cnn-small": lambda data: _cnn(cnn.SMALL, data),
    "citycovid": _citycovid,
    "barrel": _barrel,
    **{
        name: partial(_bbob, function, dim)
        for dim in (10, 40)
        for function, name in zip(bbob.FUNCTIONS, bbob.names(dim), strict=True)
    },
}


@cache
def make_task(name: str, data: Data = Data()) -> Task:  # noqa: B008 (Data is frozen)
    """The problem called `name`."""
    if name not in PROBLEMS:
        raise ValueError(f"problem must be one of {', '.join(PROBLEMS)}; got {name!r}.")
    return PROBLEMS[name](data)
