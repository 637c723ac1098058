"""Whether a run failed, by the same rule for a sheet's row, a command and a function.

A failure is stored as its text. Numbers that came with it end that text, so that none is lost.
"""

import json
import math
from collections.abc import Mapping
from typing import Any

from botorch_qhsri._campaign.evaluation import judged
from botorch_qhsri._campaign.ledger import Outcome
from botorch_qhsri._problem.parameters import is_number, spelled
from botorch_qhsri._problem.stated.problem import NamedProblem
from botorch_qhsri._study.sheets.cells import folded, is_empty, read_number

# What may stand in place of a number. Other spreadsheet errors mean a broken formula.
FAILED = {"nan", "-nan", "inf", "+inf", "-inf", "infinity", "-infinity", "fail", "failed", "error"}
FAILED |= {"#div/0!", "#num!"}
NOT_YET = {"pending", "tbd", "tba", "todo", "to do", "running", "queued", "waiting", "in progress"}
NOT_YET |= {"?"}

_NO_FAILURE = {"n", "no", "f", "false", "nan", "nat", "nil", "n.a", "no failure", "no error"}
_NO_FAILURE |= {"ok", "okay", "pass", "passed", "success", "successful", "succeeded", "good"}
_NO_FAILURE |= {"done", "complete", "completed", "--", "\u2713", "\u2714", *NOT_YET}
_MEASURED = " Measured: "


def reason_in(entry: Any) -> str | None:
    """The reason that an entry under `failure` gives, or None if it says that there was none."""
    if entry is None or (isinstance(entry, list | tuple | Mapping) and not entry):
        return None
    text = spelled(entry)
    word = folded(text).strip().rstrip(".")
    return None if is_empty(word) or word in _NO_FAILURE or read_number(word) == 0 else text


def verdict(
    numbers: Mapping[str, float], reason: str | None, problem: NamedProblem
) -> Outcome | None:
    """The outcome of a run that gave these outputs and this reason. None: it lacks an output."""
    if problem.observed and not reason:
        name = next((name for name, value in numbers.items() if not math.isfinite(value)), None)
        reason = name and f"The result's {name!r} is {numbers[name]}."
    outcome = reason or judged([numbers[name] for name in problem.columns if name in numbers])
    if not isinstance(outcome, str):
        return outcome if len(outcome) == len(problem.columns) else None
    finite = {name: value for name, value in numbers.items() if math.isfinite(value)}
    if not finite:
        return outcome
    return without_numbers(outcome) + _MEASURED + json.dumps(finite, ensure_ascii=False)


def modelled(numbers: Mapping[str, float], outcome: Outcome | None, problem: NamedProblem) -> dict:
    """The numbers that stand by themselves, since only the run's other outcomes are lacking.

    A reason from the user or from a command's status puts all of a run's numbers in doubt.
    """
    if isinstance(outcome, str):
        ours = without_numbers(outcome).rpartition("\n")[2].startswith("The result")
        if not ours or problem.observed:
            return {}
    elif outcome is not None:
        return {}
    return {name: value for name, value in numbers.items() if math.isfinite(value)}


def numbers_in(failure: str) -> dict[str, float]:
    """The numbers that `verdict` has kept in a failure's text."""
    _, found, end = failure.rpartition(_MEASURED)
    try:
        numbers = json.loads(end) if found else {}
    except (ValueError, RecursionError):  # the user's own words
        return {}
    return numbers if isinstance(numbers, dict) and all(map(is_number, numbers.values())) else {}


def without_numbers(failure: str) -> str:
    """A failure's text as it was given."""
    return failure.rpartition(_MEASURED)[0] if numbers_in(failure) else failure
