"""What `qhsri run` optimises: a BoTorch test function, or a function in the user's module."""

import difflib
import importlib
import inspect
import math
from argparse import Namespace
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from botorch.exceptions.errors import BotorchError
from botorch.test_functions.base import BaseTestProblem, ConstrainedBaseTestProblem
from torch import Tensor

from botorch_qhsri._campaign.imported import Imported

_MODULES = (
    "synthetic",
    "multi_objective",
    "multi_fidelity",
    "multi_objective_multi_fidelity",
    "sensitivity_analysis",
)
_DEFAULT_DIM = 6  # for the functions that have no default of their own
# Fidelity parameters are held at the value that gives the true function.
_FIDELITIES = {
    "AugmentedBranin": {-1: 1.0},
    "AugmentedHartmann": {-1: 1.0},
    "AugmentedRosenbrock": {-2: 1.0, -1: 1.0},
    "BoreholeMultiFidelity": {-1: 0.0},
    "MOMFBraninCurrin": {-1: 1.0},
    "MOMFPark": {-1: 1.0},
    "WingWeightMultiFidelity": {-1: 0.0},
}
_MAX_LEVELS = 1_000_000


@dataclass(frozen=True)
class Target:
    """A function with its arguments for `Optimizer`, and its BoTorch problem if it has one."""

    function: Callable[..., Any]
    bounds: Tensor
    keywords: dict[str, Any]
    problem: BaseTestProblem | None = None


@dataclass(frozen=True)
class OwnFunction:
    """The user's function, called with a tensor on the CPU or with an array."""

    function: Imported
    wants_numpy: bool

    def __call__(self, x: Tensor, **seed: int) -> Any:
        return self.function(x.cpu().numpy() if self.wants_numpy else x.cpu(), **seed)


class Objectives:
    """A BoTorch problem's objectives, followed by its constraints' slacks."""

    def __init__(self, problem: BaseTestProblem) -> None:
        self.problem = problem

    def __call__(self, x: Tensor) -> Tensor:
        X = x.cpu()[None]
        outputs = [self.problem(X)]
        if isinstance(self.problem, ConstrainedBaseTestProblem):
            outputs.append(self.problem.evaluate_slack(X))
        return torch.cat([values.reshape(-1) for values in outputs])


def make_target(arguments: Namespace) -> Target:
    """The target that the command line names."""
    if ":" in arguments.function:
        refuse(arguments, ("dim", "noise"), "is for BoTorch's test functions")
        return _own_function(arguments)
    kind = find_problem(arguments.function)
    own_only = ("bounds", "minimize", "integer", "constraints", "numpy", "pass_seed")
    refuse(arguments, own_only, f"is for your own function; {kind.__name__} brings its own setup")
    return botorch_function(kind, arguments)


def known_problems() -> dict[str, type[BaseTestProblem]]:
    """BoTorch's test functions by name."""
    modules = [importlib.import_module(f"botorch.test_functions.{name}") for name in _MODULES]
    return {
        name: kind
        for module in modules
        for name, kind in inspect.getmembers(module, inspect.isclass)
        if issubclass(kind, BaseTestProblem) and not inspect.isabstract(kind)
    }


def refuse(arguments: Namespace, names: tuple[str, ...], reason: str) -> None:
    """Raise if any of these options is given."""
    for name in names:
        if getattr(arguments, name):
            raise ValueError(f"--{name.replace('_', '-')} {reason}.")


def _own_function(arguments: Namespace) -> Target:
    spec = arguments.function
    if not arguments.bounds:
        raise ValueError(f"{spec} needs --bounds, with one LOW:HIGH for each variable.")
    function = Imported(spec, Path.cwd())
    function.checked()
    levels = {}
    for column in arguments.integer or ():
        if column >= len(arguments.bounds):
            raise ValueError(
                f"--integer {column}: the last variable is {len(arguments.bounds) - 1}."
            )
        levels[column] = _whole_numbers(*arguments.bounds[column])
    count = arguments.objectives or 1
    keywords = {
        "name": f"{function.module}:{function.attribute}",
        "num_objectives": count,
        "noisy": arguments.noisy,
        "maximize": not arguments.minimize,
        "ref_point": arguments.ref_point,
        "outcome_constraints": _slacks(count, arguments.constraints or 0),
        "discrete_dims": levels or None,
    }
    bounds = torch.tensor(arguments.bounds, dtype=torch.float64, device="cpu").T
    return Target(OwnFunction(function, arguments.numpy), bounds, keywords)


def find_problem(name: str) -> type[BaseTestProblem]:
    problems = {key.lower(): kind for key, kind in known_problems().items()}
    if name.lower() in problems:
        return problems[name.lower()]
    close = difflib.get_close_matches(name.lower(), problems) or sorted(problems)
    names = ", ".join(problems[key].__name__ for key in close)
    raise ValueError(
        f"BoTorch has no test function {name!r}. Try {names}. "
        "Your own function is written module:function, and a study's name ends in .toml."
    )


def botorch_function(kind: type[BaseTestProblem], arguments: Namespace) -> Target:
    problem = _instantiate(kind, arguments)
    count = getattr(problem, "num_objectives", 1)
    for option, given, actual in (
        ("--dim", arguments.dim, problem.dim),
        ("--objectives", arguments.objectives, count),
    ):
        if given not in (None, actual):
            raise ValueError(f"{option} {given} is not possible: {kind.__name__} has {actual}.")
    ranges = problem.bounds.T.tolist()
    keywords = {
        "name": kind.__name__ + (f" with noise {arguments.noise:g}" if arguments.noise else ""),
        "num_objectives": count,
        "noisy": arguments.noisy or arguments.noise is not None,
        # BoTorch states its multi-objective problems for minimisation.
        "maximize": count == 1 and not problem.is_minimization_problem,
        "ref_point": arguments.ref_point or (problem.ref_point.tolist() if count > 1 else None),
        "outcome_constraints": _slacks(count, getattr(problem, "num_constraints", 0)),
        "discrete_dims": {i: _whole_numbers(*ranges[i]) for i in problem.discrete_inds} or None,
        "cat_dims": {i: _whole_numbers(*ranges[i]) for i in problem.categorical_inds} or None,
        "fixed_features": _FIDELITIES.get(kind.__name__),
    }
    return Target(Objectives(problem), problem.bounds, keywords, problem)


def _instantiate(kind: type[BaseTestProblem], arguments: Namespace) -> Any:
    parameters = inspect.signature(kind).parameters
    wanted = {"dim": arguments.dim, "num_objectives": arguments.objectives}
    needs_dim = "dim" in parameters and parameters["dim"].default is inspect.Parameter.empty
    if needs_dim and arguments.dim is None:
        wanted["dim"] = max(_DEFAULT_DIM, (arguments.objectives or 0) + 1)
    given = {name: value for name, value in wanted.items() if name in parameters and value}
    try:
        problem = kind(**given)
    except (ValueError, BotorchError) as error:
        raise ValueError(f"{kind.__name__} refuses {given}: {error}") from error
    problem.noise_std = arguments.noise  # not every constructor takes it
    return problem


def _slacks(objectives: int, constraints: int) -> dict[int, tuple[float, None]]:
    return dict.fromkeys(range(objectives, objectives + constraints), (0.0, None))


def _whole_numbers(low: float, high: float) -> list[int]:
    if high - low > _MAX_LEVELS:
        raise ValueError(
            f"--integer takes up to {_MAX_LEVELS:,} values, not {low:g}:{high:g}. Leave the "
            "variable continuous and round it in your function."
        )
    return list(range(math.ceil(low), math.floor(high) + 1))
