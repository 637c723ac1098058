"""`qhsri run` and `qhsri show`."""

import os
import sys
import time
from argparse import Namespace
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from pathlib import Path

import torch

from botorch_qhsri._campaign import Optimizer
from botorch_qhsri._cli import report
from botorch_qhsri._cli.export import as_csv
from botorch_qhsri._cli.pool import WorkerPool
from botorch_qhsri._cli.targets import Target, make_target
from botorch_qhsri._extras import require

_DEFAULT_Q = 100


def run(arguments: Namespace) -> None:
    """Optimise the function that the command line names, and print the outcome."""
    target = make_target(arguments)
    q = arguments.q or arguments.workers or _DEFAULT_Q
    with (
        _executor(arguments) as executor,
        Optimizer(
            target.bounds.to(_device(arguments.device)),
            journal=arguments.journal,
            seed=arguments.seed,
            max_replicates=arguments.max_replicates,
            **target.keywords,
        ) as optimizer,
    ):
        print(report.heading(optimizer), flush=True)
        if done := len(optimizer.history().X):
            print(f"Resuming after {done:,} evaluations.", flush=True)
        start = time.monotonic()
        try:
            optimizer.run(
                target.function,
                arguments.budget,
                q,
                executor,
                synchronous=arguments.synchronous,
                time_limit=arguments.time_limit,
                pass_seed=arguments.pass_seed,
                progress=not arguments.quiet,
            )
        except KeyboardInterrupt:
            _conclude(optimizer, target, start)
            raise
        _conclude(optimizer, target, start)


def show(arguments: Namespace) -> None:
    """Print a journal's progress and best designs, and export it if asked."""
    optimizer = Optimizer.read(arguments.journal)
    if arguments.csv == "-":
        sys.stdout.write(as_csv(optimizer))
        return
    if arguments.csv is not None:
        path = Path(arguments.csv).expanduser()
        if path.exists() and os.path.samefile(path, Path(arguments.journal).expanduser()):
            raise ValueError(f"--csv {arguments.csv} would overwrite the journal.")
        text = as_csv(optimizer)
        # Excel reads a file as UTF-8 only if it starts with a byte-order mark.
        path.write_text(text, encoding="ascii" if text.isascii() else "utf-8-sig", newline="")
    print(report.heading(optimizer))
    print(report.counts(optimizer) + report.period(optimizer))
    print(report.best_designs(optimizer, arguments.top))
    print(report.failures(optimizer), end="")


def _conclude(optimizer: Optimizer, target: Target, start: float) -> None:
    print(f"{report.counts(optimizer)}, in {report.duration(time.monotonic() - start)}")
    print(report.best_designs(optimizer, 1 if len(optimizer.maximize) == 1 else None))
    if target.problem is not None:
        print(report.against_optimum(optimizer, target.problem), end="")
    print(report.failures(optimizer), end="")


def _device(name: str) -> torch.device:
    try:
        torch.ones(1, dtype=torch.float64, device=name).item()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        reason = str(error).splitlines()[0]
        raise ValueError(f"--device {name} cannot be used here: {reason}") from error
    return torch.device(name)


@contextmanager
def _executor(arguments: Namespace) -> Iterator[Executor | None]:
    if arguments.scheduler is not None:
        distributed = require("distributed", extra="dask")
        with distributed.Client(arguments.scheduler, set_as_default=False) as client:
            yield client.get_executor()
    elif arguments.workers is not None:
        with WorkerPool(arguments.workers) as pool:
            yield pool
    else:
        yield None
