"""Markdown tables of stored results."""

import html
import re
from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np

from benchmarks.report.paired import Comparison, compare
from benchmarks.report.summary import Group, Series, band, subject

CLOCKS = {"wall": "s", "cpu": "CPU s"}
# The gap of the second-best local optimum: a smaller gap proves that the best basin was reached.
_SECOND_BASIN = {"hartmann6": 0.119, "hartmann12": 0.0595, "styblinskitang6": 14.13}


def number(value: float, digits: int = 2) -> str:
    """`value` to `digits` significant digits, or to the unit where that is finer."""
    if abs(value) >= 10 ** (digits - 1):
        return f"{value:,.0f}"
    return f"{value:#.{digits}g}".rstrip(".") if value else "0"


def markdown(rows: Sequence[dict[str, object]], order: Sequence[str] = ()) -> str:
    """A table with a column for each key that some row has. Those in `order` come first."""
    columns = list(dict.fromkeys(key for row in rows for key in row))
    columns.sort(key=lambda column: order.index(column) if column in order else len(order))
    lines = [columns, ["---"] * len(columns)]
    lines += [[_as_text(row.get(column, "")) for column in columns] for row in rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _as_text(value: object) -> str:
    one_line = " ".join(str(value).split())
    return re.sub(r"([\\|`*\[\]])", r"\\\1", html.escape(one_line, quote=False))


def _spread(values: np.ndarray, digits: int = 2) -> str:
    low, middle, high = (number(value, digits) for value in band(values))
    return f"{middle} ({low} to {high})"


def interval(result: Comparison) -> str:
    """A comparison's value, with its interval if it has one."""
    value, low, high = map(number, (result.value, result.low, result.high))
    return f"{value} ({low} to {high})" if result.pairs > 1 else value


def suite_table(groups: dict[str, Group], clock: str) -> str:
    """Final scores and seconds per batch of every case. Gaps and values get a table each."""
    order = ["problem", "method", "seeds", "gap", "value", "predicted", "best 5% found"]
    order += ["best basin", "beats hand-made", "gap ratio", "difference", "first row is", "unique"]
    tables = []
    for has_optimum in (True, False):
        chosen = [group for group in groups.values() if group[0].has_optimum == has_optimum]
        rows = [row for group in chosen for row in _group_rows(group, clock)]
        tables += [markdown(rows, order)] if rows else []
    return "\n\n".join(tables)


def _group_rows(group: Group, clock: str) -> list[dict]:
    ours = subject(group)
    rows = [_row(s, ours, clock) for s in sorted(group, key=lambda series: series is not ours)]
    baseline = group[0].runs[0].get("baseline")
    if baseline is not None:
        rows.append({"method": "hand-made", "value": number(baseline, 3)})
    return [{"problem": "" if i else group[0].setting, **row} for i, row in enumerate(rows)]


def _row(series: Series, ours: Series | None, clock: str) -> dict:
    row: dict = {"method": series.label, "seeds": len(series.done)}
    if series.done:
        row |= _gaps(series) if series.has_optimum else _values(series)
        if ours and ours is not series and (result := compare(ours, series)):
            row["gap ratio" if result.is_ratio else "difference"] = interval(result)
            row["first row is"] = result.verdict
        if series.noisy:
            row["unique"] = f"{series.unique_share:.0%}"
        row[f"{CLOCKS[clock]} a batch"] = number(round(series.per_batch(clock), 3))
    if series.stopped:
        row["stopped"] = "; ".join(f"{n}: {why}" for why, n in Counter(series.stopped).items())
    return row


def _gaps(series: Series) -> dict:
    gaps = series.gap()[:, -1]
    row = {"gap": _spread(gaps)}
    if series.case.problem == "barrel":
        row["best 5% found"] = f"{1 - gaps.mean():.0%}"
    if second := _SECOND_BASIN.get(series.case.problem):
        row["best basin"] = f"{(gaps < second).sum()} of {len(gaps)}"
    return row


def _values(series: Series) -> dict:
    values, baseline = series.trace("estimated")[:, -1], series.runs[0].get("baseline")
    row = {"value": _spread(values, 3)}
    row["predicted"] = number(np.median(series.trace("predicted")[:, -1]), 3)
    if baseline is not None:
        row["beats hand-made"] = f"{(values > baseline).sum()} of {len(values)}"
    return row


def sweep_table(measurements: list[dict], clock: str) -> str:
    """One row for each point, and a column of seconds for each device and dtype."""
    rows: dict[tuple, dict] = {}
    for measured in measurements:
        point, where = measured["point"], f"{measured['device']} {measured['dtype']}"
        sizes = {key: f"{point[key]:,}" if point[key] else "" for key in ("pool", "n", "q")}
        row = rows.setdefault(tuple(point.values()), {"sweep": point["sweep"], **sizes})
        done = measured["status"] == "done"
        row[f"{where}, {CLOCKS[clock]}"] = number(measured[clock]) if done else measured["status"]
        if measured["peak_mb"] is not None:
            row[f"{where}, peak MB"] = measured["peak_mb"]
    return markdown(list(rows.values()))


def environment_table(environments: Iterable[dict]) -> str:
    """Each distinct set of versions and hardware."""
    distinct = dict.fromkeys(tuple(environment.items()) for environment in environments)
    return markdown([{k: "none" if v is None else v for k, v in items} for items in distinct])
