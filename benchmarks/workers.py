"""How busy a run keeps simulated workers, asynchronously and in synchronous batches.

Each worker is a thread that sleeps for a log-normal time and then evaluates Hartmann6.
Run: python -m benchmarks.workers [--small]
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

from botorch_qhsri._campaign import Optimizer

NOISE = 0.1


def measure(settings: argparse.Namespace, noisy: bool, synchronous_for: float | None) -> float:
    """Print one run as a row of the table, and return the seconds that it took."""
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
    cells = [
        f"noise {NOISE}" if noisy else "no noise",
        "synchronous" if synchronous else "asynchronous",
        f"{until_last_start:.1%}",
        f"{overall:.1%}",
        f"{total:.0f}",
        f"{len(opt.X):,}",
        f"{len(opt.X.unique(dim=0)):,}",
        f"{gap:.2g}",
    ]
    print(f"| {' | '.join(cells)} |", flush=True)
    return total


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workers", type=int, default=256)
    parser.add_argument("--rounds", type=int, default=30, help="budget, in evaluations per worker")
    parser.add_argument("--mean", type=float, default=4.0, help="mean duration in seconds")
    parser.add_argument("--sigma", type=float, default=0.5, help="deviation of the log duration")
    parser.add_argument("--small", action="store_true", help="32 workers, 4 rounds, 0.5 seconds")
    settings = parser.parse_args()
    if settings.small:
        settings.workers, settings.rounds, settings.mean = 32, 4, 0.5
    print(
        f"{settings.workers} workers, {settings.rounds * settings.workers:,} evaluations of "
        f"Hartmann6, log-normal durations (mean {settings.mean} s, sigma {settings.sigma}). "
        "The synchronous run starts no batch after the time that the asynchronous one took.\n"
    )
    busy = "busy until the last start | busy overall"
    print(f"| problem | mode | {busy} | seconds | evaluations | designs | gap |")
    print("| --- | --- |" + " ---: |" * 6)
    for noisy in (True, False):
        seconds = measure(settings, noisy, synchronous_for=None)
        measure(settings, noisy, synchronous_for=seconds)


if __name__ == "__main__":
    main()
