"""Does the gain that `Optimizer.expected_gain` promises follow? `python -m benchmarks gain`.

It plays the scoreboard's smaller cases, and compares the two before and after every batch.
"""

import argparse
import warnings
import zlib
from pathlib import Path

import moocore
import numpy as np
from tqdm import tqdm

from benchmarks.harness.players import Ours
from benchmarks.harness.results import write_record
from benchmarks.problems.scored.base import Folders, Problem
from benchmarks.problems.scored.families import SETS, Case, cases
from benchmarks.report.gain_tables import GAIN, make_tables

# The most evaluations of a case that is played.
FAMILIES = {
    "bbob": 400,
    "mixed-integer": 240,
    "constraints": 80,
    "noise-30%": 320,
    "noise-constant": 320,
    "fronts": 400,
}
_REPEATS = 256  # behind a noisy design's true value. All designs meet the same random numbers


def steps(case: Case) -> list[tuple[float | None, float]]:
    """For each batch after a feasible answer: the gain expected, and the answer's true gain."""
    problem, seed = case.make(), zlib.crc32(f"{case.name} 0".encode()) // 2
    player, rng = Ours(problem, case.q, seed), np.random.default_rng([seed, 1])
    found, before = [], None
    for _ in range(case.batches):
        expected = player.optimizer.expected_gain(case.q)
        X = player.ask()
        player.tell(X, problem.run(X, rng))
        after = worth(problem, player.answer())
        if before and after is not None:
            found.append(
                (expected, after - before if problem.objectives == 1 else after / before - 1)
            )
        before = after
    return found


def worth(problem: Problem, answer: np.ndarray) -> float | None:
    """Minus the true objective of an answer, or its hypervolume."""
    if len(answer) == 0:
        return None
    if problem.objectives > 1:
        Y = problem.run(answer, np.random.default_rng(0))
        return float(moocore.hypervolume(Y, ref=problem.ref_point))
    runs = answer.repeat(_REPEATS if problem.noisy else 1, 0)
    return -float(problem.run(runs, np.random.default_rng(0))[:, 0].mean())


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m benchmarks gain", description=__doc__)
    add = parser.add_argument
    add("--family", nargs="+", choices=FAMILIES, default=list(FAMILIES), metavar="NAME")
    add("--set", choices=SETS, default="publishing")
    add("--only", default="", help="run the cases whose names hold this text")
    add("--out", type=Path, default=Path("benchmarks/results"))
    args = parser.parse_args(arguments)
    chosen = [
        (family, case)
        for family in args.family
        for case in cases(family, args.set, "quick", Folders()).values()
        if case.q * case.batches <= FAMILIES[family] and args.only in case.name
    ]
    if not chosen:
        raise ValueError(f"--family {' '.join(args.family)} --only {args.only!r} leaves no case.")
    runs: dict[str, dict] = {}
    with warnings.catch_warnings(action="ignore"):  # the table says how well the model did
        for family, case in tqdm(chosen, disable=None):
            runs.setdefault(family, {})[case.name] = steps(case)
    write_record(args.out / GAIN, {"set": args.set, "runs": runs})
    print(make_tables(args.out)["gain"])
