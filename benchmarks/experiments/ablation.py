"""What each part of the method is worth: `python -m benchmarks.experiments.ablation`.

Each variant is `Optimizer` with one part undone. Runs are stored and resumed like those of the
suites, whose own runs of `qhsri` are the defaults that `ablation_tables` compares them with.
"""

import argparse
import math
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from unittest import mock

import torch
from botorch.test_functions import Hartmann

from benchmarks.harness import results
from benchmarks.harness.loop import Case, Setup
from benchmarks.harness.runner import run_suite
from benchmarks.harness.standalone import product
from benchmarks.harness.suites import SUITES
from botorch_qhsri import QHSRIOptions, _tuning, fit_gp, optimize_qhsri
from botorch_qhsri._qhsri.batch.distinct import DistinctBatch

_ONE = ("single/branin12", "single/hartmann12", "heldout/rosenbrock6")
_SEVERAL = ("multi/dtlz2", "multi/zdt1")
_NOISY = ("replication/noisy-branincurrin", "replication/noisy-hartmann6-0.3")
_VALLEYS = ("bbob/bbob10-f10", "bbob/bbob10-f11")


@dataclass(frozen=True)
class Variant:
    """Other `keywords` of `Optimizer`, or `patches` of the package, on some suite/problem."""

    label: str
    problems: tuple[str, ...]
    keywords: dict = field(default_factory=dict)
    patches: dict = field(default_factory=dict)
    seeds: int = 6


def _options(**given: object) -> dict:
    return {"options": QHSRIOptions(**given)}


_complementary = DistinctBatch._complementary
_FIRST_ASSET_ONLY = {
    "_qhsri.batch.distinct.DistinctBatch._complementary": lambda batch, support, *rest: (
        _complementary(batch, support[:1], *rest)
    )
}

VARIANTS = {
    "no-warp": Variant("no warps", _ONE, {"warp": False}),
    "no-region": Variant("no region", _ONE + _VALLEYS, patches={"_tuning.REGION_SHARE": 0}),
    "no-alignment": Variant("a region not aligned", _VALLEYS, patches={"_tuning.ALIGNMENTS": 0}),
    "always-turned": Variant(
        "a region's axes always turned",
        ("single/branin12", "bbob/bbob10-f2", "bbob/bbob10-f3"),
        patches={"_tuning.REGION_TURNING": (0, 0), "_loop.surrogate.Surrogate.loss": lambda *_: 0},
    ),
    "no-basins": Variant(
        "no runner-up basins", ("basins/hartmann6",), {}, {"_tuning.VALLEY": math.inf}, seeds=20
    ),
    "no-weights": Variant(
        "one asset a round, the rest by EI", _ONE[:2] + _SEVERAL, patches=_FIRST_ASSET_ONLY
    ),
    "one-round": Variant("conditioning=False", _ONE[:2] + _SEVERAL, _options(conditioning=False)),
    "no-spacing": Variant("no spacing", _ONE[:2], patches={"_tuning.SPACING": 0}),
    "front": Variant('returns="front"', _SEVERAL, _options(returns="front")),
    "no-exploration": Variant(
        "no exploratory round",
        (*_SEVERAL, "multi/zdt1/qhsri-generator"),
        patches={"_tuning.EXPLORATORY_BETA": _tuning.BETA},
    ),
    "no-noisy-beta": Variant(
        "a noisy front explored as a quiet one",
        ("pairs/noisy-p1", "pairs/noisy-p2"),
        patches={"_tuning.QUIET_NOISE": math.inf},
        seeds=10,
    ),
    "no-shortfall": Variant(
        "one run for each further design, whatever its EI",
        (_NOISY[0], "pairs/noisy-p1", "pairs/noisy-p2"),
        patches={"_tuning.SPREAD_SHORTFALL": math.inf},
    ),
    "no-spreading": Variant("no spreading", _NOISY, patches={"_tuning.SPREAD_DESIGNS": 0}),
}


def find_case(name: str) -> tuple[str, Case]:
    """For suite/problem[/method]: the suite, and its case with the most batches of 20 or more."""
    suite, problem, method, *_ = *name.split("/"), "qhsri"
    cases = [c for c in SUITES[suite] if (c.problem, c.method) == (problem, method) and c.q >= 20]
    return suite, max(cases, key=lambda case: case.batches)


def run_variant(variant: Variant, cases: dict[Case, int], folder: Path) -> None:
    with ExitStack() as stack:
        for target, value in variant.patches.items():
            stack.enter_context(mock.patch(f"botorch_qhsri.{target}", value))
        for case, seeds in cases.items():
            method = product(**variant.keywords) if case.method == "qhsri" else None
            run_suite({case: seeds}, folder, Setup(), method=method)


def weighted_rows(q: int) -> int:
    """How many rows of a default batch on Hartmann6, with 200 observations, held a weight."""
    problem, held, allocate = Hartmann(negate=True), [], DistinctBatch.allocate
    X = torch.quasirandom.SobolEngine(6, scramble=True, seed=0).draw(200, dtype=torch.float64)

    def record(batch, portfolio):
        held.append(batch.candidates.X[portfolio.support(with_lead=False)])
        allocate(batch, portfolio)

    with mock.patch.object(DistinctBatch, "allocate", record):
        rows, _ = optimize_qhsri(fit_gp(X, problem(X), problem.bounds), problem.bounds, q, seed=0)
    return int((rows[:, None] == torch.cat(held)).all(-1).any(-1).sum())


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--variants", nargs="+", choices=VARIANTS, default=list(VARIANTS))
    parser.add_argument("--out", type=Path, default=Path("build/benchmarks"))
    given = parser.parse_args(arguments)
    counts = [{"q": q, "weighted": weighted_rows(q)} for q in (100, 1000)]
    results.write_record(given.out / "ablation" / "rows" / "weighted.json", {"rows": counts})
    for name in given.variants:
        variant = VARIANTS[name]
        cases = {c: min(variant.seeds, SUITES[s][c]) for s, c in map(find_case, variant.problems)}
        run_variant(variant, cases, given.out / "ablation" / name)


if __name__ == "__main__":
    main()
