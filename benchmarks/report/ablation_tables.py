"""The tables of docs/method.md, from the stored runs of `experiments.ablation`."""

from pathlib import Path

from benchmarks.experiments.ablation import VARIANTS, find_case
from benchmarks.harness import results
from benchmarks.harness.loop import Case, Setup, final_gap
from benchmarks.report import paired
from benchmarks.report.tables import interval, markdown

_BEST_BASIN = 0.1  # Hartmann6's local optimum leaves a gap of 0.12
_LEAST_GAP = 1e-8
_MODELS = {"qhsri": "", "qhsri-generator": ", the generator on BoTorch's default GP"}


def make_tables(root: Path) -> dict[str, str]:
    rows = []
    for name, variant in VARIANTS.items():
        for position, (suite, case) in enumerate(map(find_case, variant.problems)):
            without, default = _gaps(root / "ablation" / name, case), _gaps(root / suite, case)
            seeds = sorted(without.keys() & default.keys())
            if (comparison := paired.ratio(without, default)) is None:
                continue
            effect = interval(comparison)
            if suite == "basins":
                found = (sum(gaps[s] < _BEST_BASIN for s in seeds) for gaps in (without, default))
                effect = "best basin on {} seeds, against {}".format(*found)
            rows.append(
                {
                    "variant": "" if position else variant.label,
                    "problem": f"{case.problem}, {case.batches} x {case.q}" + _MODELS[case.method],
                    "seeds": len(seeds),
                    "its gap over the default's (95% interval)": effect,
                }
            )
    tables = {"ablation": markdown(rows) if rows else "No runs are stored."}
    if (path := root / "ablation" / "rows" / "weighted.json").exists():
        counts = results.read(path)["rows"]
        tables["weighted-rows"] = markdown(
            [{"q": f"{row['q']:,}", "rows that held a weight": row["weighted"]} for row in counts]
        )
    return tables


def _gaps(folder: Path, case: Case) -> dict[int, float]:
    runs = results.CaseFile(folder, case, Setup()).runs()
    return {run["seed"]: max(final_gap(run), _LEAST_GAP) for run in runs if run["status"] == "done"}
