"""The scoreboard's methods in a box. Each chooses its own first designs, and gives an answer."""

from typing import Any

import numpy as np
import torch
from scipy.stats import qmc

import botorch_qhsri
from benchmarks.problems.scored.base import Problem
from botorch_qhsri._extras import require
from botorch_qhsri._study.compare.methods import fit_model
from botorch_qhsri._study.compare.metrics import pareto_mask


class Player:
    """Random search, and the base of the other methods. Its answer is its best run."""

    def __init__(self, problem: Problem, q: int, seed: int) -> None:
        self.problem, self.q, self.seed, self.rng = problem, q, seed, np.random.default_rng(seed)
        self.X = np.empty((0, problem.d))
        self.Y = np.empty((0, problem.objectives + problem.constraints))

    def ask(self) -> np.ndarray:
        return self.problem.from_unit(self.rng.random((self.q, self.problem.d)))

    def tell(self, X: np.ndarray, Y: np.ndarray) -> None:
        self.X, self.Y = np.vstack([self.X, X]), np.vstack([self.Y, Y])

    def answer(self) -> np.ndarray:
        return self._best(self.X, self.Y)

    def _best(self, X: np.ndarray, Y: np.ndarray) -> np.ndarray:
        p = self.problem.objectives
        rows = np.flatnonzero((Y[:, p:] <= 0).all(1) & np.isfinite(Y).all(1))
        return X[rows[pareto_mask(torch.tensor(-Y[rows, :p])).numpy()] if len(rows) else rows]

    def _space_filling(self) -> np.ndarray:
        points = qmc.Sobol(self.problem.d, rng=self.rng).random_base2(self.q.bit_length())
        return self.problem.from_unit(points[: self.q])


class Ours(Player):
    """`Optimizer`, told only what defines the problem, and any further `keywords`."""

    def __init__(self, problem: Problem, q: int, seed: int, **keywords: Any) -> None:
        super().__init__(problem, q, seed)
        p, (low, high) = problem.objectives, problem.bounds
        stated = {
            "noisy": problem.noisy,
            "outcome_constraints": {p + i: (None, 0) for i in range(problem.constraints)},
            "discrete_dims": {i: np.arange(low[i], high[i] + 1) for i in range(problem.integers)},
            "ref_point": problem.ref_point,
        }
        self.optimizer = botorch_qhsri.Optimizer(
            torch.tensor(problem.bounds), p, maximize=False, seed=seed, **stated | keywords
        )

    def ask(self) -> np.ndarray:
        return self.optimizer.ask(self.q).numpy()

    def tell(self, X: np.ndarray, Y: np.ndarray) -> None:
        self.optimizer.tell(X, Y)

    def answer(self) -> np.ndarray:
        try:
            return self.optimizer.best()[0].numpy()
        except botorch_qhsri._errors.NoResultError:  # nothing is feasible
            return self.X[:0]


class Generator(Player):
    """`optimize_qhsri` with `keywords` on BoTorch's default GP, as a BoTorch loop would call it."""

    def __init__(self, problem: Problem, q: int, seed: int, **keywords: Any) -> None:
        super().__init__(problem, q, seed)
        self.keywords = keywords

    def ask(self) -> np.ndarray:
        if len(self.X) == 0:
            return self._space_filling()
        (low, high), ref_point = self.problem.bounds, self.problem.ref_point
        torch.manual_seed(int(self.rng.integers(2**31)))
        U = torch.tensor((self.X - low) / (high - low))
        U, _ = botorch_qhsri.optimize_qhsri(
            fit_model(U, torch.tensor(-self.Y)),
            U.new_tensor([[0], [1]]).expand(2, len(low)),
            self.q,
            ref_point=None if ref_point is None else -ref_point,
            **self.keywords,
        )
        return self.problem.from_unit(U.numpy())


class Thompson(Player):
    """Each row of a batch is the best candidate in a joint draw of `fit_gp`'s posterior.

    A quarter of the candidates are uniform, and the rest perturb the best designs on scales from
    0.001 to 0.3 of the box. Feasibility comes first, and each draw weighs several objectives by a
    random Chebyshev function. Under noise designs may repeat, and the answer is the best mean.
    """

    model: Any = None

    def ask(self) -> np.ndarray:
        if len(self.X) == 0:
            return self._space_filling()
        designs, means = self._estimates()
        costs = self._costs(np.broadcast_to(means, (16, *means.shape)), means)
        leading = designs[costs.argsort(1)[:, :4].ravel()]
        X = np.unique(np.vstack([self._candidates(leading), leading]), axis=0)
        draws = np.stack([self._draws(X, output) for output in range(self.Y.shape[1])], -1)
        costs = self._costs(draws, means)
        if self.problem.noisy:
            return X[costs.argmin(1)]
        costs[:, (X[:, None] == leading).all(-1).any(1)] = np.inf
        rows = []
        for row in costs:
            row[rows] = np.inf
            rows.append(row.argmin())
        return X[rows]

    def answer(self) -> np.ndarray:
        return self._best(*self._estimates()) if self.problem.noisy else super().answer()

    def _estimates(self) -> tuple[np.ndarray, np.ndarray]:
        problem = self.problem
        Y = np.where(np.isfinite(self.Y), self.Y, np.nan)
        self.model = botorch_qhsri.fit_gp(
            self.X, Y, problem.bounds, problem.noisy, warm_start=self.model
        )
        designs = torch.tensor(np.unique(self.X, axis=0))
        with torch.no_grad():
            means = [self.model.posterior(part).mean for part in designs.split(256)]
        return designs.numpy(), torch.cat(means).numpy()

    def _candidates(self, leading: np.ndarray) -> np.ndarray:
        problem, rng, n = self.problem, self.rng, max(768, 3 * self.q // 2)
        (low, high), whole = problem.bounds, np.arange(problem.d) < problem.integers
        U = (leading[rng.integers(len(leading), size=n)] - low + whole / 2) / (high - low + whole)
        scale = np.where(whole, 0.3, 10 ** rng.uniform(-3, -0.5, (n, 1)))
        moves = rng.random(U.shape) < 20 / problem.d
        U += moves * scale * rng.standard_normal(U.shape)
        return problem.from_unit(np.vstack([U.clip(0, 1), rng.random((n // 3, problem.d))]))

    @torch.no_grad()
    def _draws(self, X: np.ndarray, output: int) -> np.ndarray:
        normal = self.model.posterior(torch.tensor(X), [output]).distribution
        covariance = normal.covariance_matrix
        for jitter in covariance.diagonal().max() * torch.logspace(-8, 0, 5):
            root, failed = torch.linalg.cholesky_ex(covariance + jitter * torch.eye(len(X)))
            if not failed:
                break
        return normal.mean.numpy() + self.rng.standard_normal((self.q, len(X))) @ root.numpy().T

    def _costs(self, draws: np.ndarray, means: np.ndarray) -> np.ndarray:
        """`s x n` costs of `s x n x m` outputs."""
        p, spread = self.problem.objectives, means.std(0) + 1e-300
        best = means[:, :p].min(0)
        unit = spread[:p] if p == 1 else np.maximum(self.problem.ref_point - best, 0.1 * spread[:p])
        weighted = self.rng.dirichlet(np.ones(p), (len(draws), 1)) * (draws[..., :p] - best) / unit
        costs = weighted.max(-1) + 0.05 * weighted.sum(-1)
        violation = (draws[..., p:] / spread[p:]).clip(0).sum(-1)
        return np.where(violation > 0, costs.max() + violation, costs)


class CMA(Player):
    """pycma with a population of q, from the centre, with steps of a fifth of the box.

    Feasible runs rank first. Under noise it is credited with the truly better of its best run and
    the mean of its distribution.
    """

    def __init__(self, problem: Problem, q: int, seed: int) -> None:
        super().__init__(problem, q, seed)
        options = {"popsize": q, "bounds": [0, 1], "verbose": -9, "seed": np.nan}
        options["randn"] = lambda *shape: self.rng.standard_normal(shape)
        cma = require("cma", extra="bench")
        self.strategy = cma.CMAEvolutionStrategy([0.5] * problem.d, 0.2, options)

    def ask(self) -> np.ndarray:
        self.asked = self.strategy.ask()
        return self.problem.from_unit(np.array(self.asked))

    def tell(self, X: np.ndarray, Y: np.ndarray) -> None:
        super().tell(X, Y)
        violation = (Y[:, 1:] / (self.Y[:, 1:].std(0) + 1e-300)).clip(0).sum(1)
        self.strategy.tell(self.asked, np.lexsort([Y[:, 0], violation]).argsort().tolist())

    def answer(self) -> np.ndarray:
        centre = self.problem.from_unit(self.strategy.result.xfavorite[None])
        best = super().answer()
        return min(centre, best, key=self.problem.gap) if self.problem.noisy else best


class Genetic(Player):
    """pymoo's NSGA-II or, on bits, its genetic algorithm, with q offspring a generation."""

    def __init__(self, problem: Problem, q: int, seed: int) -> None:
        from pymoo.algorithms.moo.nsga2 import NSGA2
        from pymoo.algorithms.soo.nonconvex.ga import GA
        from pymoo.core.problem import Problem as Task
        from pymoo.operators.crossover.ux import UniformCrossover
        from pymoo.operators.mutation.bitflip import BitflipMutation
        from pymoo.operators.sampling.rnd import BinaryRandomSampling

        super().__init__(problem, q, seed)
        self.algorithm = NSGA2(pop_size=q)
        if problem.integers:
            operators = BinaryRandomSampling(), UniformCrossover(), BitflipMutation()
            named = dict(zip(("sampling", "crossover", "mutation"), operators, strict=True))
            self.algorithm = GA(pop_size=q, **named)
        low, high = problem.bounds
        self.algorithm.setup(Task(problem.d, problem.objectives, xl=low, xu=high), seed=seed)

    def ask(self) -> np.ndarray:
        self.asked = self.algorithm.ask()
        return self.asked.get("X").astype(float)

    def tell(self, X: np.ndarray, Y: np.ndarray) -> None:
        super().tell(X, Y)
        self.algorithm.tell(infills=self.asked.set(F=Y))


def cheap_peer(problem: Problem, q: int, seed: int) -> Player:
    is_binary = problem.integers == problem.d
    return (Genetic if problem.objectives > 1 or is_binary else CMA)(problem, q, seed)
