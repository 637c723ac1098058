"""What the speed benchmarks share: sizes, clocks, fresh processes and fitted models."""

import resource
import statistics
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from multiprocessing import get_context
from pathlib import Path
from typing import TypeVar

import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from benchmarks.harness import methods
from benchmarks.problems import make_task
from botorch_qhsri._study.compare.methods import fit_model
from botorch_qhsri._study.compare.metrics import timed

T = TypeVar("T")


@dataclass(frozen=True)
class Bench:
    """`small` shrinks every size, to check that a benchmark runs."""

    device: torch.device
    small: bool = False
    clock: str = "wall"

    @property
    def turns(self) -> int:
        """How often a long job is timed."""
        return 1 if self.small else 3

    def size(self, full: int, least: int = 2) -> int:
        return max(full // 500, least) if self.small else full

    def once(self, job: Callable[[], T]) -> tuple[T, float]:
        """The result of `job`, and its seconds."""
        with timed(self.device) as seconds:
            result = job()
        return result, getattr(seconds, self.clock)

    def seconds(self, job: Callable[[], object], repeats: int = 9, first_seed: int = 0) -> float:
        """The median of `repeats` seeded runs."""
        times = []
        for seed in range(1 if self.small else repeats):
            torch.manual_seed(first_seed + seed)
            times.append(self.once(job)[1])
        return statistics.median(times)

    def beside(
        self, ours: Callable[[], object], theirs: Callable[[], object], repeats: int
    ) -> tuple[float, float]:
        """The median seconds of two jobs that take turns, so that a machine's drift hits both."""
        turns = [
            (self.seconds(ours), self.seconds(theirs, 1, first_seed=turn))
            for turn in range(1 if self.small else repeats)
        ]
        first, second = map(statistics.median, zip(*turns, strict=True))
        return first, second

    def cholesky_seconds(self, order: int, repeats: int = 3) -> float:
        """Of a dense float64 factorisation: the unit that carries over to other machines."""
        matrix = torch.full((order, order), 0.5, dtype=torch.float64, device=self.device)
        return self.seconds(lambda: torch.linalg.cholesky(matrix.fill_diagonal_(1.0)), repeats)

    def apart(self, function: Callable[..., T], *arguments: object) -> T:
        """`function(self, *arguments)` in a new process, whose peak memory is then its own."""
        if self.small:
            return function(self, *arguments)
        with ProcessPoolExecutor(1, get_context("spawn"), torch.set_num_threads, (1,)) as executor:
            return executor.submit(function, self, *arguments).result()

    def step(self, problem: str, n: int, q: int) -> methods.Step:
        """A model of `n` Sobol observations, and what the peers need beside it."""
        task = make_task(problem)
        sobol = SobolEngine(task.dim, scramble=True, seed=0)
        X = sobol.draw(self.size(n, 20), dtype=torch.float64)
        X, Y = X.to(self.device), task.evaluate(X).to(self.device)
        ref_point = None if task.ref_point is None else task.ref_point.to(X)
        return methods.Step(
            fit_model(X, Y), X, Y, self.size(q), False, ref_point, None, sobol, lambda *_: None
        )


def peak_gigabytes() -> float:
    """Of this whole process on the host, data and imports included."""
    if (status := Path("/proc/self/status")).exists():  # there, `ru_maxrss` is inherited
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024)


def relative_error(predicted: Tensor, truth: Tensor) -> float:
    """The root mean square error (`n x m`), over each output's standard deviation."""
    return float(((predicted - truth) / truth.std(0)).square().mean().sqrt())
