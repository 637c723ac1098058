"""The methods of the calibration family. Each is told all the outputs of a run."""

from contextlib import suppress
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
import torch
from scipy.optimize import least_squares

import botorch_qhsri
from benchmarks.harness import players
from benchmarks.problems.scored.calibration import Calibration, CurvePool
from botorch_qhsri._extras import require


class Ours(players.Ours):
    """`Optimizer` with `observed`."""

    def __init__(self, problem: Calibration, q: int, seed: int, **keywords: Any) -> None:
        super().__init__(problem, q, seed, observed=problem.observed, **keywords)


class OnTheMisfit:
    """A method of the other families, which sees only a run's misfit."""

    def __init__(self, kind: Any, problem: Calibration, q: int, seed: int) -> None:
        self.problem, self.player = problem, kind(problem, q, seed)
        self.ask, self.answer = self.player.ask, self.player.answer

    def tell(self, X: np.ndarray, Y: np.ndarray) -> None:
        self.player.tell(X, self.problem.misfit(Y)[:, None])


class Smoother(players.Player):
    """ES-MDA (Emerick and Reynolds, 2013) with an ensemble of q, clipped to the box.

    The problems state no error, so each update takes a share of the ensemble's median misfit for
    the inflated variance. The shares were the best on the tuning set, for exact data and others.
    Under noise it is credited with the truly better of its best run and its next ensemble's mean.
    """

    problem: Calibration

    def __init__(self, problem: Calibration, q: int, seed: int) -> None:
        super().__init__(problem, q, seed)
        self.ensemble = self._space_filling()
        fits_exactly = problem.misfit(problem.run(problem.truth[None], self.rng))[0] == 0
        self.inflation = 1e-7 if fits_exactly else 1e-2

    def ask(self) -> np.ndarray:
        return self.ensemble

    def tell(self, X: np.ndarray, Y: np.ndarray) -> None:
        misfit = self.problem.misfit(Y)
        super().tell(X, misfit[:, None])
        variance = self.inflation * np.median(misfit) + 1e-300
        A, B = ((each - each.mean(0)) / np.sqrt(len(X) - 1) for each in (X, Y))
        targets = self.problem.observed + np.sqrt(variance) * self.rng.standard_normal(Y.shape)
        U, values, V = np.linalg.svd(B, full_matrices=False)
        gain = V.T * (values / (values**2 + variance)) @ U.T @ A
        self.ensemble = (X + (targets - Y) @ gain).clip(*self.problem.bounds)

    def answer(self) -> np.ndarray:
        centre, best = self.ensemble.mean(0)[None], super().answer()
        return min(centre, best, key=self.problem.gap) if self.problem.noisy else best


class _NotRunError(Exception):
    """SciPy wants a design that has not been run."""


class LeastSquares(players.Player):
    """SciPy's `least_squares`, from as many of the first batch's best runs as a batch has room for.

    A batch holds each start's next design, with the `d` steps of its Jacobian. To find that design
    SciPy is replayed on the runs so far. Under noise a step is a twentieth of the range.
    """

    problem: Calibration

    def __init__(self, problem: Calibration, q: int, seed: int) -> None:
        super().__init__(problem, q, seed)
        self.residuals: dict[bytes, np.ndarray] = {}
        self.width = np.ptp(problem.bounds, axis=0)

    def ask(self) -> np.ndarray:
        if len(self.X) == 0:
            return self._space_filling()
        starts = self.X[self.Y[: self.q, 0].argsort()[: self.q // (self.problem.d + 1)]]
        self.wanted: list[np.ndarray] = []
        for start in starts:
            with suppress(_NotRunError):
                least_squares(
                    lambda x: self._runs(x)[0],
                    start,
                    self._jacobian,
                    self.problem.bounds,
                    x_scale=self.width,
                    ftol=1e-15,
                    xtol=1e-15,
                    gtol=1e-15,
                )
        return np.vstack(self.wanted or starts)

    def tell(self, X: np.ndarray, Y: np.ndarray) -> None:
        super().tell(X, self.problem.misfit(Y)[:, None])
        for x, y in zip(X, Y, strict=True):
            self.residuals.setdefault(x.tobytes(), y - self.problem.observed)

    def _steps(self, x: np.ndarray) -> np.ndarray:
        size = self.width * (0.05 if self.problem.noisy else 1e-7)
        return np.where(x + size > self.problem.bounds[1], -size, size)

    def _runs(self, x: np.ndarray) -> np.ndarray:
        X = np.vstack([x, x + np.diag(self._steps(x))])
        if any(row.tobytes() not in self.residuals for row in X):
            self.wanted.append(X)
            raise _NotRunError
        return np.array([self.residuals[row.tobytes()] for row in X])

    def _jacobian(self, x: np.ndarray) -> np.ndarray:
        runs = self._runs(x)
        return (runs[1:] - runs[0]).T / self._steps(x)


class OnAPool:
    """`Optimizer` with the pool's rows as `choices`, told their outputs or only their loss."""

    def __init__(self, pool: CurvePool, q: int, seed: int, sees_outputs: bool = True) -> None:
        X = torch.tensor(list(pool.columns.values()), dtype=torch.float64).T
        self.q, self.X, self.rows = q, X, np.empty(0, dtype=int)
        self.Y = pool.outputs if sees_outputs else pool.loss
        self.optimizer = botorch_qhsri.Optimizer(
            torch.stack(X.aminmax(dim=0)),
            noisy=pool.noisy,
            maximize=False,
            seed=seed,
            observed=pool.observed if sees_outputs else None,
            replicate=False,
            choices=X,
        )

    def ask(self) -> np.ndarray:
        return (self.optimizer.ask(self.q)[:, None] == self.X).all(-1).int().argmax(1).numpy()

    def tell(self, rows: np.ndarray, _: np.ndarray) -> None:
        self.rows = np.append(self.rows, rows)
        self.optimizer.tell(self.X[rows], self.Y[rows])

    def answer(self) -> np.ndarray:
        return self.rows


class OneAtATime(players.Player):
    """DFO-LS, which has no batches. It gets as many runs as they hold, one after another."""

    problem: Calibration

    def ask(self) -> np.ndarray:
        return self._space_filling()

    def answer(self) -> np.ndarray:
        problem, dfols = self.problem, require("dfols", extra="bench")
        with mock.patch("numpy.random.normal", self.rng.normal):
            result = dfols.solve(
                lambda x: problem.run(x[None], self.rng)[0] - problem.observed,
                self.X[self.Y[: self.q, 0].argmin()],
                bounds=tuple(problem.bounds),
                maxfun=len(self.X) - self.q,
                objfun_has_noise=problem.noisy,
                scaling_within_bounds=True,
                do_logging=False,
            )
        return result.x[None]

    def tell(self, X: np.ndarray, Y: np.ndarray) -> None:
        super().tell(X, self.problem.misfit(Y)[:, None])


# Each in a box and, if it can, on a pool.
METHODS: dict[str, tuple[Any, Any]] = {
    "qhsri": (Ours, OnAPool),
    "misfit-alone": (partial(OnTheMisfit, players.Ours), partial(OnAPool, sees_outputs=False)),
    "es-mda": (Smoother, None),
    "cma-es": (partial(OnTheMisfit, players.CMA), None),
    "least-squares": (LeastSquares, None),
    "dfo-ls": (OneAtATime, None),
}
