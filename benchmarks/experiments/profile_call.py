"""Where one call's time goes, and its tensor operations: `python -m benchmarks profile`.

Operations and host syncs are counted on the CPU, along the code path that a GPU would take.
"""

import argparse
import cProfile
import pstats
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from functools import partial
from unittest import mock

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from benchmarks.experiments.timing import Bench
from benchmarks.report.speed_tables import profile_table
from botorch_qhsri import optimize_qhsri
from botorch_qhsri._core import dominance as _dominance
from botorch_qhsri._qhsri.problem import Problem

# Operations whose result, or its shape, has to reach the host before Python can go on.
SYNCS = {
    "_local_scalar_dense",
    "_linalg_check_errors",
    "_unique2",
    "bincount",
    "equal",
    "masked_select",
    "nonzero",
    "repeat_interleave",
    "unique_dim",
}
STAGES = {
    "checks and the Cholesky factor": [("problem.py", "__init__"), ("problem.py", "_read")],
    "search": [("__init__.py", "start_search"), ("base.py", "find"), ("population.py", "further")],
    "front and filter": [("front.py", "drop_dominated"), ("filter.py", "drop_unlikely")],
    "returns and weights": [("returns.py", "shared_returns"), ("weights.py", "sharpe_weights")],
    "choice within a round": [("base.py", "allocate")],
    "conditioning": [("rounds.py", "fantasize")],
}
CASES = [("hartmann6", 100, False), ("dtlz2", 100, False), ("hartmann6", 100, True)]


def count(job: Callable[[], object]) -> Counter:
    """The `operations` (views excepted) and host `syncs` that `job` makes."""
    counts: Counter = Counter()

    class Operations(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            name = func.overloadpacket.__name__
            masked = name.startswith("index") and isinstance(args[1], list | tuple)
            masked = masked and any(i is not None and i.dtype == torch.bool for i in args[1])
            counts.update(operations=not func.is_view, syncs=name in SYNCS or masked)
            return func(*args, **(kwargs or {}))

    class Transfers(TorchFunctionMode):
        def __torch_function__(self, func, types, args=(), kwargs=None):
            counts.update(syncs=getattr(func, "__name__", "") in ("numpy", "tolist"))
            return func(*args, **(kwargs or {}))

    with (
        mock.patch.object(_dominance, "_suits_moocore", lambda _: False),
        # In inference mode, operations would reach the counter before they are decomposed.
        mock.patch.object(Problem, "fastest_mode", lambda _: nullcontext()),
        Transfers(),
        Operations(),
    ):
        job()
    return counts


def shares(job: Callable[[], object], repeats: int) -> dict[str, float]:
    """Each stage's share of the time."""
    profile = cProfile.Profile()
    for _ in range(repeats):
        profile.runcall(job)
    stats = pstats.Stats(profile)
    spent = {
        stage: sum(
            row[3] / stats.total_tt
            for (path, _, name), row in stats.stats.items()
            if any(name == function and path.endswith(file) for file, function in places)
        )
        for stage, places in STAGES.items()
    }
    return {**spent, "the rest": 1 - sum(spent.values())}


def profile(bench: Bench) -> Iterator[dict]:
    for problem, q, replicate in CASES:
        step = bench.step(problem, 200, q)
        job = partial(optimize_qhsri, step.model, step.bounds, step.q, replicate=replicate, seed=0)
        case = {"objectives": step.Y.shape[1], "q": step.q, "replicate": replicate}
        yield {**case, **count(job), "shares": shares(job, bench.turns)}


def main(arguments: list[str] | None = None) -> None:
    argparse.ArgumentParser("python -m benchmarks profile", description=__doc__).parse_args(
        arguments
    )
    torch.set_num_threads(1)
    print(profile_table(list(profile(Bench(torch.device("cpu"))))))
