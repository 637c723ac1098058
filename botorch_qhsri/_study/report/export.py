"""A campaign as a sheet: a row for each finished evaluation, and then for each pending one."""

from datetime import UTC, datetime
from typing import Any

from botorch_qhsri._campaign.ledger import Ledger
from botorch_qhsri._problem.stated.problem import NamedProblem
from botorch_qhsri._study.sheets.writing import Time

Table = tuple[list[str], list[list[Any]]]


def numbered_table(ledger: Ledger) -> Table:
    """The header and rows of a campaign without names."""
    d, m = ledger.rows["x"].shape[1], ledger.rows["y"].shape[1]
    header = ["status", "time", *(f"x{i}" for i in range(d)), *(f"y{i}" for i in range(m)), "error"]
    return header, [[status, time, *x, *y, error] for status, time, _, x, y, error in _all(ledger)]


def named_table(problem: NamedProblem, ledger: Ledger) -> Table:
    """The header and rows of a study."""
    header = [problem.own("status"), problem.own("time"), *ask_header(problem)]
    columns = [problem.columns.index(name) for name in problem.outputs]
    evaluations = _all(ledger)
    designs = problem.space.decode([x for _, _, _, x, _, _ in evaluations], snap=False)
    return header, [
        [status, time, id, *values.values(), ledger.seeds.get(id), *(y[j] for j in columns), error]
        for (status, time, id, _, y, error), values in zip(evaluations, designs, strict=True)
    ]


def ask_header(problem: NamedProblem) -> list[str]:
    """The columns of a sheet that is to be filled in."""
    space = problem.space
    return ["id", *space.names, *space.constants, "seed", *problem.outputs, "failure"]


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
