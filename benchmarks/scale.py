"""Fit and choose a batch at the size of the paper's CityCOVID study: `python -m benchmarks.scale`.

The values are synthetic. Each size runs in a new process, so that its peak memory is its own.
"""

import argparse
import resource
import sys
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import NamedTuple

import torch
from torch import Tensor

from benchmarks.metrics import timed
from botorch_qhsri import fit_gp, optimize_qhsri

RUNS, DESIGNS, VARIABLES, BATCH = 217_078, 8_368, 9, 2_500
CPU = torch.device("cpu")


class Row(NamedTuple):
    model: str
    fit: float
    choose: float
    gigabytes: float
    distinct: int  # designs in the batch
    error: float  # of the predicted means at new points, over the objectives' deviations


def objectives(X: Tensor) -> Tensor:
    """Two conflicting, rippled bowls (`N x 2`) in which later variables matter less."""
    weight = torch.linspace(1, 0.1, VARIABLES, dtype=X.dtype)
    bowls = [((X - centre).square() * weight).sum(-1) for centre in (0.3, 0.7)]
    return 0.1 * torch.sin(6 * X[:, :2] + 3 * X[:, 2:4]) - torch.stack(bowls, -1)


def make_runs(runs: int, designs: int) -> tuple[Tensor, Tensor]:
    """Shuffled runs: most designs have a handful and a few have hundreds, as in the study."""
    generator = torch.Generator().manual_seed(0)
    X = torch.rand(designs, VARIABLES, generator=generator, dtype=torch.float64)
    appeal = torch.empty(designs).log_normal_(0, 1.4, generator=generator).clamp_max(100)
    repeats = torch.multinomial(appeal, runs - designs, replacement=True, generator=generator)
    X = torch.cat([X, X[repeats]])
    noise = torch.randn(runs, 2, generator=generator, dtype=X.dtype)
    return X, objectives(X) + (0.1 + 0.4 * X[:, [0, 4]]) * noise


def measure(runs: int, designs: int, threads: int, clock: str) -> Row:
    """One fit and one batch. The peak memory is the whole process's, data and imports included."""
    torch.set_num_threads(threads)
    X, Y = make_runs(runs, designs)
    bounds = [[0.0] * VARIABLES, [1.0] * VARIABLES]
    with timed(CPU) as fit:
        model = fit_gp(X, Y, bounds, noisy=True)
    with timed(CPU) as choose:
        batch, _ = optimize_qhsri(model, bounds, BATCH, replicate=True, seed=0)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    points = torch.rand(1000, VARIABLES, generator=torch.Generator().manual_seed(1)).to(X)
    truth = objectives(points)
    error = (model.posterior(points).mean.detach() - truth) / truth.std(0)
    return Row(
        type(model).__name__,
        getattr(fit, clock),
        getattr(choose, clock),
        peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024),
        len(batch.unique(dim=0)),
        float(error.square().mean().sqrt()),
    )


def cholesky_seconds(order: int, threads: int, clock: str) -> float:
    """The faster of two float64 factorisations of a dense matrix."""
    torch.set_num_threads(threads)
    matrix = torch.full((order, order), 0.5, dtype=torch.float64).fill_diagonal_(1.0)
    times = []
    for _ in range(2):
        with timed(CPU) as seconds:
            torch.linalg.cholesky(matrix)
        times.append(getattr(seconds, clock))
    return min(times)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="a twentieth of the study's size")
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--clock", choices=["wall", "cpu"], default="wall")
    args = parser.parse_args(argv)
    sizes = [0.05] if args.small else [1, 10]
    order = round(DESIGNS * sizes[0])

    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        unit = pool.submit(cholesky_seconds, order, args.threads, args.clock).result()
        print(
            f"{VARIABLES} variables, 2 objectives, q = {BATCH:,} with replication, float64, "
            f"{args.threads} thread(s), {args.clock} time. A dense Cholesky factorisation of "
            f"order {order:,} takes {unit:.3g} s. The error is the root mean square error of the "
            "predicted means at 1,000 new points, over the objectives' standard deviations.\n\n"
            "| runs | designs | model | fit (s) | choose (s) | both, in factorisations "
            "| peak memory (GB) | designs in the batch | error |\n" + "| --- " * 9 + "|"
        )
        for size in sizes:
            runs, designs = round(RUNS * size), round(DESIGNS * size)
            row = pool.submit(measure, runs, designs, args.threads, args.clock).result()
            print(
                f"| {runs:,} | {designs:,} | {row.model} | {row.fit:.1f} | {row.choose:.1f} "
                f"| {(row.fit + row.choose) / unit:.1f} | {row.gigabytes:.2f} | {row.distinct} "
                f"| {row.error:.3f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
