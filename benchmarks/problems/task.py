"""One view of every problem for the closed loop: unit cube, maximised, `n x m` outcomes."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import torch
from botorch.test_functions.base import BaseTestProblem
from botorch.utils.transforms import unnormalize
from torch import Tensor

from botorch_qhsri._study.compare.metrics import score
from botorch_qhsri._study.compare.task import LoopTask


def pool_rows(X: Tensor, pool: Tensor) -> Tensor:
    """The index (`...`) in `pool` (`N x d`) of each design of `X` (`... x d`)."""
    rows = X.reshape(-1, X.shape[-1])
    distance, nearest = torch.cdist(rows, pool.to(X), p=1).min(-1)
    if (distance > 1e-5).any():
        raise ValueError(f"X must hold rows of the pool, got {rows[distance.argmax()]}.")
    return nearest.reshape(X.shape[:-1])


@dataclass(frozen=True)
class Data:
    """Paths of the data sets that do not ship with the project, and where the CNN trains."""

    citycovid: Path | None = None
    mnist: Path | None = None
    device: str = "cpu"
    barrel: Path | None = None


@dataclass
class Task(LoopTask):
    """A test problem, evaluated on the CPU in float64 whatever the method's device and dtype.

    Attributes:
        baseline: A design (`d`, unit cube) to beat.
        top: If given, the score is the share found of this best fraction of the pool.
        instances: Makes the numbered instances of a problem that has several.
    """

    problem: BaseTestProblem
    noisy: bool = False
    costly: bool = False
    pool: Tensor | None = None
    baseline: Tensor | None = None
    top: float | None = None
    instances: Callable[[int], BaseTestProblem] | None = None

    def for_seed(self, seed: int) -> "Task":
        """The task that a run meets: seed 0 takes instance 1, and so on."""
        return replace(self, problem=self.instances(seed + 1)) if self.instances else self

    @property
    def dim(self) -> int:
        return self.problem.dim

    @property
    def num_objectives(self) -> int:
        return self.problem.num_objectives

    @property
    def sign(self) -> int:
        return -1 if self.problem._is_minimization_by_default != self.problem.negate else 1

    @property
    def ref_point(self) -> Tensor | None:
        """The hypervolume's reference point (`m`); None with one objective."""
        several = self.problem.num_objectives > 1
        return self.sign * self.problem.ref_point.double() if several else None

    @property
    def optimum(self) -> float | None:
        """The best value or the largest hypervolume, where known."""
        if self.costly:
            return None
        if self.top:
            return 1.0
        if self.problem.num_objectives > 1:
            return self.problem.max_hv
        return self.sign * self.problem.optimal_value

    @cached_property
    def baseline_value(self) -> float:
        return self.evaluate(self.baseline[None], noise=False).item()

    def true_score(self, X: Tensor) -> float:
        """The best value or hypervolume of the designs `X` (`n x d`), without noise."""
        if not self.top:
            return score(self.evaluate(X, noise=False), self.ref_point)
        best = self.evaluate(self.pool)[:, 0].topk(math.ceil(self.top * len(self.pool))).indices
        return torch.isin(best, pool_rows(X, self.pool)).double().mean().item()

    def evaluate(self, X: Tensor, noise: bool = True) -> Tensor:
        """Outcomes (`n x m`, on the CPU) of the unit-cube designs `X` (`n x d`)."""
        bounds = self.problem.bounds
        raw = unnormalize(X.to("cpu", torch.float64), bounds).clamp(*bounds)
        return self.sign * self.problem(raw, noise=noise).reshape(len(X), -1)
