"""Runs the seeds of a suite that its folder does not hold yet."""

from pathlib import Path

from tqdm import tqdm

from benchmarks.harness import methods, results
from benchmarks.harness.loop import Case, Setup, run_loop
from benchmarks.harness.methods import (
    METHODS,
    NOISE_FREE,
    ONE_OBJECTIVE,
    SEVERAL_OBJECTIVES,
)
from benchmarks.harness.results import CaseFile
from benchmarks.harness.suites import Suite
from benchmarks.problems import make_task
from botorch_qhsri._study.compare.methods import Method


def run_suite(
    suite: Suite, folder: Path, setup: Setup, first_seed: int = 0, method: Method | None = None
) -> int:
    """Run what is missing, seed by seed so that partial results compare. Returns the count.

    `method`, such as `product(max_replicates=4)`, stands in for those that the cases name. Give
    each such variant a folder of its own.
    """
    results.commit()  # now, since the checkout may move on during the runs
    for case in suite:
        _check(case, setup)
    files = {case: CaseFile(folder, case, setup) for case in suite}
    settled = ("done", *setup.limits.verdicts)  # a run stopped by other limits is tried again
    stored = {
        case: {run["seed"] for run in file.runs() if run["status"] in settled}
        for case, file in files.items()
    }
    missing = [
        (case, seed)
        for seed in range(first_seed, first_seed + max(suite.values()))
        for case, seeds in suite.items()
        if seed < first_seed + seeds and seed not in stored[case]
    ]
    with tqdm(total=sum(case.batches for case, _ in missing), unit="batch") as progress:
        for case, seed in missing:
            label, end = f"{case.problem} {case.method} seed {seed}", progress.n + case.batches
            progress.set_description(label)
            run = run_loop(case, seed, setup, method, on_batch=progress.update)
            files[case].add(run)
            progress.update(end - progress.n)
            if run["status"] != "done":
                progress.write(f"{label}: {run['status']}")
    return len(missing)


def _check(case: Case, setup: Setup) -> None:
    """Refuse a case that would fail, before hours go into the others."""
    if case.method not in METHODS:
        raise ValueError(f"method must be one of {', '.join(METHODS)}; got {case.method!r}.")
    if case.initial == 0 and case.method not in methods.OWN_START:
        raise ValueError(f"method {case.method!r} needs an initial design, got initial=0.")
    task = make_task(case.problem, setup.data)
    unfit = SEVERAL_OBJECTIVES if task.ref_point is None else ONE_OBJECTIVE
    if case.method in unfit:
        count = task.problem.num_objectives
        raise ValueError(f"method {case.method!r} cannot take {case.problem}'s {count} objectives.")
    if task.noisy and case.method in NOISE_FREE:
        raise ValueError(
            f"method {case.method!r} assumes no noise; on {case.problem} use "
            f"{NOISE_FREE[case.method]!r}."
        )
    if case.method in (methods.POOL_ONLY if task.pool is None else methods.NO_POOL):
        space = "box" if task.pool is None else "pool"
        raise ValueError(f"method {case.method!r} cannot search {case.problem}'s {space}.")
    needed = case.plan.initial_count(task.dim) + case.q * case.batches
    if task.pool is not None and needed > len(task.pool):
        raise ValueError(
            f"q={case.q} and batches={case.batches} need {needed} designs; "
            f"{case.problem} has {len(task.pool)}."
        )
