"""The calibration family: a row for each method, and our own coverage and cost."""

from pathlib import Path

import numpy as np
from scipy.stats import gmean

from benchmarks.harness.results import read

_METHODS = {
    "qhsri": "`observed=`",
    "misfit-alone": "ours, on the misfit alone",
    "es-mda": "ES-MDA",
    "cma-es": "CMA-ES",
    "least-squares": "SciPy's `least_squares`",
    "dfo-ls": "DFO-LS, one run at a time",
}
_FOUR_DIGITS, _SIMILAR = 1e-4, 1.5


def make_tables(results: Path) -> dict[str, str]:
    return tables_of(results / "calibration")


def tables_of(folder: Path) -> dict[str, str]:
    stored = {path.stem: read(path)["runs"] for path in folder.glob("*.json")}
    rows = [["", "smooth", "outbreak", "NIST", "CityCOVID", "CPU s"]]
    for method in filter(stored.__contains__, _METHODS):
        runs = stored[method]
        cells = [_cell(group, runs) for group in ("smooth", "outbreak", "nist", "citycovid")]
        seconds = [run["seconds"] for run in runs.get("smooth", {}).values()]
        rows.append([_METHODS[method], *cells, f"{np.mean(seconds):.1f}" if seconds else ""])
    checks = [["", "measured"]]
    if nist := stored.get("qhsri", {}).get("nist"):
        good = sum(r["gap"] < _FOUR_DIGITS and r["deviation"] < _SIMILAR for r in nist.values())
        label = "NIST sets solved, with every deviation within 1.5 times the certified one"
        checks.append([label, f"{good} of {len(nist)}"])
    for kind, problems in stored.get("coverage", {}).items():
        held = np.concatenate(problems)
        share = f"{held.mean():.0%} of {len(held)}, in {len(problems)} problems"
        checks.append([f"90% intervals that hold the truth: {kind}", share])
    for size, cost in stored.get("cost", {}).items():
        checks.append([f"a step, runs x outputs: {size}", f"{cost['seconds']} s, {cost['GB']} GB"])
    return {"calibration": _markdown(rows), "calibration-checks": _markdown(checks)}


def _cell(group: str, runs: dict) -> str:
    if not (own := list(runs.get(group, {}).values())):
        return ""
    if group == "citycovid":
        return f"{np.mean([run['score'] for run in own]):.0%}"
    gaps = np.array([run["gap"] for run in own])
    if group == "nist":
        return f"{(gaps < _FOUR_DIGITS).sum()} of {len(gaps)}"
    return f"{gmean(gaps):.0e}" if group == "smooth" else f"{1000 * gmean(gaps):.2f}"


def _markdown(rows: list[list[str]]) -> str:
    if len(rows) == 1:
        return "No runs are stored."
    return "\n".join(
        f"| {' | '.join(row)} |" for row in [rows[0], ["---"] * len(rows[0]), *rows[1:]]
    )
