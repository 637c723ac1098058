"""Time telling results to a journal and reopening it, at sizes that double.

Linear cost shows as a constant time per result. Run: python -m benchmarks.journal [--small]
"""

import argparse
import tempfile
import time
from pathlib import Path

import torch

from botorch_qhsri._campaign import Optimizer

BOUNDS = torch.tensor([[0.0] * 6, [1.0] * 6], dtype=torch.float64)


def measure(n: int, group: int, folder: str | None) -> tuple[float, float, float, int]:
    """Wall and CPU seconds to tell `n` pending results, seconds to reopen, and the file's size."""
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        path = Path(scratch) / "run.jsonl"
        with Optimizer(BOUNDS, journal=path, seed=0) as opt:
            X = opt.ask(n)[torch.randperm(n)]
            groups = [(part, part.sum(-1)) for part in X.split(group)]
            wall, cpu = time.perf_counter(), time.process_time()
            for part, values in groups:
                opt.tell(part, values)
            wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
        start = time.perf_counter()
        with Optimizer(BOUNDS, journal=path) as reopened:
            reopening = time.perf_counter() - start
        if not torch.equal(reopened.X, X) or len(reopened.X_pending):
            raise RuntimeError("The reopened journal differs from what was told.")
        return wall, cpu, reopening, path.stat().st_size


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="up to 4,000 results, not 100,000")
    parser.add_argument("--folder", help="where to write (default: the temporary folder)")
    arguments = parser.parse_args()
    largest = 4_000 if arguments.small else 100_000
    print("6 variables, one objective. All designs are pending, and are told in random order.")
    print("Each tell is synced to disk. Times are microseconds per result.\n")
    print("| results | per tell | tell | tell, CPU only | reopen | file, MB |")
    print("| ---: | ---: | ---: | ---: | ---: | ---: |")
    for group in (1, 1000):
        for n in (largest // 4, largest // 2, largest):
            *seconds, size = measure(n, group, arguments.folder)
            times = " | ".join(f"{1e6 * value / n:.0f}" for value in seconds)
            print(f"| {n:,} | {group:,} | {times} | {size / 1e6:.1f} |", flush=True)


if __name__ == "__main__":
    main()
