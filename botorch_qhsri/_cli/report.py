"""What the command prints about a campaign."""

import re
import textwrap
from collections import Counter
from datetime import datetime
from typing import Any

import moocore

from botorch_qhsri._campaign import Optimizer
from botorch_qhsri._errors import NoResultError

_TOP_DESIGNS, _TOP_FRONT, _TOP_ERRORS = 5, 10, 3
_ERROR_WIDTH = 200


def printable(text: str) -> str:
    """`text` with control characters spelled out, so that a terminal does not obey them."""
    return re.sub(
        r"[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff]", lambda match: ascii(match[0])[1:-1], text
    )


def column_names(optimizer: Optimizer) -> tuple[list[str], list[str]]:
    """Names for the variables and for the outputs, numbered from 0 as in Python."""
    d, m = optimizer.bounds.shape[1], optimizer.Y.shape[1]
    return [f"x{i}" for i in range(d)], [f"y{i}" for i in range(m)]


def heading(optimizer: Optimizer) -> str:
    """One line on the problem."""
    verbs = ["maximise" if up else "minimise" for up in optimizer.maximize]
    kind = "noisy objective" if optimizer.noisy else "objective"
    goal = f"{'/'.join(verbs) if len(set(verbs)) > 1 else verbs[0]} {_some(len(verbs), kind)}"
    constraints = len(optimizer.outcome_constraints)
    return printable(
        f"{optimizer.name or 'Campaign'}: {goal} of {_some(optimizer.bounds.shape[1], 'variable')}"
        + (f" under {_some(constraints, 'constraint')}" if constraints else "")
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


def best_designs(optimizer: Optimizer, top: int | None) -> str:
    """A table of the best designs, or of designs along the Pareto front."""
    single = len(optimizer.maximize) == 1
    top = top or (_TOP_DESIGNS if single else _TOP_FRONT)
    try:
        X, Y = optimizer.best(top if single else 1)
    except NoResultError as error:
        return printable(f"\n{error}")
    title = (
        "Best design" + "s" * (len(X) > 1) if single else f"Pareto set: {_some(len(X), 'design')}"
    )
    if len(X) > top:
        title += f", of which {top} are shown"
        shown = [i * (len(X) - 1) // max(top - 1, 1) for i in range(top)]
        X, Y = X[shown], Y[shown]
    x_names, y_names = column_names(optimizer)
    table = [y_names + x_names]
    table += [[f"{v:.6g}" for v in y + x] for x, y in zip(X.tolist(), Y.tolist(), strict=True)]
    if optimizer.noisy:
        title += " (the model's estimates)"
        runs = Counter(map(tuple, optimizer.X.tolist()))
        column = ["runs", *(str(runs[tuple(x)]) for x in X.tolist())]
        table = [[*row, cell] for row, cell in zip(table, column, strict=True)]
    widths = [max(map(len, cells)) + 2 for cells in zip(*table, strict=True)]
    return "\n".join(["", title, *("".join(map(str.rjust, row, widths)) for row in table)])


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
        known = _known(problem, "max_hv")
        limit = "" if known is None else f", of a possible {known:.6g}"
        return f"{start}Hypervolume {volume:.6g}{limit}\n"
    known = _known(problem, "optimal_value")
    if known is None:
        return ""
    gap = (known - values.item()) * (1 if optimizer.maximize[0] else -1)
    return f"{start}Gap {gap:.3g} to the known optimum, {known:.6g}\n"


def failures(optimizer: Optimizer) -> str:
    """The commonest errors, each by its last line."""
    errors = [error for error in optimizer.history().errors if error is not None]
    causes = Counter(error.strip().rpartition("\n")[2] for error in errors)
    lines = [
        f"{count:8,}  {textwrap.shorten(printable(cause), _ERROR_WIDTH)}\n"
        for cause, count in causes.most_common(_TOP_ERRORS)
    ]
    return "".join(["\nCommonest failures\n", *lines]) if lines else ""


def _known(problem: Any, name: str) -> float | None:
    try:
        return getattr(problem, name)
    except NotImplementedError:
        return None


def _some(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"
