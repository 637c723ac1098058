"""What each departure from the paper is worth: `python -m benchmarks.ablation`.

Each variant undoes one of them. Runs are stored and resumed like those of the suites.
"""

import argparse
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np

from benchmarks import methods
from benchmarks.loop import Case, Setup, final_gap
from benchmarks.results import CaseFile
from benchmarks.runner import run_suite
from benchmarks.suites import SUITES
from benchmarks.tables import markdown, number
from botorch_qhsri import QHSRIOptions
from botorch_qhsri._tuning import BETA

PROBLEMS = {
    "single": ("hartmann6", "branin12", "hartmann12"),
    "multi": ("dtlz2", "branincurrin", "zdt1"),
    "noisy": ("noisy-branin", "noisy-hartmann6"),
    "pairs": ("noisy-p1",),
}


@dataclass(frozen=True)
class Variant:
    """Other `options`, or other values for private `constants`, on the problems of `suites`."""

    label: str
    suites: tuple[str, ...]
    options: dict = field(default_factory=dict)
    constants: dict = field(default_factory=dict)


VARIANTS = {
    "default": Variant("the defaults", tuple(PROBLEMS)),
    "one-round": Variant("conditioning=False", tuple(PROBLEMS), {"conditioning": False}),
    "front": Variant('returns="front"', ("multi", "pairs"), {"returns": "front"}),
    "no-filter": Variant("min_probability=0", ("single", "noisy"), {"min_probability": 0}),
    "strict-filter": Variant("min_probability=1/3", ("noisy",), {"min_probability": 1 / 3}),
    "no-spacing": Variant(
        "no spacing",
        ("single", "multi"),
        constants={"SPACING": 0, "LEAST_SPACING": 0},
    ),
    "no-bold-round": Variant("no bold round", ("multi",), constants={"EXPLORATORY_BETA": BETA}),
    "no-spreading": Variant("no spreading", ("noisy", "pairs"), constants={"SPREAD_DESIGNS": 0}),
}


def median_gap(name: str, case: Case, seeds: int, folder: Path) -> float:
    """Run the seeds of one variant on one case that `folder` lacks."""
    variant = VARIANTS[name]
    method = partial(methods.qhsri, options=QHSRIOptions(**variant.options))
    with ExitStack() as stack:
        stack.enter_context(mock.patch.dict(methods.METHODS, qhsri=method))
        for constant, value in variant.constants.items():
            stack.enter_context(mock.patch(f"botorch_qhsri._tuning.{constant}", value))
        run_suite({case: seeds}, folder, Setup())
    runs = CaseFile(folder, case, Setup()).runs()
    return float(np.median([final_gap(run) for run in runs if run["seed"] < seeds]))


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--variants", nargs="+", choices=VARIANTS, default=list(VARIANTS))
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--out", type=Path, default=Path("build/benchmarks"))
    given = parser.parse_args(arguments)
    if given.seeds < 1:
        parser.error(f"--seeds must be at least 1, got {given.seeds}")
    rows = []
    for name in given.variants:
        rows.append({"variant": VARIANTS[name].label})
        for suite in VARIANTS[name].suites:
            folder = given.out / (suite if name == "default" else f"ablation/{name}")
            for case in SUITES[suite]:
                if case.method == "qhsri" and case.problem in PROBLEMS[suite]:
                    rows[-1][case.problem] = number(median_gap(name, case, given.seeds, folder))
    print(markdown(rows))


if __name__ == "__main__":
    main()
