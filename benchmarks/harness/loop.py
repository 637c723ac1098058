"""A named method on a named problem, in the closed loop of `qhsri compare`."""

from collections.abc import Callable
from dataclasses import dataclass, field

import torch

from benchmarks.harness.methods import METHODS
from benchmarks.problems import Data, make_task
from botorch_qhsri._study.compare.limits import Limits
from botorch_qhsri._study.compare.loop import Plan, closed_loop
from botorch_qhsri._study.compare.methods import Method


@dataclass(frozen=True)
class Case:
    """A method on a problem. The other fields are those of a `Plan`."""

    problem: str
    method: str
    q: int
    batches: int
    initial: int | None = Plan.initial
    replicates: int = Plan.replicates
    kernel: str | None = Plan.kernel

    @property
    def plan(self) -> Plan:
        return Plan(self.q, self.batches, self.initial, self.replicates, self.kernel)


@dataclass(frozen=True)
class Setup:
    """Where and within which limits cases run."""

    device: str = "cpu"
    dtype: str = "float64"
    limits: Limits = field(default_factory=Limits)
    data: Data = field(default_factory=Data)


def run_loop(
    case: Case,
    seed: int,
    setup: Setup | None = None,
    method: Method | None = None,
    on_batch: Callable[[], object] = lambda: None,
) -> dict:
    """Run `case` once. `method`, if given, stands in for the one that the case names.

    Returns:
        What `closed_loop` does, with the problem's `optimum` and, if it has a design to beat, that
        one's value as `baseline`.
    """
    setup = setup or Setup()
    task = make_task(case.problem, setup.data).for_seed(seed)
    like = torch.empty(0, device=setup.device, dtype=getattr(torch, setup.dtype))
    method = method or METHODS[case.method]
    run = closed_loop(task, method, case.plan, seed, like, setup.limits, on_batch)
    run["optimum"] = task.optimum
    if task.baseline is not None:
        run["baseline"] = task.baseline_value
    return run


def final_gap(run: dict) -> float:
    """How far the last estimated optimum of a run is from the true one."""
    return run["optimum"] - run["trace"]["estimated"][-1]
