"""The command line's grammar."""

import argparse
import math
import re
from collections.abc import Callable, Sequence
from importlib.metadata import version

_EXAMPLES = """examples:
  qhsri run Hartmann --q 100 --budget 1000
  qhsri run mysim:simulate --bounds 0:1 -5:10 --noisy --minimize --q 200 --budget 5000 \\
      --workers 8 --journal run.jsonl
  qhsri show run.jsonl --csv run.csv
"""
_SIGNED_LISTS = ("--bounds", "--ref-point")
_UNIT_SECONDS = {"s": 1, "m": 60, "h": 3600, "d": 86400}


def parse(argv: Sequence[str]) -> argparse.Namespace:
    """The arguments of `qhsri run` or `qhsri show`. Bad ones end the process with status 2."""
    parser = argparse.ArgumentParser(
        prog="qhsri",
        description="Massively parallel Bayesian optimisation.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=version("botorch_qhsri"))
    commands = parser.add_subparsers(dest="command", required=True)
    summary = "optimise a BoTorch test function, or your own"
    _add_run(commands.add_parser("run", help=summary, description=summary, allow_abbrev=False))
    summary = "print a journal's progress and best designs"
    show = commands.add_parser("show", help=summary, description=summary)
    show.add_argument("journal", help="it may belong to a run that is under way")
    show.add_argument("--top", type=_count(1), metavar="N", help="designs to list")
    show.add_argument("--csv", metavar="FILE", help="export every evaluation; - is standard output")
    return parser.parse_args(_shield_negatives(argv))


def _add_run(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("function", help="a BoTorch test function such as Hartmann, or module:function")
    add("--q", type=_count(1), help="evaluations at a time (default: --workers, or 100)")
    add("--budget", type=_count(1), default=1000, help="evaluations in all (default: 1000)")
    add("--journal", metavar="FILE", help="store every step, and resume if the file exists")
    add("--time-limit", type=_seconds, metavar="TIME", help="start nothing after 90s, 20m, 12h ...")
    add("--seed", type=_count(0), help="fix the random choices")
    add("--device", default="cpu", help="where the model and the search run, such as cuda")
    add("--noisy", action="store_true", help="runs of one design differ, so replicate")
    add("--max-replicates", type=_count(1), metavar="N", help="runs of one design at most")
    add("--objectives", type=_count(1), metavar="K", help="number of objectives")
    add("--ref-point", type=_number, nargs="+", metavar="Y", help="worst objectives of interest")
    add("--quiet", action="store_true", help="show no progress bar")

    add = parser.add_argument_group("your own function").add_argument
    add("--bounds", type=_interval, nargs="+", metavar="LOW:HIGH", help="one for each variable")
    add("--minimize", action="store_true", help="the default is to maximise")
    add("--integer", type=_count(0), nargs="+", metavar="I", help="whole-number variables, from 0")
    add("--constraints", type=_count(1), metavar="C", help="C more outputs, feasible if >= 0")
    add("--numpy", action="store_true", help="pass each design as an array, not a tensor")
    add("--pass-seed", action="store_true", help="call function(x, seed=...)")

    add = parser.add_argument_group("test functions").add_argument
    add("--dim", type=_count(1), metavar="D", help="number of variables, where there is a choice")
    add("--noise", type=_deviation, metavar="SD", help="add Gaussian noise; implies --noisy")

    group = parser.add_argument_group("where evaluations run (default: in this process)")
    add = group.add_mutually_exclusive_group().add_argument
    add("--workers", type=_count(1), metavar="N", help="processes on this machine")
    add("--scheduler", metavar="ADDRESS", help="a Dask scheduler")
    group.add_argument("--synchronous", action="store_true", help="wait for each whole batch")


def _shield_negatives(argv: Sequence[str]) -> list[str]:
    """Put a space before values such as -5:10 and -1e3, which argparse takes for options."""
    shielded, in_list = [], False
    for word in argv:
        name, equals, value = word.partition("=")
        if in_list and re.match(r"-([\d.]|\w*:)", word):
            shielded.append(" " + word)
        elif equals and name in _SIGNED_LISTS:
            shielded += [name, " " + value]
            in_list = True
        else:
            shielded.append(word)
            in_list = word in _SIGNED_LISTS or (in_list and not word.startswith("-"))
    return shielded


def _count(minimum: int) -> Callable[[str], int]:
    def convert(text: str) -> int:
        if not re.fullmatch(r"\d+(_\d+)*", text) or int(text) < minimum:
            raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of {minimum} or more")
        return int(text)

    return convert


def _number(text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise argparse.ArgumentTypeError(f"{text.strip()!r} is not a finite number")
    return value


def _deviation(text: str) -> float:
    if _number(text) <= 0:
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive number")
    return float(text)


def _interval(text: str) -> tuple[float, float]:
    if text.count(":") != 1:
        raise argparse.ArgumentTypeError(f"{text.strip()!r} is not of the form LOW:HIGH")
    low, high = map(_number, text.split(":"))
    if low > high:
        raise argparse.ArgumentTypeError(f"{text.strip()!r} has LOW above HIGH")
    return low, high


def _seconds(text: str) -> float:
    match = re.fullmatch(r"(\d+\.?\d*|\.\d+)([smhd]?)", text)
    if match is None:
        raise argparse.ArgumentTypeError(f"{text!r} is not a time such as 90s, 20m, 12h or 2d")
    return float(match[1]) * _UNIT_SECONDS[match[2] or "s"]
