"""The table and the figure of a comparison."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from botorch_qhsri._extras import require

_COLOURS = ("#0072B2", "#44AA99", "#D55E00", "#E69F00", "#7F7F7F")


@dataclass(frozen=True)
class Measure:
    """What is shown of a score: `offset + sign * score`."""

    name: str
    offset: float
    sign: float


@dataclass(frozen=True)
class Curves:
    """A method's runs, up to the last batch that all of them finished.

    Attributes:
        evaluations: `b + 1`, for the initial design and `b` batches.
        values: `seeds x (b + 1)`, infinite until something is feasible.
        seconds: `seeds x (b + 1)`, spent so far on fitting and choosing.
        stopped: why runs ended early.
    """

    evaluations: np.ndarray
    values: np.ndarray
    seconds: np.ndarray
    stopped: list[str]

    @classmethod
    def of(cls, runs: list[dict], measure: Measure) -> "Curves":
        steps = min(len(run["trace"]["evaluations"]) for run in runs)

        def trace(key: str) -> np.ndarray:
            return np.array([run["trace"][key][:steps] for run in runs], dtype=float)

        return cls(
            trace("evaluations")[0],
            measure.offset + measure.sign * trace("estimated"),
            (trace("fit_wall") + trace("select_wall")).cumsum(1),
            sorted({run["status"] for run in runs} - {"done"}),
        )


def table(curves: dict[str, Curves], measure: Measure) -> str:
    """A line for each method: its final value over the seeds, and its median time a batch."""
    rows = [["method", "evaluations", f"median {measure.name}", "range", "s a batch", ""]]
    for label, own in curves.items():
        final, steps = own.values[:, -1], np.diff(own.seconds)
        rows.append(
            [
                label,
                f"{own.evaluations[-1]:,.0f}",
                _shown(np.median(final)),
                f"{_shown(final.min())} to {_shown(final.max())}",
                f"{np.median(steps):.2f}" if steps.size else "",
                "; ".join(f"stopped: {reason}" for reason in own.stopped),
            ]
        )
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def _shown(value: float) -> str:
    return f"{value:.4g}" if np.isfinite(value) else "infeasible"


def new_figure() -> Any:
    return require("matplotlib.figure", extra="plot").Figure((8, 3.4), layout="constrained")


def draw(figure: Any, curves: dict[str, Curves], measure: Measure, title: str) -> None:
    """Medians and ranges over the seeds, by evaluations and by time."""
    by_runs, by_time = figure.subplots(1, 2, sharey=True)
    for (label, own), colour in zip(curves.items(), _COLOURS, strict=False):
        bands = np.stack([own.values.min(0), np.median(own.values, 0), own.values.max(0)])
        bands[~np.isfinite(bands)] = np.nan
        panels = [(by_runs, own.evaluations, bands)]
        if label != "Sobol":  # which takes no time, so has no place on a log axis
            panels.append((by_time, np.median(own.seconds, 0)[1:], bands[:, 1:]))
        for ax, x, (low, middle, high) in panels:
            ax.fill_between(x, low, high, color=colour, alpha=0.13, lw=0)
            ax.plot(x, middle, color=colour, marker="o", ms=4, label=label)
    values = np.concatenate([own.values.ravel() for own in curves.values()])
    values = values[np.isfinite(values)]
    is_loss = measure.sign < 0 and values.size and values.min() > 0
    by_runs.set(xlabel="evaluations", yscale="log" if is_loss else "linear")
    by_runs.set_ylabel(measure.name, parse_math=False)
    by_time.set_xlabel("seconds to fit and choose")
    if any(line.get_xdata().size for line in by_time.lines):
        by_time.set_xscale("log")
    tidy(by_runs)
    tidy(by_time)
    figure.suptitle(title, parse_math=False)
    figure.legend(*by_runs.get_legend_handles_labels(), loc="outside right center", frameon=False)


def tidy(ax: Any) -> None:
    """A light frame, and plain numbers that do not overlap on log axes."""
    ticker = require("matplotlib.ticker", extra="plot")
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(color="0.92")
    ax.set_axisbelow(True)
    for axis in (ax.xaxis, ax.yaxis):
        if axis.get_scale() == "log":
            low, high = axis.get_view_interval()
            axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if high < 40 * low else (1,)))
            axis.set_major_formatter(ticker.FuncFormatter(lambda value, _: f"{value:,.7g}"))
            axis.set_minor_formatter(ticker.NullFormatter())
