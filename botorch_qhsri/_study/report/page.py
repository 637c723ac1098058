"""A campaign as one HTML page, which needs no other file and runs no script."""

import itertools
from collections.abc import Iterable, Sequence
from pathlib import Path

import moocore
import numpy as np
from torch import Tensor

from botorch_qhsri._campaign.gain import MOST_FOR_VOLUME
from botorch_qhsri._errors import NoResultError
from botorch_qhsri._problem.named import Choice, Parameter
from botorch_qhsri._problem.parameters import spelled
from botorch_qhsri._study.report import calibration, diagnostics, text
from botorch_qhsri._study.report.charts import Axis, Marks, bars, chart, escaped
from botorch_qhsri._study.report.failures import grouped
from botorch_qhsri._study.report.view import View, labels
from botorch_qhsri._study.sheets.writing import check_writable, write_whole
from botorch_qhsri._study.verdicts import without_numbers

_OPENING = '<!DOCTYPE html>\n<html lang="en"><head><meta name="generator" content="botorch_qhsri">'
_TOP_DESIGNS, _TOP_FRONT, _TOP_FAILURES = 10, 30, 20
_OPEN_CHARTS = 6  # of one outcome; the others are a click away
_MOST_COLUMNS = 12  # with more, each of the best designs gets a column
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c2430; background: #fff;
       max-width: 1100px; margin: 2em auto; padding: 0 1em }
h1 { margin-bottom: .1em; overflow-wrap: anywhere } h2 { margin: 1.6em 0 .2em }
p { margin: .3em 0 .7em; color: #4a5565 }
.row { display: flex; flex-wrap: wrap; gap: 8px 20px }
.wide { overflow-x: auto; background: linear-gradient(to left, #fff 50%, #fff0) right / 48px local,
        linear-gradient(to left, #0005, #0000) right / 16px; background-repeat: no-repeat }
.turned td:first-child { position: sticky; left: 0; background: #fff; font-weight: bold;
                         max-width: 45vw; white-space: pre-wrap; overflow-wrap: break-word }
figure { margin: 0; width: 340px; max-width: 100% } figcaption { text-align: center }
table { border-collapse: collapse; font-size: 14px; font-variant-numeric: tabular-nums }
th, td { padding: 3px 9px; text-align: right; border-bottom: 1px solid #dde2e9; white-space: pre }
pre { background: #f4f6f9; padding: .7em; white-space: pre-wrap; overflow-wrap: anywhere }
summary { cursor: pointer; overflow-wrap: anywhere }
path { fill: none; stroke-linecap: round } .grid { stroke: #e6eaf0 }
.tick { font-size: 11px; fill: #4a5565 } .title { font-size: 13px } .bar { fill: #2f6fb3 }
.run { stroke: #2f6fb3; stroke-width: 4; opacity: .7 }
.infeasible { stroke: #bbb; stroke-width: 4; stroke-linecap: square }
.best { stroke: #e07b00; stroke-width: 7 } .failed { stroke: #c62828 }
.band { fill: #2f6fb3; opacity: .25 } .seen { stroke: #1c2430; stroke-width: 4 }
.line { stroke: #e07b00; stroke-width: 2 } .guide { stroke: #4a5565; stroke-dasharray: 4 4 }
"""


def check_report(path: Path) -> None:
    """Raise unless `path` is free, or is an earlier report."""
    check_writable(path)
    if path.is_file() and path.stat().st_size:
        with path.open("rb") as file:
            if file.read(len(_OPENING)) != _OPENING.encode():
                raise ValueError(f"{path} exists and is not our report, so it is kept.")


def write_report(view: View, path: Path, top: int | None = None, q: int | None = None) -> None:
    """Write the page to `path`."""
    check_report(path)
    write_whole(path, _Page(view, top).html(q).encode())


class _Page:
    def __init__(self, view: View, top: int | None) -> None:
        self._view, self._optimizer = view, view.optimizer
        self._top = top or (_TOP_DESIGNS if len(view.objectives) == 1 else _TOP_FRONT)
        self._history = history = view.optimizer.history()
        self._X, self._Y, self._objectives = map(_array, (history.X, history.Y, history.objectives))
        self._Y = view.optimizer._planner.objectives.scored(self._Y)
        self._failed, self._feasible = history.failed.cpu().numpy(), history.feasible.cpu().numpy()
        self._objectives[self._failed] = np.nan
        try:
            standings = view.optimizer._standings()
            rows, _ = standings.best(len(standings.X) if view.has_only_limits else 1)
            best = standings.X[rows], standings.Y[rows]
        except NoResultError:
            best = history.X[:0], history.Y.new_tensor(self._Y[:0])
        self._best_X, self._best_Y = map(_array, best)
        self._best_objectives = _array(view.optimizer._planner.objectives.values(best[1]))

    def html(self, q: int | None) -> str:
        view, optimizer = self._view, self._optimizer
        body = [
            f"<h1>{escaped(view.title)}</h1>",
            _note(f"The aim is to {text.goal(view)}."),
            _note(f"{text.counts(optimizer)}{text.period(optimizer)}."),
            _note(text.next_batch(view, q)),
            self._best(),
        ]
        if not self._failed.all():
            is_calibration = view.observations is not None
            body += [self._plausible()] if is_calibration else []
            body += [] if view.has_only_limits else [self._progress()]
            shares = diagnostics.importance(optimizer)
            body += [self._importance(shares), self._outcomes(shares)]
            body += [] if is_calibration else [self._held_out()]
        policy = "default-src 'none'; style-src 'unsafe-inline'"
        return "\n".join(
            [
                _OPENING,
                '<meta charset="utf-8"><meta name="viewport" content="width=device-width">',
                f'<meta http-equiv="Content-Security-Policy" content="{policy}">',
                f"<title>{escaped(view.title)}</title><style>{_STYLE}</style></head><body>",
                *body,
                self._failures(),
                "</body></html>\n",
            ]
        )

    def _best(self) -> str:
        try:
            title, table, remark = text.best_table(self._view, self._top)
        except NoResultError as error:
            return _section("Best designs", str(error))
        names, figures = self._view.objectives, []
        for a, b in itertools.combinations(range(len(names)), 2):
            x, y = self._objectives[:, a], self._objectives[:, b]
            front = Marks(self._best_objectives[:, a], self._best_objectives[:, b], "best")
            layers = [*self._runs(x, y)[:2], front]
            across = Axis.spanning(names[a], np.append(x, front.x))
            figures.append(chart(across, Axis.spanning(names[b], np.append(y, front.y)), layers))
        is_wide = len(table[0]) > max(_MOST_COLUMNS, len(table))
        return _section(title, remark, figures) + _table(table, is_wide)

    def _plausible(self) -> str:
        title = "Plausible parameters"
        try:
            X, doubts = self._view.draws()
        except NoResultError as error:
            return _section(title, str(error))
        columns = {
            name: _positions(parameter, _array(X[:, j]))
            for j, (name, parameter) in enumerate(self._view.parameters.items())
        }
        axes = {
            name: _axis(name, self._view.parameters[name], x, False) for name, x in columns.items()
        }
        figures = [
            chart(axes[a], axes[b], [Marks(columns[a], columns[b], "run")])
            for a, b in calibration.pairs(columns)
        ]
        note = f"{len(X):,} draws from the posterior, with the pairs that are most related."
        table = _table(calibration.intervals(self._view))
        fit = (
            "Black dots are the observations, and in a short series dashes reach two stated errors "
            "from them. The line is the run that fits best. The band holds 90% of the model's "
            "outputs at plausible parameters."
        )
        curves = _section("Fit to the observations", fit, calibration.curves(self._view, X))
        return curves + _section(title, " ".join([note, *doubts])) + table + _row(figures)

    def _progress(self) -> str:
        order, figures = np.arange(1.0, len(self._X) + 1), []
        for j, name in enumerate(self._view.objectives):
            values = self._objectives[:, j]
            layers = self._runs(order, values)
            best = np.fmax if self._optimizer.maximize[j] else np.fmin
            so_far = best.accumulate(np.where(self._feasible, values, np.nan))
            known = ~np.isnan(so_far)
            layers.append(Marks(order[known], so_far[known], "line"))
            across = Axis.spanning("evaluation", order, log=False)
            figures.append(chart(across, Axis.spanning(name, values), layers))
        note = (
            "Each dot is a run, a grey square if it breaks a limit, and each red tick is a "
            "failure. The line is the best run so far"
        )
        luck = ", which under noise is partly luck." if self._optimizer.noisy else "."
        if 1 < len(figures) <= MOST_FOR_VOLUME and self._feasible.any():
            figures.insert(0, self._hypervolume())
        return _section("Progress", note + luck, figures)

    def _hypervolume(self) -> str:
        signs = np.where(self._optimizer.maximize, -1, 1)
        losses, problem = self._objectives * signs, self._view.problem
        reference = losses[self._feasible].max(0)
        if problem is not None and problem.references:
            reference = signs * list(problem.references.values())
        counts = np.unique(np.linspace(1, len(losses), 60).round())
        fronts = (losses[:n][self._feasible[:n]] for n in counts.astype(int))
        volumes = np.array([moocore.hypervolume(Y, ref=reference) if len(Y) else 0 for Y in fronts])
        axes = (
            Axis.spanning("evaluation", counts, False),
            Axis.spanning("hypervolume", volumes, False),
        )
        corner = ", ".join(f"{value:.4g}" for value in signs * reference)
        return chart(*axes, [Marks(counts, volumes, "line")], f"Measured from ({corner})")

    def _outcomes(self, shares: np.ndarray) -> str:
        parts, parameters = [], list(self._view.parameters.items())
        jitter = np.random.default_rng(0).uniform(-0.2, 0.2, len(self._X))
        for k in self._view.outputs:
            y, best_y = self._Y[:, k], self._best_Y[:, k]
            up = Axis.spanning(self._view.y_names[k], np.append(y, best_y))
            figures = []
            for j in np.argsort(-shares[:, k], kind="stable").tolist():
                name, parameter = parameters[j]
                x, best_x = (_positions(parameter, X[:, j]) for X in (self._X, self._best_X))
                across = _axis(name, parameter, x, True)
                x = x + jitter if isinstance(parameter, Choice) else x
                x[~self._view.applies(name, self._X)] = np.nan
                best_x[~self._view.applies(name, self._best_X)] = np.nan
                figures.append(
                    chart(across, up, [*self._runs(x, y), Marks(best_x, best_y, "best")])
                )
            parts.append(_row(figures[:_OPEN_CHARTS]))
            if rest := figures[_OPEN_CHARTS:]:
                summary = escaped(f"{self._view.y_names[k]} against the other {len(rest)}")
                parts.append(f"<details><summary>{summary}</summary>{_row(rest)}</details>")
        note = (
            "The most important come first. Orange marks the best designs. The other parameters "
            "vary from dot to dot too."
        )
        return _section("Outcomes against each parameter", note) + "".join(parts)

    def _importance(self, shares: np.ndarray) -> str:
        view = self._view
        note = (
            "The share of an outcome's variation over the whole space that involves each "
            "parameter, according to the model (total Sobol indices). Interactions count for each "
            "parameter in them, so the shares may add up to more than 100%."
        )
        names = list(view.parameters)
        figures = [bars(names, shares[:, k], view.y_names[k]) for k in view.outputs]
        return _section("Parameter importance", note, figures)

    def _held_out(self) -> str:
        title, result = "How well the model predicts", diagnostics.held_out(self._optimizer)
        if result is None:
            return _section(title, "There are too few designs to tell.")
        figures = []
        for k in self._view.outputs:
            name, scores = self._view.y_names[k], result.scores(k)
            seen, said = result.observed[:, k], result.predicted[:, k]
            axes = [Axis.spanning(f"{how} {name}", np.append(seen, said)) for how in _SIDES]
            ends = np.array([axes[0].low, axes[0].high])
            caption = "It does not vary."
            if scores is not None:
                caption = "R\u00b2 {:.2f}, rank correlation {:.2f}".format(*scores)
            layers = [Marks(ends, ends, "guide"), Marks(seen, said, "run")]
            figures.append(chart(axes[0], axes[1], layers, caption))
        note = (
            f"The mean results of {len(result.observed):,} designs, each predicted by a model that "
            f"never saw it ({diagnostics.FOLDS} folds)."
        )
        if self._optimizer.noisy:
            note += " Noise would scatter them even if the model were perfect."
        return _section(title, note, figures)

    def _failures(self) -> str:
        groups, parts = grouped(self._history.errors, labels(self._view)), []
        for group in groups[:_TOP_FAILURES]:
            (cells,) = self._view.cells(self._history.X[group.positions[:1]])
            where = ", ".join(map(" = ".join, zip(self._view.parameters, cells, strict=True)))
            message = without_numbers(group.text) if self._view.observations else group.text
            parts.append(
                f"<details><summary><b>{len(group.positions):,}</b> {escaped(group.gist[:200])}"
                f"</summary>{_note(f'The first, at {where}:')}<pre>{escaped(message)}</pre>"
                "</details>"
            )
        note = f"{self._failed.sum():,} of {len(self._failed):,} evaluations failed."
        if len(groups) > _TOP_FAILURES:
            note += f" These are the commonest {_TOP_FAILURES} of {len(groups):,} kinds."
        return _section("Failures", note) + "".join(parts)

    def _runs(self, x: np.ndarray, y: np.ndarray) -> list[Marks]:
        kinds = {
            "infeasible": ~self._feasible & ~self._failed,
            "run": self._feasible,
            "failed": self._failed,
        }
        return [Marks(x[mask], y[mask], style) for style, mask in kinds.items()]


_SIDES = ("observed", "predicted")


def _positions(parameter: Parameter, codes: np.ndarray) -> np.ndarray:
    if isinstance(parameter, Choice):
        return np.abs(codes[:, None] - np.sort(parameter.levels())).argmin(1).astype(float)
    return np.array(parameter.decode(codes, snap=False), dtype=float)


def _axis(name: str, parameter: Parameter, positions: np.ndarray, whole: bool) -> Axis:
    if isinstance(parameter, Choice):
        ticks = list(enumerate(map(spelled, _in_order(parameter))))
        return Axis(name, -0.4, len(ticks) - 0.6, labels=ticks)
    ends = [parameter.low, parameter.high] if whole else []
    return Axis.spanning(name, np.append(positions, ends), parameter.log)


def _in_order(parameter: Choice) -> list:
    return parameter.decode(np.sort(parameter.levels()))


def _array(values: Tensor) -> np.ndarray:
    return values.double().cpu().numpy().copy()


def _note(words: str) -> str:
    return f"<p>{escaped(words)}</p>" if words else ""


def _section(title: str, note: str, figures: Iterable[str] = ()) -> str:
    return f"<h2>{escaped(title)}</h2>{_note(note)}{_row(figures)}"


def _row(figures: Iterable[str]) -> str:
    return f'<div class="row">{"".join(figures)}</div>'


def _table(rows: Sequence[Sequence[str]], is_turned: bool = False) -> str:
    """`rows` under their header; or turned, with the header as a column that stays in view."""
    rows = [*zip(*rows, strict=True)] if is_turned else rows
    tags = itertools.chain(["th"] * (not is_turned), itertools.repeat("td"))
    lines = [
        "".join(f"<{tag}>{escaped(cell)}</{tag}>" for cell in row)
        for row, tag in zip(rows, tags, strict=False)
    ]
    style = "wide turned" if is_turned else "wide"
    return f'<div class="{style}"><table><tr>{"</tr><tr>".join(lines)}</tr></table></div>'
