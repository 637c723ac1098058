"""A calibration's part of the report: its curves, and its plausible parameters."""

import itertools
from collections import Counter
from collections.abc import Mapping

import numpy as np
from torch import Tensor

from botorch_qhsri._problem.named import Choice
from botorch_qhsri._study.report.charts import Axis, Marks, chart
from botorch_qhsri._study.report.view import View, short

_BAND_DRAWS = 200
_MOST_SERIES, _MOST_PAIRS, _MOST_BARS = 30, 15, 60


def curves(view: View, draws: Tensor) -> list[str]:
    """A figure for each series, with a band of the model's outputs at `draws` (`n x d`)."""
    observations, Y = view.observations, view.optimizer._ledger.rows["y"]
    assert observations is not None
    outputs = view.optimizer.predict(draws[:_BAND_DRAWS])[0].double().cpu().numpy()
    lines = np.vstack(
        [np.quantile(outputs, [0.05, 0.95], 0), Y[np.nanargmin(observations.misfit(Y))]]
    )
    names = [f"series {i}" for i in range(len(observations.lengths))]
    names = names if view.problem is None else list(view.problem.observed)
    figures, stop = [], 0
    for name, length in list(zip(names, observations.lengths, strict=True))[:_MOST_SERIES]:
        own, x = slice(stop, stop := stop + length), np.arange(float(length))
        seen, sd = observations.values[own], observations.sd[own]
        bars = [
            Marks(x[[i, i]], seen[i] + np.array([-2, 2]) * sd[i], "guide")
            for i in (np.flatnonzero(~np.isnan(seen + sd)) if length <= _MOST_BARS else ())
        ]
        dots = Marks(np.where(np.isnan(seen), np.nan, x), seen, "seen")
        low, high, best = lines[:, own].repeat(1 + (length == 1), 1)  # a line needs two points
        x = np.array([-0.5, 0.5]) if length == 1 else x
        band = Marks(np.append(x, x[::-1]), np.append(low, high[::-1]), "band")
        layers = [band, Marks(x, best, "line"), *bars, dots]
        across = Axis("position", x[0], x[-1], labels=[(0, "0")] if length == 1 else None)
        up = Axis.spanning(name, np.concatenate([layer.y for layer in layers]), False)
        figures.append(chart(across, up, layers))
    return figures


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
