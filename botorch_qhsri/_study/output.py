"""The outcome in what a function returns, and in what a command prints."""

import json
import re
import reprlib
from collections.abc import Iterator, Mapping
from typing import Any

from botorch_qhsri._campaign.ledger import Outcome
from botorch_qhsri._problem.parameters import is_number, suggestion
from botorch_qhsri._problem.stated.problem import NamedProblem
from botorch_qhsri._study.sheets.cells import read_number
from botorch_qhsri._study.sheets.sheet import scalar
from botorch_qhsri._study.verdicts import FAILED, reason_in, verdict

_OPENING = re.compile(r"""\{\s*+["']""")
# A brace that starts a line where no value is due opens a new object: the last was left unfinished.
_TOKEN = re.compile(
    r'"(?:[^"\\\n]|\\.)*+"?|(?P<opens>[:,\[]\s*+\{|(?<!\n)\{)|(?P<restarts>\{)|(?P<closes>\})'
)


def returned_outcome(value: Any, problem: NamedProblem, reason: str | None = None) -> Outcome:
    """The outcome in a dict, or in numbers in the order of the outputs.

    `reason` makes it a failure in any case.
    """
    outputs = problem.outputs
    if not isinstance(value, Mapping):
        parts = value.tolist() if hasattr(value, "tolist") else value
        parts = parts if isinstance(parts, list | tuple) else [parts]
        if len(parts) != len(outputs):
            shown = reprlib.repr(value)
            return reason or f"The result must be a dict with {outputs}, but is {shown}."
        value = dict(zip(outputs, parts, strict=True))
    reason, numbers = reason or reason_in(scalar(value.get("failure"))), {}
    for name in outputs:
        if name not in value:
            reason = reason or f"The result has no {name!r}{suggestion(name, value)}."
        elif isinstance(number := scalar(value[name]), bool | float) or is_number(number):
            numbers[name] = float(number)
        else:
            shown = reprlib.repr(value[name])
            reason = reason or f"The result's {name!r} must be a number, but is {shown}."
    outcome = verdict(numbers, reason, problem)
    assert outcome is not None
    return outcome


def printed_outcome(
    text: str, problem: NamedProblem, reason: str | None = None, is_cut: bool = False
) -> Outcome:
    """The outcome in a command's output: bare numbers on its last line, or its last JSON object.

    Objects that name no output are passed over. If the last that names one is broken, the run has
    failed: an earlier one would be a state on the way.

    Args:
        reason: as in `returned_outcome`.
        is_cut: whether `text` is only the end of the output, and so may start inside an object.
    """
    text = text.replace("\r", "\n").strip()
    last = text.rpartition("\n")[2].strip()
    value = _parsed(last)
    if value is None and not {",", " "} & set(last):
        value = float("nan") if last.lower() in FAILED else read_number(last)
    names = [*problem.outputs, "failure"]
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
        example = json.dumps(dict.fromkeys(problem.outputs, 0.5))
        return reason or f"The result in the output must be like {example}, but is {last[-200:]!r}."
    return returned_outcome(value, problem, reason)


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
