"""Figures of stored results: medians over shared seeds, with bands from 5% to 95%."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from benchmarks.report.bbob_summary import by_method
from benchmarks.report.summary import Series, band, on_shared_seeds
from botorch_qhsri._study.compare.report import tidy

_STYLES = {
    "qhsri": ("#0072B2", "o"),
    "qhsri-distinct": ("#332288", "h"),
    "qhsri-generator": ("#44AA99", "p"),
    "qlogei-warped": ("#882255", "d"),
    "qhsri-warped": ("#117733", "H"),
    "thompson-warped": ("#999933", "<"),
    "qaei": ("#CC79A7", "*"),
    "top-ei": ("#CC79A7", ">"),
    "turbo": ("#D55E00", "D"),
    "cma": ("#009E73", "v"),
    "tpe": ("#E69F00", "^"),
    "qhsri-paper": ("#56B4E9", "s"),
    "pf": ("#009E73", "v"),
    "qlogei": ("#D55E00", "D"),
    "qlognei": ("#D55E00", "D"),
    "qlogehvi": ("#CC79A7", "P"),
    "qlognehvi": ("#D55E00", "X"),
    "thompson": ("#E69F00", "^"),
    "sobol": ("#7F7F7F", "."),
}
_PLAIN = ("black", "o")
_SECONDS = {"wall": "seconds", "cpu": "CPU seconds"}
_COLUMNS = 4


def suite_figure(groups: list[list[Series]], clock: str, brief: bool = False) -> Figure:
    """A column for each problem: its gap over evaluations and over time, and more under noise."""
    groups = list(filter(None, map(on_shared_seeds, groups)))
    panels = ["evaluations", "time"]
    if not brief and any(group[0].noisy for group in groups):
        panels += ["evaluated"] * any(g[0].noisy and g[0].has_optimum for g in groups) + ["unique"]
    blocks = -(-len(groups) // (_COLUMNS + 1))
    columns = -(-len(groups) // blocks)
    size = (max(3.3 * columns, 7), 2.6 * len(panels) * blocks + 0.5)
    figure = Figure(figsize=size, layout="constrained")
    axes = figure.subplots(len(panels) * blocks, columns, squeeze=False)
    for index, group in enumerate(groups):
        block, column = divmod(index, columns)
        stack = axes[block * len(panels) : (block + 1) * len(panels), column]
        title = f"{group[0].setting}\nseeds: {len(group[0].runs)}"
        stack[0].set_title(title, fontsize=10, parse_math=False)
        for ax, panel in zip(stack, panels, strict=True):
            if group[0].noisy or panel in ("evaluations", "time"):
                _draw_panel(ax, group, panel, clock)
    for ax in axes.flat:
        ax.set_visible(bool(ax.lines))
    _legend(figure)
    return figure


def bbob_figure(groups: list[list[Series]], clock: str) -> Figure:
    """Geometric mean gaps over evaluations and time, on the runs that every method has."""
    curves: dict[str, dict] = {}
    methods = by_method(groups)
    for label, functions in methods.items():
        curves[label] = {
            (name, run["seed"]): (np.log(gap), seconds)
            for name, s in functions.items()
            for run, gap, seconds in zip(
                s.done, s.gap().clip(s.floor), s.elapsed(clock), strict=True
            )
        }
    shared = sorted(set.intersection(*map(set, curves.values())))
    figure = Figure(figsize=(7.5, 3.3), layout="constrained")
    axes = figure.subplots(1, 2, sharey=True)
    for label, runs in curves.items() if shared else ():
        series = next(iter(methods[label].values()))
        log_gap, seconds = np.mean([runs[key] for key in shared], axis=0)
        colour, marker = _STYLES.get(series.case.method, _PLAIN)
        style = {"color": colour, "marker": marker, "ms": 4, "label": label}
        axes[0].semilogy(series.trace("evaluations")[0], np.exp(log_gap), **style)
        axes[1].loglog(seconds[1:], np.exp(log_gap[1:]), **style)
    axes[0].set(xlabel="evaluations", ylabel=f"geometric mean gap of {len(shared)} runs")
    axes[1].set(xlabel=f"{_SECONDS[clock]} to fit and select")
    for ax in axes:
        tidy(ax)
    _legend(figure)
    return figure


def sweep_figure(measurements: list[dict], clock: str) -> Figure:
    """Seconds of one choice along each sweep, with a line for each device and dtype."""
    sweeps = list(dict.fromkeys(row["point"]["sweep"] for row in measurements))
    figure = Figure(figsize=(3.3 * len(sweeps), 3.1), layout="constrained")
    axes = figure.subplots(1, len(sweeps), squeeze=False, sharey=True)[0]
    for ax, sweep in zip(axes, sweeps, strict=True):
        lines: dict[str, list] = {}
        for row in measurements:
            if row["point"]["sweep"] == sweep and row["status"] == "done":
                size = row["point"][sweep.split(",")[0]]
                lines.setdefault(f"{row['device']}, {row['dtype']}", []).append((size, row[clock]))
        for label, pairs in lines.items():
            ax.loglog(*zip(*sorted(pairs), strict=True), marker="o", label=label)
        ax.set_xlabel(sweep)
        tidy(ax)
    axes[0].set_ylabel(_SECONDS[clock])
    _legend(figure)
    return figure


def save(figure: Figure, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=90, metadata={"Software": None})


def _draw_panel(ax: Axes, group: list[Series], panel: str, clock: str) -> None:
    first = group[0]
    if panel == "evaluated" and not first.has_optimum:
        return
    for series in group:
        if panel != "time":
            _draw_band(ax, series, series.trace("evaluations")[0], _curves(series, panel))
        elif series.case.method != "sobol":  # which takes no time, so has no place on a log axis
            seconds = np.median(series.elapsed(clock), axis=0)
            _draw_band(ax, series, seconds[1:], _curves(series, panel)[:, 1:])
    if panel != "unique" and "baseline" in first.runs[0]:
        ax.axhline(first.runs[0]["baseline"], color="black", ls=":", lw=1.2, label="hand-made")
    ax.set(
        xlabel=f"{_SECONDS[clock]} to fit and select" if panel == "time" else "evaluations",
        ylabel=_quantity(first, panel),
        xscale="log" if panel == "time" else "linear",
        yscale="log" if first.has_optimum and panel != "unique" else "linear",
    )
    tidy(ax)


def _curves(series: Series, panel: str) -> np.ndarray:
    if panel == "unique":
        return series.trace("unique")
    if not series.has_optimum:
        return series.trace("predicted")
    return series.gap("evaluated" if panel == "evaluated" else "estimated").clip(series.floor)


def _quantity(series: Series, panel: str) -> str:
    if panel == "unique":
        return "unique designs"
    if not series.has_optimum:
        return "predicted optimum"
    if not series.noisy:
        return "gap"
    return "gap of the evaluated" if panel == "evaluated" else "gap of the estimate"


def _draw_band(ax: Axes, series: Series, x: np.ndarray, curves: np.ndarray) -> None:
    colour, marker = _STYLES.get(series.case.method, _PLAIN)
    low, middle, high = band(curves)
    on_top = 3 if series.case.method == "qhsri" else 2
    dashes = "-" if (series.device, series.dtype) == ("cpu", "float64") else "--"
    ax.fill_between(x, low, high, color=colour, alpha=0.13, lw=0)
    ax.plot(x, middle, dashes, color=colour, marker=marker, ms=4, label=series.label, zorder=on_top)


def _legend(figure: Figure) -> None:
    lines = {line.get_label(): line for ax in figure.axes for line in ax.lines}
    figure.legend(lines.values(), lines.keys(), loc="outside upper center", ncols=6, frameon=False)
