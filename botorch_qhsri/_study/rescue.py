"""A finished evaluation's own sheet, which holds its result until the journal does."""

import shlex
import tempfile
import uuid
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from botorch_qhsri._campaign.evaluation import Result
from botorch_qhsri._problem.stated.problem import NamedProblem
from botorch_qhsri._study.extras import as_cell
from botorch_qhsri._study.sheets.writing import as_csv, write_sheet


class Rescue:
    """Writes the sheet beside the journal, or else in the current or the temporary folder.

    Attributes:
        row: the evaluation as `Campaign.tell` takes it.
        path: where the sheet is, or None if no folder took it.
    """

    def __init__(
        self, asked: Mapping[str, Any], result: Result, problem: NamedProblem, journal: Path
    ) -> None:
        self.row = {**asked, **dict.fromkeys(problem.outputs), "failure": None}
        self.row |= result.extras or {}
        if isinstance(outcome := result.outcome, str):
            self.row["failure"] = outcome
        else:
            self.row |= zip(problem.columns, outcome, strict=True)
        self._cells = [list(map(as_cell, self.row.values()))]
        self.path: Path | None = None
        self._refusal: OSError | None = None
        name = f"{journal.stem}.result-{asked['id']}-{uuid.uuid4().hex[:8]}.csv"
        for folder in (lambda: journal.parent, Path.cwd, tempfile.gettempdir):
            try:
                write_sheet(path := Path(folder(), name), list(self.row), self._cells)
            except OSError as error:
                self._refusal = self._refusal or error
            else:
                self.path = path
                break

    def advice(self, tell: list[str]) -> str:
        """Where the result is, and how to store it with the command that starts with `tell`."""
        start = f"Evaluation {self.row['id']} has finished, but is not in the journal."
        if self.path is not None:
            return (
                f"{start} Its result is saved. Store it with: {shlex.join([*tell, str(self.path)])}"
            )
        return (
            f"{start} It could not be saved either ({self._refusal}). Put these lines in a file, "
            f"and store it with: {shlex.join(tell)} FILE\n"
            + as_csv(list(self.row), self._cells).rstrip("\n")
        )

    def discard(self) -> None:
        """Remove the sheet, once the journal has its result."""
        if self.path is not None:
            self.path.unlink(missing_ok=True)
