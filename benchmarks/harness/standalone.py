"""Methods that keep their own state and model through a run: `Optimizer`, CMA-ES and TPE."""

import numpy as np
import torch
from torch import Tensor

import botorch_qhsri
from benchmarks.problems import Task
from botorch_qhsri._extras import require
from botorch_qhsri._study.compare.methods import Standalone
from botorch_qhsri._study.compare.task import Search


def product(**keywords: object) -> Standalone:
    """`Optimizer` as a method. For a variant, give it any of its keywords, such as `options`."""
    return Standalone(OptimizerSearch, keywords)


class OptimizerSearch(Search):
    """`Optimizer`, given only what defines the problem."""

    def __init__(self, task: Task, q: int, seed: int, like: Tensor, **keywords: object) -> None:
        super().__init__(task, q, seed, like)
        self.optimizer = botorch_qhsri.Optimizer(
            like.new_tensor([[0.0] * task.dim, [1.0] * task.dim]),
            num_objectives=task.problem.num_objectives,
            noisy=task.noisy,
            seed=seed,
            choices=None if task.pool is None else task.pool.to(like),
            ref_point=None if task.ref_point is None else task.ref_point.to(like),
            **keywords,
        )

    def tell(self, X: Tensor, Y: Tensor) -> None:
        self.optimizer.tell(X, Y)

    def ask(self) -> Tensor:
        return self.optimizer.ask(self.q)

    def best(self) -> tuple[Tensor, Tensor]:
        return self.optimizer.best()


class CMASearch(Search):
    """pycma with a population of q and a first step of 0.1.

    It starts at CMA-ES's own rank-weighted mean of the better half of the initial design. Of three
    starts and two steps, this did best on BBOB's instance 101.
    """

    strategy = None

    def tell(self, X: Tensor, Y: Tensor) -> None:
        if self.strategy is not None:
            self.strategy.tell(self.asked, (-Y[:, 0]).tolist())
            return
        random = np.random.default_rng(self.seed)
        options = {"popsize": self.q, "bounds": [0, 1], "verbose": -9}
        # With no seed of its own, pycma leaves NumPy's global generator alone.
        options |= {"seed": np.nan, "randn": lambda *shape: random.standard_normal(shape)}
        ranks = torch.arange(1, (len(X) + 1) // 2 + 1).to(X)
        weights = ((len(ranks) + 0.5) / ranks).log()
        better = X[Y[:, 0].topk(len(ranks)).indices]
        start = (weights @ better / weights.sum()).tolist()
        self.strategy = require("cma", extra="bench").CMAEvolutionStrategy(start, 0.1, options)

    def ask(self) -> Tensor:
        self.asked = self.strategy.ask()
        return torch.as_tensor(np.array(self.asked))


class TPESearch(Search):
    """Optuna's multivariate TPE, with a constant liar for the trials of a batch."""

    def __init__(self, task: Task, q: int, seed: int, like: Tensor) -> None:
        super().__init__(task, q, seed, like)
        self.optuna = optuna = require("optuna", extra="bench")
        optuna.logging.set_verbosity(optuna.logging.WARNING)
        sampler = optuna.samplers.TPESampler(multivariate=True, constant_liar=True, seed=seed)
        self.study = optuna.create_study(sampler=sampler, direction="maximize")
        unit = optuna.distributions.FloatDistribution(0, 1)
        self.space = {f"x{i}": unit for i in range(task.dim)}
        self.asked: list = []

    def tell(self, X: Tensor, Y: Tensor) -> None:
        if self.asked:
            for trial, y in zip(self.asked, Y[:, 0].tolist(), strict=True):
                self.study.tell(trial, y)
            return
        for x, y in zip(X.tolist(), Y[:, 0].tolist(), strict=True):
            values = dict(zip(self.space, x, strict=True))
            trial = self.optuna.trial.create_trial(params=values, distributions=self.space, value=y)
            self.study.add_trial(trial)

    def ask(self) -> Tensor:
        self.asked = [self.study.ask(self.space) for _ in range(self.q)]
        return self.like.new_tensor([[t.params[name] for name in self.space] for t in self.asked])
