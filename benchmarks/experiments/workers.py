"""How busy a run keeps simulated workers, asynchronously and in synchronous batches.

Each worker is a thread that sleeps for a log-normal time and then evaluates Hartmann6.
Run: python -m benchmarks workers [--small]
"""

import argparse
import math
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from botorch.test_functions import Hartmann
from torch import Tensor

from benchmarks.harness import results
from benchmarks.report import campaign_tables
from botorch_qhsri import Optimizer

NOISE = 0.1


def measure(settings: argparse.Namespace, noisy: bool, synchronous_for: float | None) -> dict:
    """One run, as a row of the table."""
    synchronous = synchronous_for is not None
    problem, spans = Hartmann(), []

    def simulate(x: Tensor, seed: int) -> float:
        rng, start = np.random.default_rng(seed), time.perf_counter()
        time.sleep(rng.lognormal(math.log(settings.mean) - settings.sigma**2 / 2, settings.sigma))
        spans.append((start, time.perf_counter()))
        return problem(x).item() + noisy * rng.normal(0, NOISE)

    workers = settings.workers
    with (
        tempfile.TemporaryDirectory() as folder,
        Optimizer(problem.bounds, 1, noisy, False, Path(folder) / "run.jsonl", seed=0) as opt,
        ThreadPoolExecutor(workers) as pool,
    ):
        begin = time.perf_counter()
        opt.run(
            simulate,
            settings.rounds * workers,
            workers,
            pool,
            synchronous=synchronous,
            time_limit=synchronous_for,
            pass_seed=True,
            progress=False,
        )
        total = time.perf_counter() - begin
    starts, ends = (np.array(spans) - begin).T
    # After the last start there is no work left to give out, whatever the scheduler does.
    until_last_start = (np.minimum(ends, starts.max()) - starts).sum() / (workers * starts.max())
    overall = (ends - starts).sum() / (workers * total)
    gap = problem(opt.best()[0]).item() - problem.optimal_value
    return {
        "noise": noisy * NOISE,
        "synchronous": synchronous,
        "until_last_start": until_last_start,
        "overall": overall,
        "seconds": total,
        "evaluations": len(opt.X),
        "designs": len(opt.X.unique(dim=0)),
        "gap": gap,
    }


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m benchmarks workers", description=__doc__)
    parser.add_argument("--workers", type=int, default=256)
    parser.add_argument("--rounds", type=int, default=10, help="budget, in evaluations per worker")
    parser.add_argument("--mean", type=float, default=3.0, help="mean duration in seconds")
    parser.add_argument("--sigma", type=float, default=0.5, help="deviation of the log duration")
    parser.add_argument("--small", action="store_true", help="8 workers, 3 rounds, 0.05 seconds")
    parser.add_argument("--results", type=Path, default=Path("benchmarks/results"))
    settings = parser.parse_args(argv)
    if settings.small:
        settings.workers, settings.rounds, settings.mean = 8, 3, 0.05
    runs = []
    for noisy in (True, False):
        runs.append(measure(settings, noisy, synchronous_for=None))
        runs.append(measure(settings, noisy, synchronous_for=runs[-1]["seconds"]))
    record = {name: getattr(settings, name) for name in ("workers", "rounds", "mean", "sigma")}
    results.write_record(settings.results / "campaign" / "workers.json", record | {"runs": runs})
    print(campaign_tables.make_tables(settings.results)["workers"])
