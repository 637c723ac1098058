"""Run a suite of closed loops, or resume it. `python -m benchmarks report` shows the results."""

import argparse
from dataclasses import replace
from pathlib import Path

import torch

from benchmarks.experiments.sweeps import run_sweeps
from benchmarks.harness.loop import Setup
from benchmarks.harness.methods import METHODS
from benchmarks.harness.results import OUT
from benchmarks.harness.runner import run_suite
from benchmarks.harness.suites import RETIRED, SUITES, Suite, grid
from benchmarks.problems import PROBLEMS, Data
from botorch_qhsri._study.compare.limits import Limits

_CUSTOM = {"seeds": 3, "q": 25, "batches": 8}
_DATA = ("citycovid", "mnist", "barrel")
_LOOP_ONLY = ("problems", "methods", *_CUSTOM, "first_seed", "timeout", "memory", *_DATA)


def main(arguments: list[str] | None = None) -> None:
    options = _parser().parse_args(arguments)
    folder = options.out / options.suite
    if options.suite == "gpu":
        _refuse(options, _LOOP_ONLY)
        run_sweeps(folder, options.device, options.dtype, options.small)
    else:
        _refuse(options, ("small",))
        limits = Limits(options.timeout or Limits.seconds, options.memory or Limits.gigabytes)
        data = Data(options.citycovid, options.mnist, options.device, options.barrel)
        setup = Setup(options.device, options.dtype, limits, data)
        run_suite(_cases(options), folder, setup, options.first_seed)
    print(f"Results are in {folder}. Next: python -m benchmarks report --results {options.out}")


def _refuse(options: argparse.Namespace, names: tuple[str, ...]) -> None:
    for name in names:
        if getattr(options, name):
            raise ValueError(
                f"--{name.replace('_', '-')} does not apply to the suite {options.suite!r}."
            )


def _cases(options: argparse.Namespace) -> Suite:
    if options.suite != "custom":
        suite = (SUITES | RETIRED)[options.suite]
    elif options.problems and options.methods:
        seeds = dict.fromkeys(options.methods, _CUSTOM["seeds"])
        suite = grid(options.problems, seeds, _CUSTOM["q"], _CUSTOM["batches"])
    else:
        raise ValueError("The suite 'custom' needs --problems and --methods.")
    for field, wanted in (("problem", options.problems), ("method", options.methods)):
        absent = set(wanted or ()) - {getattr(case, field) for case in suite}
        if absent:
            raise ValueError(
                f"--{field}s: the suite {options.suite!r} has no such case with "
                f"{', '.join(sorted(absent))}; 'custom' takes any."
            )
        suite = {c: n for c, n in suite.items() if not wanted or getattr(c, field) in wanted}
    sizes = {name: getattr(options, name) for name in ("q", "batches") if getattr(options, name)}
    return {replace(case, **sizes): options.seeds or seeds for case, seeds in suite.items()}


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be a whole number of at least 1, got {text!r}")
    return int(text)


def _seed(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"must be a whole number of at least 0, got {text!r}")
    return int(text)


def _amount(text: str) -> float:
    if not float(text) > 0:
        raise argparse.ArgumentTypeError(f"must be above 0, got {text!r}")
    return float(text)


def _device(text: str) -> str:
    available = ["cpu", *(f"cuda:{index}" for index in range(torch.cuda.device_count()))]
    available += ["cuda"] * torch.cuda.is_available()
    if text not in available:
        raise argparse.ArgumentTypeError(f"this machine has {', '.join(available)}; got {text!r}")
    return text


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("python -m benchmarks run", description=__doc__)
    add = parser.add_argument
    suites = [*SUITES, "gpu", "custom"]
    add("suite", choices=[*suites, *RETIRED], metavar="SUITE", help=", ".join(suites))
    add("--problems", nargs="+", choices=PROBLEMS, metavar="NAME", help="only: %(choices)s")
    add("--methods", nargs="+", choices=METHODS, metavar="NAME", help="only: %(choices)s")
    add("--seeds", type=_count, help=f"how many (default: the suite's; custom: {_CUSTOM['seeds']})")
    add("--first-seed", type=_seed, default=0, help="default 0; BBOB runs instance seed + 1")
    add("--q", type=_count, help=f"batch size (custom: {_CUSTOM['q']})")
    add("--batches", type=_count, help=f"batches in a run (custom: {_CUSTOM['batches']})")
    add("--device", type=_device, default="cpu", help="cpu (default), cuda or cuda:N")
    add("--dtype", choices=["float64", "float32"], default="float64")
    add("--timeout", type=_amount, help=f"seconds to choose a batch (default {Limits.seconds:g})")
    add("--memory", type=_amount, help=f"resident GB (default {Limits.gigabytes:g})")
    add("--citycovid", type=Path, metavar="FOLDER", help="the public CityCOVID runs")
    add("--mnist", type=Path, metavar="FOLDER", help="MNIST's IDX files (default: 5,000 digits)")
    add("--barrel", type=Path, metavar="CSV", help="the public crossed-barrel tests")
    add("--small", action="store_true", help="gpu suite: tiny sizes, to check that it runs")
    add("--out", type=Path, default=OUT, help="folder for results (default %(default)s)")
    return parser
