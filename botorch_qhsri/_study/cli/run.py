"""`qhsri run`."""

import time
from argparse import Namespace
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from typing import Any

import torch

from botorch_qhsri._campaign.ledger import DEFAULT_Q
from botorch_qhsri._campaign.optimizer import Optimizer
from botorch_qhsri._campaign.workers import WorkerPool
from botorch_qhsri._extras import require
from botorch_qhsri._study.campaign import Campaign
from botorch_qhsri._study.cli.arguments import is_study
from botorch_qhsri._study.cli.targets import make_target, refuse
from botorch_qhsri._study.report import text
from botorch_qhsri._study.report.view import View

_STATED_BY_A_STUDY = (
    *("noisy", "objectives", "ref_point", "bounds", "minimize", "integer", "constraints"),
    *("numpy", "pass_seed", "dim", "noise", "widen"),
)


def run(arguments: Namespace) -> None:
    """Optimise the study or the function that the command line names, and print the outcome."""
    settings = {"seed": arguments.seed, "max_replicates": arguments.max_replicates}
    settings |= {} if arguments.warp is None else {"warp": arguments.warp}
    job = {
        "budget": arguments.budget,
        "q": arguments.q or arguments.workers or DEFAULT_Q,
        "synchronous": arguments.synchronous,
        "time_limit": arguments.time_limit,
        "timeout": arguments.timeout,
        "progress": not arguments.quiet,
        "stop_gain": arguments.stop_gain,
    }
    (_run_study if is_study(arguments.function) else _run_function)(arguments, settings, job)


def _run_study(arguments: Namespace, settings: dict[str, Any], job: dict[str, Any]) -> None:
    refuse(arguments, _STATED_BY_A_STUDY, "does not go with a study, whose file states the problem")
    device = usable_device(arguments.device)
    campaign = Campaign(arguments.function, arguments.journal, device=device, **settings)
    with _cluster(arguments) as executor, _summarised(campaign._view, job):
        campaign.run(executor=executor, workers=arguments.workers, **job)


def _run_function(arguments: Namespace, settings: dict[str, Any], job: dict[str, Any]) -> None:
    target = make_target(arguments)
    bounds = target.bounds.to(usable_device(arguments.device))
    keywords = {"journal": arguments.journal, "widen": arguments.widen, **settings}
    with (
        WorkerPool(arguments.workers, preload=True)
        if arguments.workers
        else _cluster(arguments) as executor,
        Optimizer(bounds, **keywords, **target.keywords) as optimizer,
        _summarised(lambda: View(optimizer), job, target.problem),
    ):
        optimizer.run(target.function, executor=executor, pass_seed=arguments.pass_seed, **job)


@contextmanager
def _summarised(
    look: Callable[[], View], job: dict[str, Any], problem: Any = None
) -> Iterator[None]:
    """Print where a run starts from, and where it has come to, also after Ctrl-C."""

    def conclude() -> None:
        view, seconds = look(), time.monotonic() - start
        print(f"{text.counts(view.optimizer)}, in {text.duration(seconds)}", flush=True)
        print(text.best_designs(view, 1 if len(view.objectives) == 1 else None))
        if problem is not None:
            print(text.against_optimum(view.optimizer, problem), end="")
        print(text.failures(view), end="")

    view = look()
    print(text.heading(view), flush=True)
    if done := len(view.optimizer.history().X):
        print(f"Resuming after {done:,} evaluations.", flush=True)
    start = time.monotonic()
    try:
        yield
    except KeyboardInterrupt:
        conclude()
        raise
    conclude()
    if job["stop_gain"] is not None:
        print(text.paragraph(text.next_batch(look(), job["q"])), end="")


def usable_device(name: str) -> torch.device:
    """The device of --device, once it has been seen to work."""
    try:
        torch.ones(1, dtype=torch.float64, device=name).item()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        reason = str(error).splitlines()[0]
        raise ValueError(f"--device {name} cannot be used here: {reason}") from error
    return torch.device(name)


@contextmanager
def _cluster(arguments: Namespace) -> Iterator[Executor | None]:
    if arguments.scheduler is None:
        yield None
        return
    distributed = require("distributed", extra="dask")
    with distributed.Client(arguments.scheduler, set_as_default=False) as client:
        yield client.get_executor()
