"""The table of `experiments.plate`."""

from pathlib import Path
from statistics import fmean

from benchmarks.harness.results import read
from benchmarks.report.tables import markdown

PLATE = Path("campaign/plate.json")


def make_tables(results: Path) -> dict[str, str]:
    """The table "plate", if `results` holds its record."""
    if not (results / PLATE).exists():
        return {}
    record = read(results / PLATE)
    rows = [
        {"plates": name}
        | {f"gap of the {key}": f"{fmean(run[key] for run in runs):.3f}" for key in runs[0]}
        for name, runs in record["runs"].items()
    ]
    method = (
        "`python -m benchmarks plate`: the true potency by which the example's answers fall short, "
        f"as means of {len(record['seeds'])} seeds. A toxic compound counts as 0."
    )
    return {"plate": f"{method}\n\n{markdown(rows)}"}
