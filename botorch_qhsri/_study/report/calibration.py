"""A calibration's part of the report: its curves, and its plausible parameters."""

import itertools
from collections import Counter
from collections.abc import Mapping

import numpy as np

from botorch_qhsri._problem.named import Choice
from botorch_qhsri._study.report.charts import Axis, Marks, chart
from botorch_qhsri._study.report.view import View, short

_BEST_RUNS = 20  # in the band, unless that is more than a tenth of all
_MOST_SERIES, _MOST_PAIRS = 30, 15


def curves(view: View) -> tuple[list[str], int]:
    """A figure for each series, and how many runs its band holds."""
    observations, rows = view.observations, view.optimizer._ledger.rows
    assert observations is not None
    misfit = observations.misfit(rows["y"])
    count = min(_BEST_RUNS, -(-int((~rows["failed"]).sum()) // 10))
    best = rows["y"][misfit.argsort()[:count]]
    names = [f"series {i}" for i in range(len(observations.lengths))]
    names = names if view.problem is None else list(view.problem.observed)
    figures, stop = [], 0
    for name, length in list(zip(names, observations.lengths, strict=True))[:_MOST_SERIES]:
        own, x = slice(stop, stop := stop + length), np.arange(float(length))
        runs, seen = best[:, own], observations.values[own]
        is_seen, observed = ~np.isnan(seen), x
        if length == 1:  # a line needs two points
            x, runs = np.array([-0.5, 0.5]), runs.repeat(2, 1)
        layers = [
            Marks(np.append(x, x[::-1]), np.append(runs.min(0), runs.max(0)[::-1]), "band"),
            Marks(x, runs[0], "line"),
            Marks(observed[is_seen], seen[is_seen], "seen"),
        ]
        across = Axis("position", x[0], x[-1], labels=[(0, "0")] if length == 1 else None)
        figures.append(chart(across, Axis.spanning(name, np.append(runs, seen), False), layers))
    return figures, count


def intervals(view: View) -> list[list[str]]:
    """A header, and each parameter's median and 90% interval, or its likeliest choices."""
    rows, table = view.plausible()[0], [["parameter", "median", "90% interval"]]
    for name, parameter in view.parameters.items():
        values = [row[name] for row in rows if name in row]
        if isinstance(parameter, Choice) and not parameter.is_numeric:
            shares = [f"{short(v)} {n / len(rows):.0%}" for v, n in Counter(values).most_common(5)]
            table.append([name, "", ", ".join(shares)])
        elif values:
            low, median, high = np.quantile(values, [0.05, 0.5, 0.95], method="nearest").tolist()
            table.append([name, short(median), f"[{short(low)}, {short(high)}]"])
    return table


def pairs(columns: Mapping[str, np.ndarray]) -> list[tuple[str, str]]:
    """The pairs of parameters whose draws have the strongest rank correlations."""
    ranks = {name: np.sort(x).searchsorted(x) * 1.0 for name, x in columns.items()}
    ranks = {name: (rank - rank.mean()) / (rank.std() or 1) for name, rank in ranks.items()}
    every = itertools.combinations(columns, 2)
    return sorted(every, key=lambda pair: -abs(ranks[pair[0]] @ ranks[pair[1]]))[:_MOST_PAIRS]
