"""What a campaign can say of its results, by name."""

import os
import warnings
from pathlib import Path
from typing import Any

import botorch_qhsri as package  # its error classes are looked up late, since they import torch
from botorch_qhsri._study.current import Current
from botorch_qhsri._study.extras import shared_extras
from botorch_qhsri._study.report.export import named_table
from botorch_qhsri._study.rows import read_designs


class Answers(Current):
    """The half of `Campaign` that only looks."""

    def best(self, top: int = 1, level: float = 0.9) -> list[dict[str, Any]]:
        """The `top` best designs, or with several objectives that many Pareto fronts.

        Each has its parameters, and for each outcome the estimate under its name and the interval
        of probability `level` under `<name>_lower` and `<name>_upper`. `probability` is that of
        being the best, or on the front, and `runs` counts its evaluations. Other columns are
        there if its runs agree on them.
        """
        view, problem = self._view(), self._study.problem
        leaders = view.optimizer.leaders(top, level)
        rows = view.estimates(leaders.X, leaders.Y, leaders.lower, leaders.upper)
        for word, values in (("probability", leaders.probability), ("runs", leaders.runs)):
            for row, value in zip(rows, values.tolist(), strict=True):
                row[problem.own(word)] = value
        for row, x in zip(rows, leaders.X.tolist(), strict=True):
            for name, value in shared_extras(problem, view.optimizer._ledger, x).items():
                row.setdefault(name, value)
        return rows

    def expected_gain(self, q: int | None = None) -> float | None:
        """What `q` more evaluations are expected to gain, as in `Optimizer.expected_gain`."""
        return self._optimizer(self._look()).expected_gain(q)

    def plausible(self, n: int = 1000) -> list[dict[str, Any]]:
        """`n` draws of the parameters that explain `[observed]`, as in `Optimizer.plausible`."""
        rows, doubts = self._view().plausible(n)
        for doubt in doubts:
            warnings.warn(doubt, package.QHSRIWarning, stacklevel=2)
        return rows

    def predict(
        self, designs: Any, level: float = 0.9, *, outside: bool = False, **options: str | None
    ) -> list[dict[str, Any]]:
        """What the model expects of `designs`, which are not stored.

        Each row has its parameters, and each outcome with its interval as in `best`. The
        intervals are for a design's mean, not for single runs.

        Args:
            designs: dicts, a DataFrame, or the path of a sheet.
            level: the chance that an interval holds the truth.
            outside, options: `outside`, `decimal`, `encoding` and `sheet`, as in `tell`.
        """
        view, problem = self._view(), self._study.problem
        table = self._sheet(designs, "designs", **options)
        X = problem.space.encode(read_designs(table, problem, outside))
        return view.estimates(X, *view.predict(X, level)) if len(X) else []

    def history(self) -> list[dict[str, Any]]:
        """Every evaluation, finished and then pending, with the columns of `qhsri show --csv`."""
        ledger = self._look()
        header, rows = named_table(self._study.problem, ledger, as_cells=False)
        return [dict(zip(header, row, strict=True)) for row in rows]

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write the HTML page of `qhsri show --report`."""
        from botorch_qhsri._study.report.page import write_report

        write_report(self._view(), Path(path).expanduser())
