"""The tables of `experiments.noise` and `experiments.coverage`."""

from pathlib import Path
from statistics import fmean, median

from benchmarks.harness.results import read
from benchmarks.report.tables import markdown

LEARNT, COVERAGE = Path("noise/learnt.json"), Path("noise/coverage.json")
_SCORES = {
    "noise error": ("noise_error", ".3f"),
    "log score": ("log_score", ".3f"),
    "runs covered": ("run_coverage", ".1%"),
    "mean covered": ("mean_coverage", ".1%"),
}


def make_tables(results: Path) -> dict[str, str]:
    """The tables "noise-learnt" and "noise-coverage", as far as `results` holds their records."""
    makers = {"noise-learnt": (LEARNT, _learnt), "noise-coverage": (COVERAGE, _coverage)}
    return {
        name: markdown(make(read(results / path)))
        for name, (path, make) in makers.items()
        if (results / path).exists()
    }


def _learnt(record: dict) -> list[dict]:
    return [
        {
            "case": row["case"],
            "d": row["dim"],
            "designs x runs": f"{row['designs']} x "
            + " to ".join(map(str, sorted(set(row["runs"])))),
            **{
                title: " / ".join(
                    format(median(run[key] for run in runs), style)
                    for runs in row["scores"].values()
                )
                for title, (key, style) in _SCORES.items()
            },
        }
        for row in record["rows"]
    ]


def _coverage(record: dict) -> list[dict]:
    groups = {**record["runs"], "all": [run for runs in record["runs"].values() for run in runs]}
    return [
        {
            "problem": name,
            "campaigns": len(runs),
            **{
                f"{level:.0%} interval holds": f"{fmean(_holds(run, i) for run in runs):.0%}"
                for i, level in enumerate(record["levels"])
            },
            "estimate too good": f"{fmean(run['estimate'] > run['truth'] for run in runs):.0%}",
        }
        for name, runs in groups.items()
    ]


def _holds(run: dict, level: int) -> bool:
    lower, upper = run["intervals"][level]
    return lower <= run["truth"] <= upper
