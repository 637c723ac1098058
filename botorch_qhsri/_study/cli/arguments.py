"""The command line's grammar."""

import argparse
import glob
import math
import os
import re
from collections.abc import Callable, Sequence
from typing import Any

import botorch_qhsri
from botorch_qhsri._study.durations import seconds

_EXAMPLES = """examples:
  qhsri init study.toml
  qhsri run study.toml --q 64 --budget 2000 --workers 8
  qhsri ask study.toml --q 96 --csv plate.csv
  qhsri tell study.toml plate.csv
  qhsri show study.toml --report report.html
  qhsri run Hartmann --q 100 --budget 1000
  qhsri compare Hartmann --plot gaps.png
  qhsri run mysim:simulate --bounds 0:1 -5:10 --noisy --minimize --q 200 --budget 5000 \\
      --workers 8 --journal run.jsonl
  qhsri show run.jsonl --csv run.csv
"""
_SIGNED_LISTS = ("--bounds", "--ref-point")


def parse(argv: Sequence[str]) -> argparse.Namespace:
    """The arguments of a command. Bad ones end the process with status 2."""
    parser = argparse.ArgumentParser(
        prog="qhsri",
        description="Massively parallel Bayesian optimisation.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=botorch_qhsri.__version__)
    commands = parser.add_subparsers(dest="command", required=True)
    for name, describe, summary in (
        ("init", _add_init, "write a commented study to start from"),
        ("run", _add_run, "optimise a study, a BoTorch test function, or your own function"),
        ("ask", _add_ask, "write a sheet of evaluations to run"),
        ("tell", _add_tell, "store the results in a sheet"),
        (
            "evaluate",
            _add_evaluate,
            "run one row of a sheet and store it, as a task of a job array",
        ),
        ("abandon", _add_abandon, "forget pending evaluations that will never be told"),
        ("queue", _add_designs, "have the next batch start with the designs in a sheet"),
        ("predict", _add_predict, "print what the model expects of the designs in a sheet"),
        ("show", _add_show, "print a campaign's progress and best designs"),
        ("compare", _add_compare, "run qHSRI beside other batch methods, on the same seeds"),
    ):
        keywords: dict[str, Any] = {"description": summary, "allow_abbrev": name == "show"}
        describe(commands.add_parser(name, help=summary, **keywords))
    return parser.parse_args(_shield_negatives(argv))


def is_study(name: str) -> bool:
    """Whether a command's first argument names a study file."""
    return name.lower().endswith(".toml")


def _add_init(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("study", nargs="?", default="study.toml", help="default: study.toml")


def _add_study(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("study", help="a .toml file")
    add("--journal", metavar="FILE", help="in place of the study's own")
    add("--wait", type=_seconds, default="1h", metavar="TIME", help="for other writers (1h)")


def _add_model(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--device", default="cpu", help="where the model and the search run, such as cuda")
    add("--warp", type=_warp, metavar="auto|off", help="transform skewed outcomes (default: auto)")


def _add_timeout(parser: argparse.ArgumentParser) -> None:
    summary = "kill an evaluation after this long"
    parser.add_argument("--timeout", type=_timeout, metavar="TIME", help=summary)


def _add_ask(parser: argparse.ArgumentParser) -> None:
    _add_study(parser)
    add = parser.add_mutually_exclusive_group(required=True).add_argument
    add("--q", type=_count(1), help="how many new evaluations")
    add("--pending", action="store_true", help="list the pending ones again instead")
    summary = "a .csv, .tsv or .xlsx file (default: standard output)"
    parser.add_argument("--csv", default="-", metavar="FILE", help=summary)
    _add_model(parser)


class _Expanded(argparse.Action):
    """Expands patterns that the shell has left, as those of Windows do. A file's own name wins."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option: Any = None) -> None:
        paths = []
        for word in values:
            pattern = os.path.expanduser(word)
            paths += [word] if os.path.exists(pattern) else sorted(glob.glob(pattern)) or [word]
        setattr(namespace, self.dest, paths)


def _add_tell(parser: argparse.ArgumentParser) -> None:
    _add_study(parser)
    add = parser.add_argument
    summary = "CSV or .xlsx, or a pattern such as results/*.csv; - is standard input"
    add("sheets", nargs="+", action=_Expanded, metavar="sheet", help=summary)
    add("--replace", action="store_true", help="correct results that are already stored")
    add("--as-new", action="store_true", help="store rows without ids even if equal ones exist")
    _add_reading(parser)


def _add_designs(parser: argparse.ArgumentParser) -> None:
    _add_study(parser)
    parser.add_argument("designs", metavar="sheet", help="CSV or .xlsx; - is standard input")
    _add_reading(parser)


def _add_predict(parser: argparse.ArgumentParser) -> None:
    _add_designs(parser)
    parser.add_argument("--level", type=_number, default=0.9, help="of the intervals (0.9)")


def _add_reading(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--outside", action="store_true", help="accept values beyond their ranges")
    add("--decimal", choices=("point", "comma"), help="if the numbers do not show it")
    add("--encoding", metavar="NAME", help="such as cp1251, if it is not found by itself")
    add("--sheet", metavar="NAME", help="the worksheet of a workbook")


def _add_evaluate(parser: argparse.ArgumentParser) -> None:
    _add_study(parser)
    parser.add_argument("sheet", help="as `qhsri ask` wrote it")
    parser.add_argument("--row", type=_count(1), required=True, metavar="N", help="counted from 1")
    _add_timeout(parser)


def _add_abandon(parser: argparse.ArgumentParser) -> None:
    _add_study(parser)
    parser.add_argument("ids", type=_count(1), nargs="*", metavar="id")
    parser.add_argument("--all", action="store_true", help="every pending evaluation")


def _add_show(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("campaign", help="a study or a journal; its run may be under way")
    add("--journal", metavar="FILE", help="in place of the study's own")
    add("--top", type=_count(1), metavar="N", help="designs to list")
    add("--q", type=_count(1), help="the next batch, for its gain (default: the largest so far)")
    add("--csv", metavar="FILE", help="export every evaluation; - is standard output")
    add("--report", metavar="FILE", help="write an HTML page with charts")
    add("--plausible", metavar="FILE", help="write 1,000 draws of a calibration's parameters")


def _add_run(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("function", help="study.toml, a BoTorch test function such as Hartmann, or module:function")
    add("--q", type=_count(1), help="evaluations at a time (default: --workers, or 100)")
    add("--budget", type=_count(1), default=1000, help="evaluations in all (default: 1000)")
    add("--journal", metavar="FILE", help="store every step, and resume if the file exists")
    add("--time-limit", type=_seconds, metavar="TIME", help="start nothing after 90s, 20m, 12h ...")
    add("--stop-gain", type=_positive, metavar="Y", help="stop once a batch is to gain less")
    add("--seed", type=_count(0), help="fix the random choices")
    _add_timeout(parser)
    _add_model(parser)
    add("--noisy", action="store_true", help="runs of one design differ, so replicate")
    add("--max-replicates", type=_count(1), metavar="N", help="runs of one design at most")
    add("--objectives", type=_count(1), metavar="K", help="number of objectives")
    add("--ref-point", type=_number, nargs="+", metavar="Y", help="worst objectives of interest")
    add("--quiet", action="store_true", help="show no progress bar")

    add = parser.add_argument_group("your own function").add_argument
    add("--bounds", type=_interval, nargs="+", metavar="LOW:HIGH", help="one for each variable")
    add("--widen", action="store_true", help="let the journal adopt wider --bounds")
    add("--minimize", action="store_true", help="the default is to maximise")
    add("--integer", type=_count(0), nargs="+", metavar="I", help="whole-number variables, from 0")
    add("--constraints", type=_count(1), metavar="C", help="C more outputs, feasible if >= 0")
    add("--numpy", action="store_true", help="pass each design as an array, not a tensor")
    add("--pass-seed", action="store_true", help="call function(x, seed=...)")

    add = parser.add_argument_group("test functions").add_argument
    add("--dim", type=_count(1), metavar="D", help="number of variables, where there is a choice")
    add("--noise", type=_positive, metavar="SD", help="add Gaussian noise; implies --noisy")

    group = parser.add_argument_group("where evaluations run (default: in this process)")
    add = group.add_mutually_exclusive_group().add_argument
    add("--workers", type=_count(1), metavar="N", help="processes on this machine")
    add("--scheduler", metavar="ADDRESS", help="a Dask scheduler")
    group.add_argument("--synchronous", action="store_true", help="wait for each whole batch")


def _add_compare(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("function", help="a BoTorch test function such as Hartmann, or study.toml")
    add("--q", type=_count(1), default=20, help="evaluations in a batch (20)")
    add("--batches", type=_count(1), default=3, metavar="N", help="after the initial design (3)")
    add("--seeds", type=_count(1), default=3, metavar="N", help="runs of each method (3)")
    names = ("qhsri", "generator", "qlognei", "qlognehvi", "thompson", "sobol")
    add("--methods", nargs="+", choices=names, metavar="NAME", help="only these of: %(choices)s")
    add("--device", default="cpu", help="where the models and the searches run, such as cuda")
    summary = "stop a method that takes longer to choose one batch (10m)"
    add("--batch-limit", type=_timeout, default="10m", metavar="TIME", help=summary)
    add("--plot", metavar="FILE", help="draw the gaps over evaluations and time (extra: plot)")
    add("--quiet", action="store_true", help="show no progress bar")

    add = parser.add_argument_group("test functions").add_argument
    add("--dim", type=_count(1), metavar="D", help="number of variables, where there is a choice")
    add("--objectives", type=_count(1), metavar="K", help="number of objectives, likewise")
    add("--noise", type=_positive, metavar="SD", help="add Gaussian noise")
    parser.set_defaults(noisy=False, ref_point=None)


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


def _positive(text: str) -> float:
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
    try:
        return seconds(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def _timeout(text: str) -> float:
    if _seconds(text) == 0:
        raise argparse.ArgumentTypeError(f"{text!r} is not a time above 0")
    return _seconds(text)


def _warp(text: str) -> str | bool:
    if text not in ("auto", "off"):
        raise argparse.ArgumentTypeError(f"{text!r} is neither auto nor off")
    return text == "auto" and text
