"""`QHSRIOptions.paper()` beside the claims and timings of Binois, Collier and Ozik."""

from collections import Counter
from pathlib import Path

import numpy as np

from benchmarks.harness.suites import SUITES
from benchmarks.report.paired import LEAST_PAIRS, compare
from benchmarks.report.summary import LABELS, Group, Series, find, load
from benchmarks.report.tables import markdown, number

# A claim, the method that stands for its rival here, and whether it is about noisy problems.
_CLAIMS = [
    ("on par with qEI", "qlogei", False),
    ("on par with qAEI", "qaei", False),
    ("on par with qEHI, or better", "qlognehvi", False),
    ("better than Thompson sampling", "thompson", False),
    ("level with Thompson sampling under noise, or better", "thompson", True),
    ("better than PF, or level on fronts", "pf", False),
    ("better than PF under noise", "pf", True),
    ("better than random search under noise", "sobol", True),
]
_UNIQUE = 0.2
_FORMS = ("qhsri-paper", "qhsri")

# Mean seconds of a whole run, from the paper's two tables of timings. qLogNEHVI stands for qEHI.
_SECONDS = {
    "branin12, 20 x 25": {"qhsri-paper": 451, "pf": 423, "thompson": 1760, "qaei": 5856},
    "noisy-branin, 20 x 25": {"qhsri-paper": 57, "pf": 342, "thompson": 305, "qaei": 2470},
    "p1-6d, 10 x 50": {"qhsri-paper": 678, "pf": 580, "qlognehvi": 16308},
}


def make_tables(results: Path) -> dict[str, str]:
    """The tables "paper-claims" and "paper-times"."""
    groups = [group for suite in SUITES for group in load(results / suite).values()]
    return {"paper-claims": _claims(groups), "paper-times": _times(load(results / "paper"))}


def _claims(groups: list[Group]) -> str:
    groups = [group for group in groups if find(group, "qhsri-paper")]
    rows = []
    for claim, rival, noisy in _CLAIMS:
        chosen = [group for group in groups if group[0].noisy == noisy]
        cells = {LABELS[form]: _tally(chosen, form, rival) for form in _FORMS}
        rows.append({"the paper's claim": claim, **cells})
    noisy_groups = [group for group in groups if group[0].noisy]
    cells = {LABELS[form]: _unique([find(g, form) for g in noisy_groups]) for form in _FORMS}
    rows.append({"the paper's claim": f"under {_UNIQUE:.0%} distinct designs under noise", **cells})
    return markdown(rows)


def _tally(groups: list[Group], form: str, rival: str) -> str:
    verdicts = []
    for group in groups:
        ours, theirs = find(group, form), find(group, rival)
        if ours and theirs and (result := compare(ours, theirs)) and result.pairs >= LEAST_PAIRS:
            verdicts.append((ours.case.problem, result.verdict))
    counts = Counter(verdict for _, verdict in verdicts)
    parts = [f"{name} on {counts[name]}" for name in ("ahead", "tie") if counts[name]]
    if lost := [problem for problem, verdict in verdicts if verdict == "behind"]:
        parts.append(f"behind on {', '.join(lost)}")
    return "; ".join(parts) or "not measured"


def _unique(found: list[Series | None]) -> str:
    shares = [series.unique_share for series in found if series]
    if not shares:
        return "not measured"
    held = sum(share < _UNIQUE for share in shares)
    return f"on {held} of {len(shares)} ({min(shares):.0%} to {max(shares):.0%})"


def _times(groups: dict[str, Group]) -> str:
    rows = []
    for setting, published in _SECONDS.items():
        for index, (method, seconds) in enumerate(published.items()):
            series = find(groups.get(setting, []), method)
            here = number(np.mean(series.elapsed("cpu")[:, -1])) if series else "not run"
            rows.append(
                {
                    "problem": "" if index else setting,
                    "method": "qEHI" if method == "qlognehvi" else LABELS[method],
                    "s a run in the paper": number(seconds),
                    "CPU s a run here": here,
                }
            )
    return markdown(rows)
