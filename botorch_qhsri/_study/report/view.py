"""A campaign with names for its columns, whether or not a study gave it any."""

from typing import Any

from torch import Tensor

from botorch_qhsri._campaign.optimizer import Optimizer
from botorch_qhsri._problem.named import Choice, Parameter, Range
from botorch_qhsri._problem.parameters import spelled
from botorch_qhsri._problem.stated.problem import NamedProblem, stored_problem


class View:
    """Without a study, variables and outputs are numbered from 0, as in Python.

    Attributes:
        parameters: each column of `X`, by name.
        y_names: the name of each column of `Y`.
        outputs: the columns of `Y` that differ, since a limit on an objective repeats it.
        objectives: the name of each objective.
    """

    def __init__(
        self, optimizer: Optimizer, problem: NamedProblem | None = None, title: Any = None
    ) -> None:
        if problem is None and "study" in optimizer._ledger.statement:
            problem = stored_problem(optimizer._ledger.statement["study"])
        self.optimizer, self.problem = optimizer, problem
        self.title = optimizer.name or title or "Campaign"
        self.parameters = _numbered(optimizer) if problem is None else problem.space.parameters
        m = optimizer.Y.shape[1]
        self.y_names = [f"y{i}" for i in range(m)] if problem is None else problem.columns
        self.outputs = [j for j, name in enumerate(self.y_names) if name not in self.y_names[:j]]
        limits = optimizer.outcome_constraints
        self.objectives = [name for j, name in enumerate(self.y_names) if j not in limits]
        if optimizer._planner.objectives.describe()["posterior_transform"] is not None:
            self.objectives = [f"objective {i}" for i in range(len(optimizer.maximize))]

    def cells(self, X: Tensor) -> list[list[str]]:
        """The designs `X` (`n x d`) as short texts."""
        rows = X.tolist()
        if self.problem is not None:
            decoded = self.problem.space.decode(rows, snap=False)
            rows = [[row[name] for name in self.parameters] for row in decoded]
        return [[f"{v:.6g}" if isinstance(v, float) else spelled(v) for v in row] for row in rows]


def _numbered(optimizer: Optimizer) -> dict[str, Parameter]:
    return {f"x{j}": Range(*ends) for j, ends in enumerate(optimizer.bounds.T.tolist())}


def labels(view: View) -> list[str]:
    """The text among the choices."""
    choices = [p.values for p in view.parameters.values() if isinstance(p, Choice)]
    return [value for values in choices for value in values if isinstance(value, str)]
