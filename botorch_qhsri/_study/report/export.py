"""A campaign as a sheet: a row for each finished evaluation, and then for each pending one."""

import itertools
from datetime import UTC, datetime
from typing import Any

from botorch_qhsri._campaign.ledger import Ledger
from botorch_qhsri._problem.misfit import Observations
from botorch_qhsri._problem.stated.problem import MISFIT, NamedProblem
from botorch_qhsri._study.extras import as_cell, extra_names
from botorch_qhsri._study.sheets.writing import Time

Table = tuple[list[str], list[list[Any]]]


def numbered_table(ledger: Ledger) -> Table:
    """The header and rows of a campaign without names."""
    d, m = ledger.rows["x"].shape[1], ledger.rows["y"].shape[1]
    header = ["status", "time", *(f"x{i}" for i in range(d)), *(f"y{i}" for i in range(m)), "error"]
    return header, [[status, time, *x, *y, error] for status, time, _, x, y, error in _all(ledger)]


def named_table(problem: NamedProblem, ledger: Ledger, as_cells: bool = True) -> Table:
    """The header and rows of a study. Without `as_cells`, extras may be lists and dicts."""
    others, space = extra_names(problem, ledger), problem.space
    header = [problem.own("status"), problem.own("time"), *ask_header(problem), *others]
    places = {name: j for j, name in enumerate(problem.columns)}
    evaluations, rows = _all(ledger), []
    designs = space.decode([x for _, _, _, x, _, _ in evaluations], snap=False)
    for (status, time, id, _, y, error), values in zip(evaluations, designs, strict=True):
        extras = ledger.extras.get(id, {})
        results = [extras.get(problem.block)] if problem.block else []
        results += [y[places[n]] if status == "ok" else extras.get(n) for n in problem.outputs]
        stated = map(values.get, [*space.names, *space.constants])
        more = [as_cell(extras.get(name)) if as_cells else extras.get(name) for name in others]
        rows.append([status, time, id, *stated, ledger.seeds.get(id), *results, error, *more])
    if problem.observed:
        keywords = problem.keywords()
        observations = Observations.read(keywords["observed"], keywords["observed_sd"])
        misfits = observations.misfit(ledger.rows["y"]).tolist()
        header.append(MISFIT)
        for row, misfit in itertools.zip_longest(rows, misfits):
            row.append(misfit if row[0] == "ok" else None)
    return header, rows


def ask_header(problem: NamedProblem) -> list[str]:
    """The columns of a sheet that is to be filled in."""
    space, block = problem.space, [problem.block] if problem.block else []
    return ["id", *space.names, *space.constants, "seed", *block, *problem.outputs, "failure"]


def _all(ledger: Ledger) -> list[tuple]:
    rows = ledger.rows
    blank = [None] * rows["y"].shape[1]
    columns = (rows[name].tolist() for name in ("time", "id", "x", "y", "error"))
    finished = [
        ("ok", _when(t), id, x, y, None)
        if error is None
        else ("failed", _when(t), id, x, blank, error)
        for t, id, x, y, error in zip(*columns, strict=True)
    ]
    return [*finished, *(("pending", None, id, x, blank, None) for id, x in ledger.waiting.items())]


def _when(seconds: float) -> str:
    return Time(datetime.fromtimestamp(seconds, UTC).isoformat(timespec="milliseconds"))
