"""Tables that sum up the suites: the README's, and the standing on each problem."""

from collections import Counter

from benchmarks.harness.suites import RETIRED, SUITES
from benchmarks.report import bbob_summary, paired
from benchmarks.report.paired import Comparison
from benchmarks.report.summary import Group, Series, find
from benchmarks.report.tables import CLOCKS, interval, markdown, number

Suites = dict[str, dict[str, Group]]
"""The groups of each suite, by their setting."""

_LEFT_OUT = {"quick", "paper", "bbob", "bbob40"}  # too few seeds, or summed up over functions
_COMPARED = [name for name in SUITES | RETIRED if name not in _LEFT_OUT]
_SPEED = ("single", "hartmann6, 8 x 25")
_SHOWN = {
    "gap under noise": ("noisy", "noisy-branin, 20 x 25"),
    "missing hypervolume": ("multi", "branincurrin, 4 x 20"),
}


def _groups(suites: Suites) -> list[Group]:
    return [group for name in _COMPARED for group in suites.get(name, {}).values()]


def _line(what: str, ours: Series, theirs: Series, result: Comparison) -> dict:
    return {
        "measure": what,
        "problem, batches x q": ours.setting,
        "ours": ours.label,
        "peer": theirs.label,
        "ours / peer (95% interval)": interval(result),
        "we are": result.verdict,
    }


def headline_table(suites: Suites, clock: str) -> str:
    """Speed, BBOB, noise and a front, on problems fixed beforehand; then our worst loss."""
    rows = [*_speed(suites, clock), *_bbob(suites)]
    for what, (suite, setting) in _SHOWN.items():
        if found := paired.strongest_peer(suites.get(suite, {}).get(setting, [])):
            rows.append(_line(what, *found))
    standings = list(filter(None, map(paired.strongest_peer, _groups(suites))))
    judged = [found for found in standings if found[2].pairs >= paired.LEAST_PAIRS]
    if judged:
        worst = max(judged, key=lambda found: (found[2].verdict == "behind", found[2].value))
        rows.append(_line("gap in our worst case", *worst))
        counts = Counter(found[2].verdict for found in judged)
        tally = ", ".join(f"{name} {counts[name]}" for name in ("ahead", "tie", "behind"))
        rows.append(
            {
                "measure": "gap",
                "problem, batches x q": f"all {len(judged)} outside BBOB with enough seeds",
                "peer": "the best on each",
                "we are": tally,
            }
        )
    return markdown(rows) if rows else ""


def _speed(suites: Suites, clock: str) -> list[dict]:
    group = suites.get(_SPEED[0], {}).get(_SPEED[1], [])
    pair = find(group, "qhsri-generator"), find(group, "qlogei")
    if not all(pair):
        return []
    result = paired.ratio(*(s.by_seed(s.trace(f"select_{clock}").sum(1)) for s in pair))
    return [_line("time to choose a batch", *pair, result)] if result else []


def _bbob(suites: Suites) -> list[dict]:
    ours, *others = bbob_summary.by_method(suites.get("bbob", {}).values()).values() or [{}]
    lines = []
    for theirs in others:
        first, peer = next(iter(ours.values())), next(iter(theirs.values()))
        if peer.is_peer and not first.is_peer and (result := bbob_summary.overall(ours, theirs)):
            setting = f"BBOB, {result.pairs} functions, {first.case.batches + 1} x {first.case.q}"
            line = _line("gap", first, peer, result) | {"problem, batches x q": setting}
            lines.append((result.value, line))
    return [max(lines, key=lambda pair: pair[0])[1]] if lines else []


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
