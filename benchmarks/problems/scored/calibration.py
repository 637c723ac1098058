"""Simulators whose outputs are fitted to observations."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy import cos, exp, pi, sin

from benchmarks.problems.scored.base import Folders, Pool, Problem
from benchmarks.problems.scored.pools import citycovid, citycovid_series
from benchmarks.problems.scored.simulators import (
    EPIDEMIC_BOUNDS,
    Simulator,
    epidemic,
    epidemic_truth,
)


@dataclass(frozen=True, kw_only=True)
class Calibration(Problem):
    """`run` gives the `m` outputs that should match `observed`, which `truth` (`d`) explains."""

    observed: np.ndarray
    truth: np.ndarray

    def misfit(self, Y: np.ndarray) -> np.ndarray:
        return np.square(Y - self.observed).mean(1)

    def judge(self, answer: np.ndarray) -> dict[str, float]:
        """As for any problem, but the gap is not held to the range of the targets."""
        return super().judge(answer) | {"gap": max(self.gap(answer), 1e-16)}


@dataclass(frozen=True, kw_only=True)
class CurvePool(Pool):
    """A pool whose rows have `outputs` (`N x m`). Its loss is their mean squared error."""

    outputs: np.ndarray
    observed: np.ndarray


def predator_prey(X: np.ndarray) -> np.ndarray:
    """Two populations at 20 times, from four rates and their two starting sizes."""

    def slope(y: np.ndarray) -> np.ndarray:
        return y * np.array([X[:, 0] - X[:, 1] * y[1], X[:, 3] * y[0] - X[:, 2]])

    return np.hstack([y.T for y in _trajectory(slope, X[:, 4:].T, 0.1, 5, 20)])


def heat(X: np.ndarray) -> np.ndarray:
    """A rod of `d` conductivities, heated at each of three places: 16 steady temperatures each."""
    cells, d = 17 * X.shape[1], X.shape[1]
    resistance = np.repeat(1 / X, 17, axis=1).cumsum(1) / cells
    total, at = resistance[:, -1:], resistance[:, d - 1 : -1 : d]
    sources = resistance[:, [cells // 5, cells // 2, 4 * cells // 5]].T[..., None]
    return np.hstack(list(np.minimum(at, sources) * (total - np.maximum(at, sources)) / total))


def reactions(X: np.ndarray) -> np.ndarray:
    """A chain of `d` saturating reactions: each substance at 6 times."""

    def slope(y: np.ndarray) -> np.ndarray:
        flow = X.T * y / (0.5 + y)
        return np.vstack([-flow[:1], flow[:-1] - flow[1:]])

    start = np.linspace(2, 0.2, X.shape[1])[:, None] * np.ones(len(X))
    return np.hstack([y.T for y in _trajectory(slope, start, 0.1, 5, 6)])


def oscillator(X: np.ndarray) -> np.ndarray:
    """A driven Duffing spring at 30 times: stiffness, hardening, damping, force and frequency."""

    def slope(y: np.ndarray) -> np.ndarray:
        pull = X[:, 3] * cos(X[:, 4] * y[2]) - X[:, 0] * y[0] - X[:, 1] * y[0] ** 3
        return np.array([y[1], pull - X[:, 2] * y[1], np.ones(len(X))])

    start = np.array([[1.0], [0], [0]]) * np.ones(len(X))
    return np.array([y[0] for y in _trajectory(slope, start, 0.1, 4, 30)]).T


# The simulator, and typical values of its parameters.
SMOOTH: dict[str, tuple[Callable[[np.ndarray], np.ndarray], list[float]]] = {
    "oscillator": (oscillator, [1, 0.5, 0.3, 0.5, 1.2]),
    "predator-prey": (predator_prey, [1, 0.5, 0.8, 0.3, 4, 1.5]),
    "reactions-10": (reactions, [1] * 10),
    "heat-16": (heat, [1] * 16),
    "reactions-20": (reactions, [1] * 20),
}


def smooth(name: str, instance: int) -> Calibration:
    """Exact observations. The gap is the misfit, over the median one in the box."""
    f, typical = SMOOTH[name]
    rng = np.random.default_rng([instance, len(typical)])
    bounds = np.outer([0.5, 2], typical)
    truth = typical * 2 ** rng.uniform(-0.8, 0.8, len(typical))
    observed = f(truth[None])[0]

    def misfit(X: np.ndarray) -> np.ndarray:
        return np.square(f(X) - observed).mean(1)

    median = np.median(misfit(rng.uniform(*bounds, (256, len(typical)))))
    return _exact(f, bounds, lambda X: misfit(X)[0] / median, 12, observed, truth)


def outbreak_curve(instance: int) -> Calibration:
    """The weekly cases of `outbreak`. The gap is the mean misfit over the truth's, over 1,000."""
    truth, cases = epidemic_truth(instance)

    def misfit(x: np.ndarray) -> float:
        runs = epidemic(np.tile(x, (1000, 1)), np.random.default_rng(2**40))
        return float(np.square(runs - cases).mean())

    def gap(answer: np.ndarray) -> float:
        return misfit(answer[0]) / misfit(truth) / 1000

    return Calibration(EPIDEMIC_BOUNDS, epidemic, gap, 3, noisy=True, observed=cases, truth=truth)


def citycovid_curves(instance: int, folders: Folders) -> CurvePool:
    pool, (_, simulated, observed) = citycovid(instance, folders), citycovid_series(folders)
    order = np.random.default_rng(instance).permutation(len(simulated))
    return CurvePool(
        pool.columns, pool.loss, pool.noisy, outputs=simulated[order], observed=observed
    )


def _peaks(b: np.ndarray, x: np.ndarray) -> np.ndarray:
    bells = (b[i] * exp(-(((x - b[i + 1]) / b[i + 2]) ** 2)) for i in (2, 5))
    return b[0] * exp(-b[1] * x) + sum(bells)


def _rational(b: np.ndarray, x: np.ndarray) -> np.ndarray:
    terms = len(b) // 2 + 1
    below = 1 + sum(c * x**i for i, c in enumerate(b[terms:], start=1))
    return sum(c * x**i for i, c in enumerate(b[:terms])) / below


def _cycles(b: np.ndarray, x: np.ndarray) -> np.ndarray:
    waves = (12, b[1], b[2]), b[3:6], b[6:9]
    return b[0] + sum(c * cos(2 * pi * x / t) + s * sin(2 * pi * x / t) for t, c, s in waves)


NIST: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
    "Chwirut2": lambda b, x: exp(-b[0] * x) / (b[1] + b[2] * x),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": _cycles,
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss1": _peaks,
    "Gauss3": _peaks,
    "Hahn1": _rational,
    "Kirby2": _rational,
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1a": lambda b, x: b[0] * (1 - exp(-b[1] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Thurber": _rational,
}


def read_nist(name: str, folder: Path | None) -> tuple[np.ndarray, ...]:
    """The certified parameters and their deviations (`d`), and the data's `y` and `x` (`m`)."""
    if folder is None or not (path := folder / f"{name}.dat").is_file():
        raise ValueError(f"--nist must be a folder with {name}.dat; got {folder}.")
    rows = re.findall(r"^\s*b\d+ =.*\s(\S+)\s+(\S+)\s*$", path.read_text("ascii"), re.MULTILINE)
    return *np.array(rows, dtype=float).T, *np.loadtxt(path, skiprows=60).T


def nist(name: str, instance: int, folders: Folders) -> Calibration:
    """A regression of NIST's. The gap is the relative excess over the certified sum of squares.

    Each range runs from a half to twice a value within a factor of 1.4 of the certified one.
    """
    truth, _, y, x = read_nist(name, folders.nist)
    shift = 2 ** np.random.default_rng([instance, len(x)]).uniform(-0.5, 0.5, len(truth))

    def f(X: np.ndarray) -> np.ndarray:
        return NIST[name](X.T[..., None], x)

    def gap(X: np.ndarray) -> float:
        return np.square(f(X[:1]) - y).sum() / np.square(f(truth[None]) - y).sum() - 1

    return _exact(f, np.sort(np.outer([0.5, 2], truth * shift), axis=0), gap, 6, y, truth)


def _exact(
    f: Callable, bounds: np.ndarray, gap: Callable, decades: int, y: np.ndarray, truth: np.ndarray
) -> Calibration:
    run: Simulator = lambda X, _: f(X)  # noqa: E731
    return Calibration(bounds, run, gap, decades, observed=y, truth=truth)


def _trajectory(
    slope: Callable, y: np.ndarray, step: float, between: int, count: int
) -> Iterator[np.ndarray]:
    """`count` states, `between` Runge-Kutta steps apart."""
    for _ in range(count):
        for _ in range(between):
            a = slope(y)
            b = slope(y + step / 2 * a)
            c = slope(y + step / 2 * b)
            y = y + step / 6 * (a + 2 * b + 2 * c + slope(y + step * c))
        yield y
