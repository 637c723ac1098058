"""Tables that sum up the suites: the standing on each problem, and what was measured."""

from collections import Counter

from benchmarks.harness.suites import RETIRED, SUITES
from benchmarks.report import paired
from benchmarks.report.summary import Group
from benchmarks.report.tables import CLOCKS, interval, markdown, number

Suites = dict[str, dict[str, Group]]
"""The groups of each suite, by their setting."""

_LEFT_OUT = {"quick", "paper", "bbob", "bbob40"}  # too few seeds, or summed up over functions
_COMPARED = [name for name in SUITES | RETIRED if name not in _LEFT_OUT]


def _groups(suites: Suites) -> list[Group]:
    return [group for name in _COMPARED for group in suites.get(name, {}).values()]


def standing_table(suites: Suites, clock: str) -> str:
    """Every problem outside BBOB: our method beside its strongest peer, with the time of each."""
    rows = []
    for group in _groups(suites):
        if (found := paired.strongest_peer(group)) is None:
            continue
        ours, peer, result = found
        row = {"problem": ours.setting, "ours": ours.label, "strongest peer": peer.label}
        row |= {"seeds": result.pairs, "gap ratio": interval(result), "we are": result.verdict}
        times = (number(round(series.per_batch(clock), 3)) for series in (ours, peer))
        row[f"{CLOCKS[clock]} a batch, ours / peer"] = " / ".join(times)
        rows.append(row)
    return markdown(rows) if rows else ""


def provenance_table(suites: Suites) -> str:
    """The commits that each method's runs measured."""
    runs: dict[str, Counter] = {}
    for series in (s for groups in suites.values() for group in groups.values() for s in group):
        commits = (run.get("commit") or "not recorded" for run in series.runs)
        runs.setdefault(series.label, Counter()).update(commits)
    rows = [
        {"method": label, "commit (runs)": ", ".join(f"{c} ({n})" for c, n in counts.items())}
        for label, counts in runs.items()
    ]
    return markdown(rows) if rows else ""
