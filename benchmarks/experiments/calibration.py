"""The scoreboard's calibration family, whose methods see all the outputs of a run."""

import argparse
import resource
import time
import warnings
import zlib
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.harness import calibrators, results
from benchmarks.problems.scored import calibration as problems
from benchmarks.problems.scored.base import Folders
from benchmarks.problems.scored.families import SETS, Case
from benchmarks.report.calibration_tables import tables_of
from botorch_qhsri import Optimizer

_COVERED = ("oscillator", "predator-prey", "reactions-10")
_ERRORS = ("stated errors", "estimated errors", "noisy simulator")


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser("python -m benchmarks calibration", description=__doc__)
    add, jobs = parser.add_argument, [*calibrators.METHODS, "coverage", "cost"]
    add("jobs", nargs="+", choices=jobs, help="methods, and measurements of our own")
    add("--set", choices=SETS, default="tuning", help="run `publishing` only to publish")
    add("--only", default="", help="run the cases whose names hold this text")
    add("--nist", type=Path, help="the folder of NIST's nonlinear regression sets")
    add("--citycovid", type=Path, help="the folder of CityCOVID's runs")
    add("--out", type=Path, default=results.OUT / "calibration", help="where runs are kept")
    args = parser.parse_args(arguments)
    first, folders = SETS[args.set], Folders(citycovid=args.citycovid, nist=args.nist)

    for job in args.jobs:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the figures say how well a method did
            runs = _run(job, first, folders, args.only)
        args.out.mkdir(parents=True, exist_ok=True)
        results.write_record(args.out / f"{job}.json", {"set": args.set, "runs": runs})
    print("\n\n".join(tables_of(args.out).values()))


def cases(first: int, folders: Folders) -> Iterator[tuple[str, Case]]:
    """Each with its group. Those whose data are not in `folders` are left out."""
    for name in problems.SMOOTH:
        for i in (first, first + 1):
            yield "smooth", Case(f"{name} {i}", partial(problems.smooth, name, i), 100, 4)
    for i in range(10 * first, 10 * first + 8):
        yield "outbreak", Case(f"outbreak {i}", partial(problems.outbreak_curve, i), 100, 4)
    for name in problems.NIST if folders.nist else ():
        yield "nist", Case(f"{name} {first}", partial(problems.nist, name, first, folders), 100, 8)
    for i in range(10 * first, 10 * first + 10) if folders.citycovid else ():
        make = partial(problems.citycovid_curves, i, folders)
        yield "citycovid", Case(f"citycovid {i}", make, 25, 4)


def play(case: Case, method: str, folders: Folders) -> dict[str, Any] | None:
    """The score and gap of the answer, and the CPU seconds. None if the method takes no pool."""
    problem, seed = case.make(), zlib.crc32(case.name.encode()) // 2
    if (kind := calibrators.METHODS[method][isinstance(problem, problems.CurvePool)]) is None:
        return None
    start = time.process_time()
    player = _played(kind(problem, case.q, seed), problem, case.batches, seed)
    outcome = problem.judge(player.answer()) | {"seconds": time.process_time() - start}
    if method == "qhsri" and (name := case.name.split()[0]) in problems.NIST:
        certified, deviations, *_ = problems.read_nist(name, folders.nist)
        X = player.optimizer.plausible(4000).numpy()
        if name.startswith("Gauss"):  # its peaks can swap places
            is_swapped = (X[:, 3] < X[:, 6]) != (certified[3] < certified[6])
            X[is_swapped] = X[is_swapped][:, [0, 1, 5, 6, 7, 2, 3, 4]]
        ratios = np.ptp(np.quantile(X, [0.25, 0.75], axis=0), axis=0) / 1.349 / deviations
        outcome["deviation"] = np.maximum(ratios, 1 / ratios).max()
    return {name: float(f"{value:.4g}") for name, value in outcome.items()}


def covered(kind: str, instance: int) -> list[bool]:
    """Whether each parameter's 90% interval holds its truth, after four batches of 100."""
    problem, keywords = problems.outbreak_curve(instance), {}
    if kind != "noisy simulator":
        problem = problems.smooth(_COVERED[instance % len(_COVERED)], instance)
        sd = 0.05 * np.sqrt(np.square(problem.observed).mean())
        errors = np.random.default_rng([instance, 2]).normal(0, sd, len(problem.observed))
        problem = replace(problem, observed=problem.observed + errors)
        keywords = {"observed_sd": sd} if kind == "stated errors" else {}
    player = _played(calibrators.Ours(problem, 100, instance, **keywords), problem, 4, instance)
    low, high = np.quantile(player.optimizer.plausible().numpy(), [0.05, 0.95], axis=0)
    return ((low <= problem.truth) & (problem.truth <= high)).tolist()


def cost() -> dict[str, Any]:
    """CPU seconds of a step for 100 designs in 8 variables, and the process's peak memory."""
    rng, figures = np.random.default_rng(0), {}
    for runs, outputs in [(100, 1), (1000, 1), (1000, 1000), (100_000, 200)]:
        X, t = rng.random((runs + 1, 8)), np.linspace(0, 3, max(outputs, 200))
        Y = np.sin(X @ np.cos(np.outer(range(1, 9), t)))
        Y = Y if outputs > 1 else np.square(Y - Y[0]).mean(1, keepdims=True)
        observed = Y[0] if outputs > 1 else None
        optimizer = Optimizer([[0] * 8, [1] * 8], maximize=False, seed=0, observed=observed)
        for start in range(1, len(X), 10_000):
            optimizer.tell(X[start : start + 10_000], Y[start : start + 10_000])
        del Y
        began = time.process_time()
        optimizer.ask(100)
        figures[f"{runs:,} x {outputs:,}"] = {
            "seconds": round(time.process_time() - began, 2),
            "GB": round(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20, 2),
        }
    del figures["100 x 1"]  # which paid for the first calls
    return figures


def _run(job: str, first: int, folders: Folders, only: str) -> dict[str, Any]:
    if job == "cost":
        return cost()
    if job == "coverage":
        kinds = [kind for kind in _ERRORS if only in kind]
        return {kind: [covered(kind, 100 * first + i) for i in range(24)] for kind in kinds}
    runs: dict[str, Any] = {}
    for group, case in cases(first, folders):
        if only in case.name and (outcome := play(case, job, folders)):
            runs.setdefault(group, {})[case.name] = outcome
    return runs


def _played(player: Any, problem: Any, batches: int, seed: int) -> Any:
    rng = np.random.default_rng([seed, 1])
    for _ in range(batches):
        X = player.ask()
        player.tell(X, None if isinstance(problem, problems.CurvePool) else problem.run(X, rng))
    return player
