"""Run one method on the scoreboard, or resume it, and print how it compares."""

import argparse
import hashlib
import multiprocessing
import os
import sys
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path
from typing import Any

from filelock import FileLock
from tqdm import tqdm

import botorch_qhsri
from benchmarks.harness import results
from benchmarks.harness.scoring import METHODS, Variant, play
from benchmarks.problems.scored.base import Folders
from benchmarks.problems.scored.families import FAMILIES, ROUNDS, SETS, cases
from benchmarks.report.scoreboard_tables import Runs, stored, table

STORED = Path(__file__).parents[1] / "results" / "scoreboard"


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser("python -m benchmarks score", description=__doc__)
    add = parser.add_argument
    add("--family", nargs="+", choices=FAMILIES, default=list(FAMILIES), metavar="NAME")
    add("--set", choices=SETS, default="tuning", help="run `publishing` only to publish")
    add("--size", choices=ROUNDS, default="quick")
    add("--method", choices=METHODS, default="qhsri")
    add("--variant", default="", help="such as 'warp=False REGION_SHARE=0'")
    add("--seed", type=int, default=0, help="of the runs; the problems stay the same")
    add("--only", default="", help="run the cases whose names hold this text")
    add("--pools", type=Path, help="the folder of the measured pools")
    add("--citycovid", type=Path, help="the folder of CityCOVID's runs")
    add("--jobs", type=int, default=2, help="processes, each with one thread")
    add("--out", type=Path, default=results.OUT / "scoreboard", help="where runs are kept")
    add("--store", metavar="NAME", help="keep the runs as the project's baseline of this name")
    args = parser.parse_args(arguments)
    Variant.parse(args.variant)
    if args.variant and args.method != "qhsri":
        raise ValueError(f"--variant is for qhsri, got --method {args.method}.")
    if "pools" in args.family and not (args.pools and args.citycovid):
        print("Without --pools and --citycovid, their cases are left out.", file=sys.stderr)

    others = stored(STORED / args.set)
    if args.variant or args.seed:
        others = {"default": run(args, "", 0, args.store and args.method)}
    ours = run(args, args.variant, args.seed, args.store)
    others.pop(args.store, None)
    print(table(ours, others))


def run(args: argparse.Namespace, variant: str, seed: int, name: str | None) -> Runs:
    """The runs of the chosen cases. Those that are not on disk yet are made, and stored at once."""
    settings = {"method": args.method, "variant": variant, "seed": seed}
    path = args.out / args.set / f"{args.method}-{_digest(settings)}.json"
    path = STORED / args.set / f"{name}.json" if name else path
    listed = {family: cases(family, *_choice(args)) for family in args.family}
    wanted = [(family, case) for family in listed for case in listed[family] if args.only in case]
    if not wanted:
        raise ValueError(f"--family {' '.join(args.family)} --only {args.only!r} leaves no case.")
    done = _runs(path, settings)
    if missing := [(family, case) for family, case in wanted if case not in done.get(family, {})]:
        os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")
        pool = ProcessPoolExecutor(args.jobs, multiprocessing.get_context("spawn"))
        try:
            jobs = [pool.submit(_job, *key, _choice(args), settings, path) for key in missing]
            for job in tqdm(as_completed(jobs), total=len(jobs), disable=None):
                job.result()
        finally:
            pool.shutdown(cancel_futures=True)
    done, ours = _runs(path, settings), {}
    for family, case in wanted:
        ours.setdefault(family, {})[case] = done[family][case]
    return ours


def _choice(args: argparse.Namespace) -> tuple[str, str, Folders]:
    return args.set, args.size, Folders(args.pools, args.citycovid)


def _digest(settings: dict[str, Any]) -> str:
    """Names the package's source and the settings, so that runs of different code never mix."""
    files = sorted(Path(botorch_qhsri.__file__).parent.rglob("*.py"))
    source = b"".join(path.read_bytes() for path in files)
    return hashlib.sha256(source + repr(settings).encode()).hexdigest()[:12]


def _runs(path: Path, settings: dict[str, Any]) -> dict[str, dict]:
    if not path.exists():
        return {}
    content = results.read(path)
    if content["settings"] != settings:
        raise ValueError(f"{path} holds runs of {content['settings']}, not of {settings}.")
    return content["runs"]


def _job(family: str, case: str, choice: tuple, settings: dict[str, Any], path: Path) -> None:
    try:
        outcome = play(family, cases(family, *choice)[case], **settings)
    except Exception as error:
        error.add_note(f"The case was {case}, in {family}.")
        raise
    path.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(path.parent / ".lock"):
        runs = _runs(path, settings)
        runs.setdefault(family, {})[case] = outcome
        ordered = {name: runs[name] for name in FAMILIES if name in runs}
        results.write_record(path, {"settings": settings, "runs": ordered})
