"""What the command prints about a campaign."""

import textwrap
from datetime import datetime
from typing import Any

import moocore
from torch import Tensor

from botorch_qhsri._campaign.optimizer import Optimizer
from botorch_qhsri._errors import NoResultError
from botorch_qhsri._loop.initial import ALL_EQUAL, are_all_equal
from botorch_qhsri._study.extras import shared_extras
from botorch_qhsri._study.report.failures import grouped
from botorch_qhsri._study.report.view import View, labels, short
from botorch_qhsri._study.sheets.cells import printable

_TOP_DESIGNS, _TOP_FRONT, _TOP_ERRORS = 5, 10, 3
_TOP_EXTRAS = 4
_ERROR_WIDTH, _EXTRA_WIDTH = 200, 40
_LEVEL = 0.9


def heading(view: View) -> str:
    """One line on the problem."""
    return printable(f"{view.title}: {goal(view)}")


def goal(view: View) -> str:
    """What is to be optimised, and under which limits."""
    optimizer, problem = view.optimizer, view.problem
    verbs = ["maximise" if up else "minimise" for up in optimizer.maximize]
    if problem is not None:
        aims = " and ".join(map(" ".join, zip(verbs, view.objectives, strict=True)))
        aims = "find many different designs" if view.has_only_limits else aims
        limits = [
            f"{name} {sign} {end:g}"
            for name, ends in problem.limits.items()
            for sign, end in zip((">=", "<="), ends, strict=True)
            if end is not None
        ]
        size = _some(len(view.parameters), "parameter")
        over = f"{aims}{' under noise' * problem.noisy}, over {size}"
        return over + (f", with {' and '.join(limits)}" if limits else "")
    kind = "noisy objective" if optimizer.noisy else "objective"
    aims = f"{'/'.join(verbs) if len(set(verbs)) > 1 else verbs[0]} {_some(len(verbs), kind)}"
    constraints = len(optimizer.outcome_constraints)
    return f"{aims} of {_some(len(view.parameters), 'variable')}" + (
        f" under {_some(constraints, 'constraint')}" if constraints else ""
    )


def counts(optimizer: Optimizer) -> str:
    """How many evaluations have finished, have failed and are pending."""
    X, pending, failed = optimizer.history().X, optimizer.X_pending, optimizer.X_failed
    designs = len(X.unique(dim=0))
    text = _some(len(X), "evaluation")
    text += f" of {_some(designs, 'design')}" if designs < len(X) else ""
    text += f", {len(failed):,} failed" if len(failed) else ""
    return text + (f", {len(pending):,} pending" if len(pending) else "")


def period(optimizer: Optimizer) -> str:
    """When the results came in."""
    times = optimizer.history().time.tolist()
    if not times:
        return ""
    last = datetime.fromtimestamp(max(times))
    return f", over {duration(max(times) - min(times))}, the last at {last:%Y-%m-%d %H:%M:%S}"


def duration(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.1f} s"
    return f"{seconds / 60:.1f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"


def best_designs(view: View, top: int | None) -> str:
    """A table of the best designs, or of designs along the Pareto front."""
    top = top or (_TOP_DESIGNS if len(view.objectives) == 1 else _TOP_FRONT)
    try:
        title, table, remark = best_table(view, top)
    except NoResultError as error:
        return printable(f"\n{error}")
    table = [[printable(cell) for cell in row] for row in table]
    widths = [max(map(len, cells)) + 2 for cells in zip(*table, strict=True)]
    lines = ["".join(map(str.rjust, row, widths)) for row in table]
    return "\n".join(["", title, *lines, *textwrap.wrap(printable(remark), 100)])


def best_table(view: View, top: int) -> tuple[str, list[list[str]], str]:
    """A title, a header with its rows, and a remark on how to read them."""
    single, noisy = len(view.objectives) == 1, view.optimizer.noisy
    standings = view.optimizer._standings()
    leaders = standings.leaders(top if single else 1, _LEVEL)
    k = len(leaders.X)
    title = "Best design" + "s" * (k > 1) if single else f"Pareto set: {_some(k, 'design')}"
    if view.has_only_limits:
        count = len(standings.best(len(standings.X))[0])
        title = f"Inside the limits: {_some(count, 'design')}" + f", of which {k} are shown" * (
            k < count
        )
    shown = list(range(k))
    if k > top:
        title += f", of which {top} are shown"
        shown = [i * (k - 1) // max(top - 1, 1) for i in range(top)]
    names = [view.y_names[j] for j in view.outputs]
    Y, lower, upper = (
        v[shown][:, view.outputs].tolist() for v in (leaders.Y, leaders.lower, leaders.upper)
    )
    table = [[*names, *view.parameters]]
    table += [
        [*(f"{v:.6g}" for v in y), *x] for y, x in zip(Y, view.cells(leaders.X[shown]), strict=True)
    ]
    for name, cells in _extra_columns(view, leaders.X[shown]).items():
        for row, cell in zip(table, [name, *cells], strict=True):
            row.append(cell)
    equal = ALL_EQUAL if are_all_equal(view.optimizer.Y.cpu().numpy()) else ""
    has_winner = single and not view.has_only_limits
    doubts = [view.optimizer._doubt(), _on_bounds(view, leaders.X[0]) if has_winner else ""]
    if not noisy:
        return title, table, equal or " ".join(filter(None, doubts))
    chance = "P(best)" if single else "P(front)"
    table[0] += ["runs", *(f"{name} {_LEVEL:.0%}" for name in names), chance]
    for row, i, *ends in zip(table[1:], shown, lower, upper, strict=True):
        intervals = [_interval(*pair) for pair in zip(*ends, strict=True)]
        row += [str(int(leaders.runs[i])), *intervals, f"{float(leaders.probability[i]):.0%}"]
    remark = "The intervals are for a design's mean, not for single runs."
    if view.has_only_limits:
        table = [row[:-1] for row in table]
    elif leaders.tied:
        remark += f" The data do not yet settle {'which is best' if single else 'the front'}."
    return (
        f"{title} (the model's estimates)",
        table,
        equal or " ".join(filter(None, [remark, *doubts])),
    )


def next_batch(view: View, q: int | None) -> str:
    """A sentence on what `q` more evaluations may gain, if the model can tell."""
    q = q or view.optimizer._usual_batch
    if (gain := view.gain(q)) is None:
        return ""
    if len(view.objectives) > 1:
        amount = f"add roughly {float(f'{100 * gain:.2g}'):g}% to the front's hypervolume"
    else:
        amount = f"improve the best {view.objectives[0]} by roughly {float(f'{gain:.2g}'):g}"
    pending = ", with those pending," if view.optimizer.pending_ids else ""
    return f"The model expects {_some(q, 'more evaluation')}{pending} to " + (
        f"{amount}." if gain else "gain next to nothing."
    )


def paragraph(words: str) -> str:
    """`words` as whole lines."""
    return "".join(f"{line}\n" for line in textwrap.wrap(printable(words), 100))


def _extra_columns(view: View, X: Tensor) -> dict[str, list[str]]:
    """The first few extras of these designs that are not lists, as short texts."""
    if view.problem is None:
        return {}
    rows = [shared_extras(view.problem, view.optimizer._ledger, x) for x in X.tolist()]
    names = [n for row in rows for n, value in row.items() if not isinstance(value, list | dict)]
    return {
        name: [_shortened(short(row.get(name, "")), _EXTRA_WIDTH) for row in rows]
        for name in list(dict.fromkeys(names))[:_TOP_EXTRAS]
    }


def _on_bounds(view: View, x: Tensor) -> str:
    ends = [f"the {end} bound of {name}" for name, end in view.on_bounds(x).items()]
    remark = f"The best design lies on {' and '.join(ends)}, so a wider range may hold better."
    return remark if ends else ""


def _interval(low: float, high: float) -> str:
    """Both ends, with enough digits to tell them apart."""
    size = max(abs(low), abs(high))
    digits = next((n for n in range(3, 8) if size < (high - low) * 10 ** (n - 2)), 6)
    return f"[{float(f'{low:.{digits}g}'):.7g}, {float(f'{high:.{digits}g}'):.7g}]"


def against_optimum(optimizer: Optimizer, problem: Any) -> str:
    """How the best designs' true values compare with a BoTorch problem's known optimum."""
    try:
        X, _ = optimizer.best()
    except NoResultError:
        return ""
    X = X.cpu()
    if optimizer.noisy and optimizer.outcome_constraints:
        X = X[problem.is_feasible(X, noise=False)]
    if len(X) == 0:
        return "\nWithout noise, the constraints are not met.\n"
    values = problem.evaluate_true(X)
    start = "\nWithout noise: " if optimizer.noisy else "\n"
    if len(optimizer.maximize) > 1:
        reference = problem.ref_point.tolist()
        volume = moocore.hypervolume(values.numpy(), ref=reference)
        known = known_value(problem, "max_hv")
        limit = "" if known is None else f", of a possible {known:.6g}"
        return f"{start}Hypervolume {volume:.6g}{limit}\n"
    known = known_value(problem, "optimal_value")
    if known is None:
        return ""
    gap = (known - values.item()) * (1 if optimizer.maximize[0] else -1)
    return f"{start}Gap {gap:.3g} to the known optimum, {known:.6g}\n"


def failures(view: View) -> str:
    """The commonest kinds of failure, each by its first example."""
    lines = [
        f"{len(group.positions):8,}  {_shortened(group.gist)}\n"
        for group in grouped(view.optimizer.history().errors, labels(view))[:_TOP_ERRORS]
    ]
    return "".join(["\nCommonest failures\n", *lines]) if lines else ""


def _shortened(text: str, width: int = _ERROR_WIDTH) -> str:
    text = printable(" ".join(text.split()))
    return text if len(text) <= width else f"{text[: width - 6]} [...]"


def known_value(problem: Any, name: str) -> float | None:
    try:
        return getattr(problem, name)
    except NotImplementedError:
        return None


def _some(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"
