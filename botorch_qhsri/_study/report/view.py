"""A campaign with names for its columns, whether or not a study gave it any."""

from contextlib import suppress
from typing import Any

import numpy as np
from scipy.special import stdtrit
from torch import Tensor

from botorch_qhsri import _tuning as tuning
from botorch_qhsri._campaign.gain import refusal
from botorch_qhsri._campaign.optimizer import Optimizer
from botorch_qhsri._checks import as_number
from botorch_qhsri._errors import NoResultError
from botorch_qhsri._problem.named import Choice, NamedSpace, Parameter, Range
from botorch_qhsri._problem.parameters import spelled
from botorch_qhsri._problem.stated.problem import MISFIT, NamedProblem, stored_problem

_DRAWS = 1000
_AT_A_BOUND = 1e-4  # of a range


class View:
    """Without a study, variables and outputs are numbered from 0, as in Python.

    Attributes:
        parameters: each column of `X`, by name.
        y_names: the name of each column of `Y`, with the misfit in place of observed ones.
        outputs: the columns of `Y` that differ, since a limit on an objective repeats it.
        objectives: the name of each objective.
    """

    def __init__(
        self, optimizer: Optimizer, problem: NamedProblem | None = None, title: Any = None
    ) -> None:
        if problem is None and "study" in optimizer._ledger.statement:
            problem = stored_problem(optimizer._ledger.statement["study"])
        self.optimizer, self.problem = optimizer, problem
        self.has_only_limits = problem is not None and problem.has_only_limits
        self.title = optimizer.name or title or "Campaign"
        self.parameters = _numbered(optimizer) if problem is None else problem.space.parameters
        self.observations = observations = optimizer._planner.objectives.observations
        m, compared = optimizer._ledger.shape[1], len(observations or ())
        self.y_names = [MISFIT] * bool(compared) + [f"y{i}" for i in range(compared, m)]
        self.y_names = self.y_names if problem is None else problem.scored
        self._draws: dict[int, tuple[Tensor, list[str]]] = {}
        self._gains: dict[int, float | None] = {}
        self.outputs = [j for j, name in enumerate(self.y_names) if name not in self.y_names[:j]]
        limits = [j - max(compared - 1, 0) for j in optimizer.outcome_constraints]
        self.objectives = [name for j, name in enumerate(self.y_names) if j not in limits]
        if problem is not None:
            for name, target in problem.targets.items():
                self.objectives[self.objectives.index(name)] = f"|{name} - {target:g}|"
        elif optimizer._planner.objectives.describe()["posterior_transform"] is not None:
            self.objectives = [f"objective {i}" for i in range(len(optimizer.maximize))]

    def predict(self, X: Any, level: float) -> tuple[Tensor, Tensor, Tensor]:
        """The estimates (`n x m`) at `X` (`n x d`), and the ends of their intervals."""
        if not 0 < (chance := as_number("level", level)) < 1:
            raise ValueError(f"level must lie between 0 and 1, got level={level!r}.")
        planner = self.optimizer._planner
        self.optimizer._check_has_data()
        state, X = self.optimizer._ledger.snapshot(), planner.domain.read("X", X)
        mean, deviation = planner.estimate(state, X)
        margin = float(stdtrit(tuning.ERROR_DOF, (1 + chance) / 2)) * deviation
        return mean, mean - margin, mean + margin

    def gain(self, q: int) -> float | None:
        """`Optimizer.expected_gain`, and None also where that has no meaning."""
        if q not in self._gains and not refusal(self.optimizer._planner.objectives):
            with suppress(NoResultError):  # a journal alone may lack part of the problem
                self._gains[q] = self.optimizer.expected_gain(q)
        return self._gains.get(q)

    def draws(self, n: int = _DRAWS) -> tuple[Tensor, list[str]]:
        """`n x d` plausible designs of a calibration, and the reasons to doubt them."""
        if n not in self._draws:
            self._draws[n] = self.optimizer._plausible(n, list(self.parameters))
        return self._draws[n]

    def plausible(self, n: int = _DRAWS) -> tuple[list[dict[str, Any]], list[str]]:
        """`draws`, by name."""
        X, doubts = self.draws(n)
        space = NamedSpace(self.parameters) if self.problem is None else self.problem.space
        return space.decode(X, snap=False), doubts

    def estimates(self, X: Any, Y: Tensor, lower: Tensor, upper: Tensor) -> list[dict[str, Any]]:
        """A study's designs (`n x d`) as dicts, with their outcomes and intervals (`n x m`)."""
        assert self.problem is not None
        rows = self.problem.space.decode(X, snap=False)
        for suffix, values in (("", Y), ("_lower", lower), ("_upper", upper)):
            names = {j: self.y_names[j] + suffix for j in self.outputs}
            names = {j: self.problem.own(name) if suffix else name for j, name in names.items()}
            for row, numbers in zip(rows, values.tolist(), strict=True):
                row.update((name, numbers[j]) for j, name in names.items())
        return rows

    def applies(self, name: str, X: np.ndarray) -> np.ndarray:
        """Mask of the designs `X` (`n x d`) to which a parameter applies."""
        if self.problem is None or name not in self.problem.space.conditions:
            return np.ones(len(X), bool)
        return np.array([name in row for row in self.problem.space.decode(X, snap=False)], bool)

    def on_bounds(self, x: Tensor) -> dict[str, str]:
        """The ranges at whose "lower" or "upper" end the design `x` (`d`) lies."""
        found = {}
        for (name, parameter), code in zip(self.parameters.items(), x.tolist(), strict=True):
            if isinstance(parameter, Range) and (parameter.spacing is None or parameter.steps > 1):
                low, high = parameter.bounds
                if low < high and min(code - low, high - code) <= _AT_A_BOUND * (high - low):
                    found[name] = "lower" if code - low < high - code else "upper"
        return found

    def cells(self, X: Tensor) -> list[list[str]]:
        """The designs `X` (`n x d`) as short texts."""
        rows = X.tolist()
        if self.problem is not None:
            decoded = self.problem.space.decode(rows, snap=False)
            rows = [[row.get(name, "") for name in self.parameters] for row in decoded]
        return [list(map(short, row)) for row in rows]


def short(value: Any) -> str:
    """A value as text, with few digits."""
    return f"{value:.6g}" if isinstance(value, float) else spelled(value)


def _numbered(optimizer: Optimizer) -> dict[str, Parameter]:
    return {f"x{j}": Range(*ends) for j, ends in enumerate(optimizer.bounds.T.tolist())}


def labels(view: View) -> list[str]:
    """The text among the choices."""
    choices = [p.values for p in view.parameters.values() if isinstance(p, Choice)]
    return [value for values in choices for value in values if isinstance(value, str)]
