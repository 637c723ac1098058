"""Markdown tables of stored results."""

import html
import re
from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np

from benchmarks.summary import Series, band, rivals

CLOCKS = {"wall": "s", "cpu": "CPU s"}


def number(value: float, digits: int = 2) -> str:
    """`value` to `digits` significant digits, or to the unit where that is finer."""
    if abs(value) >= 10 ** (digits - 1):
        return f"{value:,.0f}"
    return f"{value:#.{digits}g}".rstrip(".") if value else "0"


def markdown(rows: Sequence[dict[str, object]]) -> str:
    """A table with a column for each key that some row has."""
    columns = list(dict.fromkeys(key for row in rows for key in row))
    lines = [columns, ["---"] * len(columns)]
    lines += [[_as_text(row.get(column, "")) for column in columns] for row in rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _as_text(value: object) -> str:
    one_line = " ".join(str(value).split())
    return re.sub(r"([\\|`*\[\]])", r"\\\1", html.escape(one_line, quote=False))


def _spread(values: np.ndarray, digits: int = 2) -> str:
    low, middle, high = (number(value, digits) for value in band(values))
    return f"{middle} ({low} to {high})"


def suite_table(groups: dict[str, list[Series]], clock: str) -> str:
    """Final scores and seconds per batch of every case. Gaps and values get a table each."""
    tables = []
    for has_optimum in (True, False):
        chosen = [group for group in groups.values() if group[0].has_optimum == has_optimum]
        noisy = any(series.noisy for group in chosen for series in group)
        rows = [row for group in chosen for row in _group_rows(group, noisy, clock)]
        tables += [markdown(rows)] if rows else []
    return "\n\n".join(tables)


def _group_rows(group: list[Series], noisy: bool, clock: str) -> list[dict]:
    rows = [_row(series, noisy, clock) for series in group]
    baseline = group[0].runs[0].get("baseline")
    if baseline is not None:
        rows.append({"method": "hand-made", "value of the estimate": number(baseline, 3)})
    return [{"problem": "" if i else group[0].setting, **row} for i, row in enumerate(rows)]


def _row(series: Series, noisy: bool, clock: str) -> dict:
    row: dict = {"method": series.label, "seeds": len(series.done)}
    if series.done:
        row |= _scores(series, noisy)
        if noisy:
            share = series.trace("unique")[:, -1] / series.trace("evaluations")[:, -1]
            row["unique"] = f"{np.median(share):.0%}"
        for stage in ("fit", "select"):
            row[f"{stage}, {CLOCKS[clock]}"] = number(round(series.per_batch(stage, clock), 3))
    if series.stopped:
        row["stopped"] = "; ".join(f"{n}: {why}" for why, n in Counter(series.stopped).items())
    return row


def _scores(series: Series, noisy: bool) -> dict:
    if not series.has_optimum:
        return {
            "value of the estimate": _spread(series.trace("estimated")[:, -1], 3),
            "predicted": number(np.median(series.trace("predicted")[:, -1]), 3),
        }
    if not noisy:
        return {"gap": _spread(series.gap()[:, -1])}
    return {
        "gap of the estimate": _spread(series.gap()[:, -1]),
        "gap of the evaluated": number(np.median(series.gap("evaluated")[:, -1])),
    }


def headline_table(groups: Iterable[list[Series]], clock: str) -> str:
    """qHSRI beside the best BoTorch method of each group."""
    rows = []
    for ours, peer in filter(None, map(rivals, groups)):
        gaps = [np.median(series.gap()[:, -1]) for series in (ours, peer)]
        seconds = [series.per_batch("select", clock) for series in (ours, peer)]
        rows.append(
            {
                "problem, batches x q": ours.setting,
                "best peer": peer.label,
                "its gap": number(gaps[1]),
                "qHSRI's gap": number(gaps[0]),
                "gap ratio": number(gaps[0] / gaps[1]) if gaps[1] > 0 else "",
                f"speed-up of selection ({CLOCKS[clock]})": number(seconds[1] / seconds[0]),
            }
        )
    return markdown(rows) if rows else ""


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
