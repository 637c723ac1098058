"""The rows of a sheet as evaluations: which design each stands for, and how it ended."""

import difflib
import itertools
import math
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from botorch_qhsri._campaign.ledger import Design, Ledger, Outcome
from botorch_qhsri._problem.named import Choice, Range
from botorch_qhsri._problem.parameters import is_number, is_rounding, suggestion
from botorch_qhsri._problem.stated.problem import NamedProblem
from botorch_qhsri._study.columns import (
    MISSING,
    blank_value,
    design_columns,
    labels_of,
    parameter_values,
    reasons,
    result_values,
)
from botorch_qhsri._study.extras import extras_in, sheet_extras
from botorch_qhsri._study.sheets.cells import read_number
from botorch_qhsri._study.sheets.sheet import Names, Sheet
from botorch_qhsri._study.verdicts import FAILED, NOT_YET, verdict

_SAME = 1e-12  # spreadsheets keep 15 digits
_MOST_COMPARED = 100  # names of absent columns, with those of the others
_UNCERTAINTY = re.compile(r"(\W|s\.?[de]\.?m?)*+\d", re.IGNORECASE)  # 5%, +/- 0.3, SD 2


@dataclass(slots=True)
class Row:
    """A row that has a result, or a part of one.

    Attributes:
        index: its place in the sheet.
        id: its evaluation, or None for outside data.
        outcome: None if it is not whole yet.
        numbers, reason: the outputs that it has, and why it failed.
        extras: its other cells.
        moved: whether its values differ from those asked for by more than rounding.
    """

    index: int
    id: int | None
    design: Design
    outcome: Outcome | None
    numbers: dict[str, float]
    reason: str | None
    extras: dict[str, Any]
    moved: bool = False


def column_names(problem: NamedProblem) -> Names:
    """The columns that `read_rows` looks for."""
    ours = ["id", "seed", *_failure_columns(problem), problem.own("status")]
    ours += [problem.block] if problem.block else []
    return Names([*problem.names, *ours, *itertools.chain(*problem.errors.values())])


def read_rows(
    sheet: Sheet, problem: NamedProblem, ledger: Ledger, pool: np.ndarray | None, outside: bool
) -> list[Row]:
    """The rows that have some result. The first bad cell raises a ValueError.

    `outside` admits values beyond their ranges.
    """
    space = problem.space
    sheet.check_calculated(remarks=[*_failure_columns(problem), problem.own("status")])
    ranges = [name for name, parameter in space.parameters.items() if isinstance(parameter, Range)]
    sheet.skip_legends(["id", *ranges, *problem.outputs], [*labels_of(space), *FAILED, *NOT_YET])
    outcomes = _outcomes(sheet, problem)
    ids, extras = _ids(sheet, ledger, outcomes), _extras(sheet, problem)
    told = {name: parameter_values(sheet, name, p) for name, p in space.parameters.items()}
    filled = [i for i, outcome in enumerate(outcomes) if outcome is not None]
    if block := problem.block:
        stated = {i: extras[i] | ledger.extras.get(ids[i] or 0, {}) for i in filled}
        if lacking := [i for i in filled if block not in stated[i]]:
            sheet.note(lacking, f"there is no {block!r}. Results without one form a block")
    known = {i: ledger.design_of(id) for i in filled if (id := ids[i]) is not None}
    asked = dict(zip(known, space.decode(list(known.values()), snap=False), strict=True))
    if space.conditions:
        asked = {i: dict.fromkeys(space.names, MISSING) | values for i, values in asked.items()}
    _check_not_swapped(sheet, told, asked)
    _check_constants(sheet, problem, filled)
    members = None if pool is None else set(map(tuple, pool.tolist()))
    blanks = {name: blank_value(parameter) for name, parameter in space.parameters.items()}
    rows, fresh = [], {}
    for i in filled:
        values, moved = {name: column[i] for name, column in told.items()}, False
        if i in asked:
            values, moved = _reconciled(values, asked[i], problem, members)
        else:
            values = {name: blanks[name] if v is MISSING else v for name, v in values.items()}
        for name in space.inapplicable(values):
            del values[name]
            if told[name][i] is not MISSING:
                extras[i] |= extras_in({f"other_{name}": told[name][i]}, problem)
        outcome, numbers, reason = outcomes[i]
        row = Row(i, ids[i], known.get(i, ()), outcome, numbers, reason, extras[i], moved)
        rows.append(row)
        changed = [
            n for n, v in values.items() if i not in asked or v is not asked[i][n] or v is MISSING
        ]
        for name in changed:
            _check_value(sheet, i, name, values[name], problem, outside)
        if changed:
            fresh[len(rows) - 1] = values
    for (k, values), design in zip(
        fresh.items(), space.encode(fresh.values()).tolist(), strict=True
    ):
        row = rows[k]
        if row.id is not None:  # the other columns keep their last digits
            pairs = zip(space.names, design, row.design, strict=True)
            design = [
                old if values.get(n, ()) is asked[row.index][n] else new for n, new, old in pairs
            ]
        row.design = tuple(design)
    if barred := [rows[k].index for k, values in fresh.items() if not space.admits(values)]:
        sheet.note(
            barred, "the values break a range, a step or a constraint, so cannot be the best"
        )
    return rows


def read_designs(sheet: Sheet, problem: NamedProblem, outside: bool) -> list[dict[str, Any]]:
    """The parameters' values in every row. The first bad cell raises a ValueError."""
    space = problem.space
    sheet.check_calculated()
    ranges = [name for name, parameter in space.parameters.items() if isinstance(parameter, Range)]
    sheet.skip_legends(ranges, labels_of(space))
    _check_constants(sheet, problem, list(range(len(sheet.rows))))
    rows: list[dict[str, Any]] = [{} for _ in sheet.rows]
    for name, values in design_columns(sheet, space).items():
        if name not in sheet.columns and MISSING in values:
            found = suggestion(name, sheet.others) if sheet.others else ""
            raise ValueError(f"{sheet.source} has no column {name!r}{found}.")
        for i, value in enumerate(values):
            rows[i][name] = value
            if name in sheet.columns:
                _check_value(sheet, i, name, value, problem, outside)
    return rows


def is_same(first: Any, second: Any) -> bool:
    """Whether two values are equal, but for digits that a spreadsheet drops."""
    if type(second) is float and is_number(first):
        return math.isclose(first, second, rel_tol=_SAME)
    return isinstance(first, bool) == isinstance(second, bool) and first == second


def _failure_columns(problem: NamedProblem) -> list[str]:
    """The export of a campaign without names calls that column "error"."""
    return ["failure", "error"] if problem.own("error") == "error" else ["failure"]


def _outcomes(sheet: Sheet, problem: NamedProblem) -> list[Any]:
    """Each row's outcome with its numbers and its reason, or None if it has none of them."""
    stated = reasons(sheet, "failure")
    remarks: list[str | None] = [None] * len(sheet.rows)
    if "error" in _failure_columns(problem):  # which may be the user's own, for an uncertainty
        remarks = [None if _UNCERTAINTY.match(r or "") else r for r in reasons(sheet, "error")]
    absent = [name for name in problem.outputs if name not in sheet.columns]
    outputs = problem.outputs
    if absent and sheet.rows and not any(stated) and not any(remarks):
        lacking = absent[0] if len(absent) == len(outputs) else _misspelt(absent, sheet.others)
        if lacking is not None:
            found = suggestion(lacking, sheet.others) if sheet.others else ""
            raise ValueError(f"{sheet.source} has no column {lacking!r}{found}.")
    results = [result_values(sheet, name) for name in outputs]
    states = sheet.cells(problem.own("status"))
    outcomes, overruled, remarked = [], {}, {}
    for i, values in enumerate(zip(*results, strict=True)):
        numbers = {name: v for name, v in zip(outputs, values, strict=True) if v is not None}
        is_whole = len(numbers) == len(outputs) and all(map(math.isfinite, numbers.values()))
        reason = stated[i]
        if reason and numbers and (reason.isdigit() or read_number(reason) not in (None, 1)):
            raise sheet.error(
                i, "failure", f"{reason} is no reason. Has a decimal comma shifted the cells?"
            )
        reason = reason or (None if is_whole else remarks[i])
        if reason is None and isinstance(states[i], str) and states[i].lower() == "failed":
            reason = "The sheet marks it as failed."
        if is_whole and reason:
            overruled[i] = reason
        elif is_whole and remarks[i]:
            remarked[i] = remarks[i]
        outcome = verdict(numbers, reason, problem)
        outcomes.append((outcome, numbers, reason) if numbers or reason else None)
    if overruled:
        sheet.note(
            list(overruled),
            f"{_quoted(overruled)} stands beside a whole result. That is a failure, whose numbers "
            "the journal keeps. To use them, clear the text and tell with --replace",
        )
    if remarked:
        sheet.note(list(remarked), f"{_quoted(remarked)} under 'error' leaves a whole result valid")
    return outcomes


def _misspelt(absent: list[str], others: list[str]) -> str | None:
    """An outcome whose column seems to be there under a slightly different name."""
    for name in absent[:_MOST_COMPARED]:
        if difflib.get_close_matches(name.casefold(), map(str.casefold, others), 1, cutoff=0.75):
            return name
    return None


def _extras(sheet: Sheet, problem: NamedProblem) -> list[dict[str, Any]]:
    """Each row's other cells, and the standard errors that it states."""
    errors = [name for name in itertools.chain(*problem.errors.values()) if name in sheet.columns]
    remarks = [*_failure_columns(problem)[1:], problem.own("status")]
    extras = sheet_extras(sheet, problem, [*remarks, *errors])
    if errors and not problem.noisy:
        sheet.notes.append(f"The errors under {errors} are kept. To use them, set noisy = true.")
    for name in errors if problem.noisy else ():
        for i, value in enumerate(sheet.numbers(name)):
            if is_number(value) and value >= 0:
                extras[i][name] = value
            elif value is not None and str(value).lower() not in FAILED | NOT_YET:
                raise sheet.error(i, name, f"a standard error is 0 or more, not {value!r}")
    return extras


def _quoted(texts: dict[int, Any]) -> str:
    distinct = list(dict.fromkeys(texts.values()))
    return " or ".join([repr(text[:80]) for text in distinct[:5]] + ["more"] * (len(distinct) > 5))


def _ids(sheet: Sheet, ledger: Ledger, outcomes: list[Any]) -> list[int | None]:
    """Each row's id. An abandoned evaluation that its seed proves to be ours is outside data."""
    ids: list[int | None] = []
    late = []
    seeds = sheet.numbers("seed", whole=True) if "id" in sheet.columns else None
    for i, value in enumerate(sheet.numbers("id", whole=True)):
        if value is None or value != value or outcomes[i] is None:
            ids.append(None)
            continue
        is_known = is_number(value) and not value % 1 and ledger.knows(int(value))
        if not is_known and is_number(value) and seeds and seeds[i] == ledger.seeds.get(value, -1):
            ids.append(None)
            late.append(i)
            continue
        if not is_known:
            raise sheet.error(
                i,
                "id",
                f"{sheet.cells('id')[i]!r} is not the id of a pending or finished evaluation. "
                "Results from elsewhere go without an id",
            )
        ids.append(int(value))
        own = ledger.seeds.get(int(value))
        if seeds and own is not None and is_number(seeds[i]) and not is_rounding(seeds[i], own):
            raise sheet.error(
                i,
                "seed",
                f"id {int(value)} has the seed {own}, not {sheet.cells('seed')[i]}. If the sheet "
                "is from another campaign, remove its ids. If you used other seeds, remove those",
            )
    if late:
        sheet.note(late, "the id was abandoned, so the result counts as outside data")
    return ids


def _is_near(told: Any, asked: Any) -> bool:
    both = is_number(told) and is_number(asked)
    return is_same(told, asked) or (both and is_rounding(told, asked))


def _reconciled(
    told: dict[str, Any], asked: dict[str, Any], problem: NamedProblem, pool: set[Design] | None
) -> tuple[dict[str, Any], bool]:
    """The values to store, and whether they have moved. Unchanged ones are `asked`'s own objects.

    Told values count, unless mere rounding has pushed them out of the space.
    """
    space, values, moved, rounded = problem.space, {}, False, False
    for name, value in told.items():
        if value is MISSING or is_same(value, asked[name]):
            value = asked[name]
        elif not _is_near(value, asked[name]):
            moved = True
        elif space.parameters[name].contains(value):
            rounded = True
        else:
            value = asked[name]
        values[name] = value
    if rounded and not moved:
        breaks = not all(rule.holds({**values, **space.constants}) for rule in space.constraints)
        if breaks or (pool is not None and tuple(space.encode([values])[0]) not in pool):
            return {name: asked[name] for name in told}, False
    return values, moved


def _check_value(
    sheet: Sheet, i: int, name: str, value: Any, problem: NamedProblem, outside: bool
) -> None:
    parameter = problem.space.parameters[name]
    if name not in sheet.columns:
        found = suggestion(name, sheet.others) if sheet.others else ""
        raise sheet.error(i, None, f"it has no id, and there is no column {name!r}{found}")
    if reason := "it is empty" if value is MISSING else parameter.refusal(value):
        raise sheet.error(i, name, reason)
    if (
        isinstance(parameter, Range)
        and not outside
        and not parameter.low <= value <= parameter.high
    ):
        raise sheet.error(
            i,
            name,
            f"{value:.12g} lies outside {parameter.low:.12g} to {parameter.high:.12g}. If that is "
            "right, widen the range in the study, or allow it with --outside",
        )


def _check_not_swapped(
    sheet: Sheet, told: dict[str, list[Any]], asked: dict[int, dict[str, Any]]
) -> None:
    """Refuse two columns that hold what was asked for each other."""
    for a, b in itertools.combinations([name for name in told if name in sheet.columns], 2):
        if all(_is_near(told[a][i], v[b]) and _is_near(told[b][i], v[a]) for i, v in asked.items()):
            for i, values in asked.items():
                if not (_is_near(told[a][i], values[a]) or _is_near(told[b][i], values[b])):
                    reason = f"it holds the values of {b!r}, and the other way round"
                    raise sheet.error(i, a, f"{reason}. Swap their headers")


def _check_constants(sheet: Sheet, problem: NamedProblem, filled: list[int]) -> None:
    for name, constant in problem.space.constants.items():
        values = parameter_values(sheet, name, Choice([constant]))
        for i in filled:
            if values[i] is not MISSING and not _is_near(values[i], constant):
                raise sheet.error(i, name, f"the study fixes it at {constant!r}, not {values[i]!r}")
