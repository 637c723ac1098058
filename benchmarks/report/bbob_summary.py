"""Tables over the BBOB functions. Each function counts once, however many instances ran."""

from collections.abc import Iterable
from statistics import fmean, geometric_mean

from benchmarks.report import paired
from benchmarks.report.summary import Group, Series, on_shared_seeds, subject
from benchmarks.report.tables import CLOCKS, interval, markdown, number


def by_method(groups: Iterable[Group]) -> dict[str, dict[str, Series]]:
    """For each method's label, ours first: its finished runs on each function."""
    everything = [series for group in groups for series in group if series.done]
    first = subject(everything)
    methods: dict[str, dict[str, Series]] = {}
    for series in sorted(everything, key=lambda s: first is None or s.label != first.label):
        methods.setdefault(series.label, {})[series.setting] = series
    return methods


def ratios(ours: dict[str, Series], theirs: dict[str, Series]) -> dict[str, float]:
    """For each function: the geometric mean of our gap over theirs, on shared instances."""
    found = {name: paired.compare(ours[name], theirs[name]) for name in ours if name in theirs}
    return {name: result.value for name, result in found.items() if result}


def overall(ours: dict[str, Series], theirs: dict[str, Series]) -> paired.Comparison | None:
    """The geometric mean of `ratios`, with an interval over functions."""
    return paired.geometric_mean(list(ratios(ours, theirs).values()))


def summary_table(groups: Iterable[Group], clock: str) -> str:
    """The first method beside each other one, and beside the best peer of each function."""
    methods = by_method(groups)
    ours = next(iter(methods.values()), {})
    rows, worst = [], {}
    for label, theirs in methods.items():
        seconds = [time for s in theirs.values() for time in s.elapsed(clock)[:, -1]]
        row = {
            "method": label,
            "runs": len(seconds),
            f"{CLOCKS[clock]} a run": number(fmean(seconds)),
        }
        each = {} if theirs is ours else ratios(ours, theirs)
        rows.append(row | _standing(each))
        if next(iter(theirs.values())).is_peer:
            worst |= {name: max(value, worst.get(name, 0)) for name, value in each.items()}
    if worst:
        rows.append({"method": "the best peer on each function", **_standing(worst)})
    return markdown(rows) if rows else ""


def _standing(each: dict[str, float]) -> dict:
    result = paired.geometric_mean(list(each.values()))
    if result is None:
        return {}
    return {
        "gap ratio": interval(result),
        "first row is": result.verdict,
        "functions where its gap is smaller": f"{sum(r < 1 for r in each.values())} of {len(each)}",
    }


def function_table(groups: Iterable[Group]) -> str:
    """Each method's geometric mean gap, on the instances that all ran on that function."""
    rows = []
    for group in filter(None, map(on_shared_seeds, groups)):
        rows.append(
            {
                "function": group[0].case.problem.partition("-")[2],
                "instances": ", ".join(str(run["seed"] + 1) for run in group[0].runs),
                **{s.label: f"{geometric_mean(s.final_gaps().values()):.2g}" for s in group},
            }
        )
    return markdown(rows) if rows else ""
