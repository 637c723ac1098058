"""What a method is told of a problem, and how its answer is judged."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import moocore
import numpy as np
from scipy.stats import qmc

Function = Callable[[np.ndarray], np.ndarray]
TARGETS_PER_DECADE = 10


@dataclass(frozen=True)
class Problem:
    """`p` objectives, followed by `c` outputs that must be at most 0.

    Attributes:
        bounds: `2 x d`.
        run: one run of each of `n x d` designs, as `n x (p + c)` outputs.
        gap: how far the true outcomes of an answer (`k x d`) are from the best. A random design
            has a gap of about 1.
        decades: the targets are gaps from 1 down to `10 ** -decades`.
        integers: the number of leading variables that take whole values.
        ref_point: `p` worst values of interest, if `p` is above 1.
    """

    bounds: np.ndarray
    run: Callable[[np.ndarray, np.random.Generator], np.ndarray]
    gap: Callable[[np.ndarray], float]
    decades: float
    objectives: int = 1
    constraints: int = 0
    noisy: bool = False
    integers: int = 0
    ref_point: np.ndarray | None = None

    @property
    def d(self) -> int:
        return self.bounds.shape[1]

    def from_unit(self, U: np.ndarray) -> np.ndarray:
        """Designs, with equally likely integers where `U` (`n x d`) is uniform."""
        (low, high), whole = self.bounds, np.arange(self.d) < self.integers
        X = low + U * (high - low + whole)
        return np.where(whole, np.floor(X), X).clip(low, high)

    def sobol(self, n: int) -> np.ndarray:
        return self.from_unit(qmc.Sobol(self.d, rng=0).random(n))

    def judge(self, answer: np.ndarray) -> dict[str, float]:
        """The share of the targets that `answer` reaches, and its gap within their range."""
        gap = float(np.clip(self.gap(answer) if len(answer) else 1, 10.0**-self.decades, 1))
        count = round(TARGETS_PER_DECADE * self.decades)
        targets = np.logspace(0, -self.decades, count + 1)[1:]
        return {"score": float((gap <= targets * (1 + 1e-9)).mean()), "gap": gap}


@dataclass(frozen=True)
class Pool:
    """Measured rows. `columns` hold numbers or labels, and each of the best 5% is a target."""

    columns: dict[str, list[Any]]
    loss: np.ndarray
    noisy: bool = False

    def judge(self, picked: np.ndarray) -> dict[str, float]:
        count = int(np.ceil(0.05 * len(self.loss)))
        found = (self.loss[np.unique(picked)] <= np.sort(self.loss)[count - 1]).sum()
        return {"score": min(float(found) / count, 1.0)}


@dataclass(frozen=True)
class Folders:
    """Where the data sets are. They do not ship with the project."""

    pools: Path | None = None
    citycovid: Path | None = None
    nist: Path | None = None


def by_rows(function: Callable[[np.ndarray], Any]) -> Function:
    return lambda X: np.array([function(x) for x in X], dtype=float).reshape(len(X), -1)


def box(d: int, low: float, high: float) -> np.ndarray:
    return np.array([[low] * d, [high] * d], dtype=float)


def with_optimum(
    f: Function, bounds: np.ndarray, optimum: float, decades: float, **fields: int
) -> Problem:
    """One exact objective. A gap is relative to the median one, and infeasibility reaches none."""
    problem = Problem(bounds, lambda X, _: f(X), lambda _: 1.0, decades, **fields)
    typical = np.median(np.abs(f(problem.sobol(256))[:, 0] - optimum))

    def gap(answer: np.ndarray) -> float:
        value, *limits = f(answer[:1])[0]
        return (value - optimum) / typical if max(limits, default=0) <= 0 else 1.0

    return replace(problem, gap=gap)


def with_front(f: Function, bounds: np.ndarray, ref_point: np.ndarray, volume: float) -> Problem:
    """Several exact objectives. The gap is the share of the best `volume` that is missing."""

    def gap(answer: np.ndarray) -> float:
        return 1 - moocore.hypervolume(f(answer), ref=ref_point) / volume

    return Problem(bounds, lambda X, _: f(X), gap, 4, len(ref_point), ref_point=ref_point)


def with_noise(problem: Problem, deviation: Callable[[np.ndarray], Any], decades: float) -> Problem:
    """`problem` with normal noise, whose `deviation` is a function of the true outputs."""

    def run(X: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        Y = problem.run(X, rng)
        return Y + deviation(Y) * rng.standard_normal(Y.shape)

    return replace(problem, run=run, noisy=True, decades=decades)
