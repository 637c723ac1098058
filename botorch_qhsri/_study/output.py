"""The outcome in what a function returns, and in what a command prints."""

import json
import re
import reprlib
from collections.abc import Iterator, Mapping
from typing import Any

from botorch_qhsri._campaign.evaluation import Result
from botorch_qhsri._problem.parameters import is_number, suggestion
from botorch_qhsri._problem.stated.problem import NamedProblem
from botorch_qhsri._study.extras import extras_in
from botorch_qhsri._study.observed import spread
from botorch_qhsri._study.sheets.cells import read_number
from botorch_qhsri._study.sheets.sheet import scalar
from botorch_qhsri._study.verdicts import FAILED, modelled, reason_in, verdict

_OPENING = re.compile(r"""\{\s*+["']""")
# A brace that starts a line where no value is due opens a new object: the last was left unfinished.
_TOKEN = re.compile(
    r'"(?:[^"\\\n]|\\.)*+"?|(?P<opens>[:,\[]\s*+\{|(?<!\n)\{)|(?P<restarts>\{)|(?P<closes>\})'
)


def returned_result(value: Any, problem: NamedProblem, reason: str | None = None) -> Result:
    """The outcome and the extras in a dict, or the outcome in numbers and series in their order.

    `reason` makes it a failure in any case.
    """
    outputs, returned = problem.outputs, problem.returned
    if not isinstance(value, Mapping):
        parts = value.tolist() if hasattr(value, "tolist") else value
        parts = parts if isinstance(parts, list | tuple) else [parts]
        if len(parts) not in (len(outputs), len(returned)):
            if len(returned) > 1 or not problem.observed:
                shown = reprlib.repr(value)
                return Result(
                    reason or f"The result must be a dict with {returned}, but is {shown}."
                )
            parts = [parts]
        value = dict(zip(returned if len(parts) == len(returned) else outputs, parts, strict=True))
    absent = [name for name in problem.observed if name not in value]
    value, misshapen = spread(value, problem)
    reason, numbers = reason or reason_in(scalar(value.get("failure"))) or misshapen, {}
    for name in outputs:
        if name not in value:
            lacking = absent[0] if absent else name
            reason = reason or f"The result has no {lacking!r}{suggestion(lacking, value)}."
        elif isinstance(number := scalar(value[name]), bool | float) or is_number(number):
            numbers[name] = float(number)
        else:
            shown = reprlib.repr(value[name])
            reason = reason or f"The result's {name!r} must be a number, but is {shown}."
    outcome = verdict(numbers, reason, problem)
    assert outcome is not None
    others = {name: each for name, each in value.items() if name not in ("id", "seed", "failure")}
    return Result(outcome, extras=extras_in(others, problem) | modelled(numbers, outcome, problem))


def printed_result(
    text: str, problem: NamedProblem, reason: str | None = None, is_cut: bool = False
) -> Result:
    """The result in a command's output: bare numbers on its last line, or its last JSON object.

    Objects that name no output are passed over. If the last that names one is broken, the run has
    failed: an earlier one would be a state on the way.

    Args:
        reason: as in `returned_result`.
        is_cut: whether `text` is only the end of the output, and so may start inside an object.
    """
    text = text.replace("\r", "\n").strip()
    last = text.rpartition("\n")[2].strip()
    value = _parsed(last)
    if value is None and not {",", " "} & set(last):
        value = float("nan") if last.lower() in FAILED else read_number(last)
    names = [*problem.returned, "failure"]
    if not (_is_bare(value, problem) or (isinstance(value, dict) and value.keys() & names)):
        for span in reversed(list(_objects(text, is_cut))):
            if (found := _parsed(span)) is None:
                if any(f"{mark}{name}{mark}" in span for name in names for mark in "\"'"):
                    value, last = None, span
                    break
            elif found.keys() & names:
                value = found
                break
            elif value is None:
                value = found  # to say what it lacks, if there is no better one
    if value is None:
        lists = [name for name, series in problem.observed.items() if not series.is_single]
        example = json.dumps(
            dict.fromkeys(problem.returned, 0.5) | dict.fromkeys(lists, (0.5, 0.5))
        )
        shown = repr(last[-200:])
        return Result(reason or f"The result in the output must be like {example}, but is {shown}.")
    return returned_result(value, problem, reason)


def _is_bare(value: Any, problem: NamedProblem) -> bool:
    parts = value if isinstance(value, list) else [value]
    return len(parts) == len(problem.outputs) and all(isinstance(p, int | float) for p in parts)


def _parsed(text: str) -> Any:
    try:
        return json.loads(text)
    except (ValueError, RecursionError):
        return None


def _objects(text: str, is_cut: bool) -> Iterator[str]:
    """The outermost stretches of `text` that open as an object does, in one pass."""
    # Up to a brace that closes nothing, a cut text is the inside of an object.
    position, depth = 0, 0
    for token in _TOKEN.finditer(text) if is_cut else ():
        depth += token.lastgroup in ("opens", "restarts")
        if token.lastgroup == "closes":
            position, depth = (position, depth - 1) if depth else (token.end(), 0)
    while opening := _OPENING.search(text, position):
        position, depth = len(text), 1
        for token in _TOKEN.finditer(text, opening.start() + 1):
            depth += (token.lastgroup == "opens") - (token.lastgroup == "closes")
            if not depth or token.lastgroup == "restarts":
                position = token.start() if depth else token.end()
                break
        yield text[opening.start() : position]
