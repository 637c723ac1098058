"""What a study optimises, by name: the part of its file that the journal keeps."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from botorch_qhsri._problem.conditions import check_conditions
from botorch_qhsri._problem.named import Choice, NamedSpace, Parameter, Range, Value
from botorch_qhsri._problem.parameters import is_number, plain, spelled
from botorch_qhsri._problem.stated.entries import at, entry, one_of, table
from botorch_qhsri._problem.stated.expressions import read_constraint
from botorch_qhsri._problem.stated.series import Series

TABLES = ("parameters", "constants", "observed", "objectives", "constraints")
KEYS = ("name", "noisy", "block", *TABLES)
MISFIT = "misfit"
RESERVED = ("id", "seed", "failure", "study_folder")

_RANGE_KEYS = ("low", "high", "log", "type", "step")
_CHOICE_KEYS = ("choices", "ordered", "log")
_IS_INTEGER = {"int": True, "integer": True, "float": False, "real": False}
_MAXIMIZES = {
    **dict.fromkeys(("minimize", "minimise", "min"), False),
    **dict.fromkeys(("maximize", "maximise", "max"), True),
}


@dataclass(frozen=True)
class NamedProblem:
    """A named space, with named outputs.

    Attributes:
        objectives: whether each is maximised.
        references: the worst value of interest of each objective, or of none.
        limits: the lower and upper limit of each constrained output.
        inequalities: the text of each constraint on parameters, by its label.
        observed: the series to which a calibration fits the first outputs.
        targets: the value from which an objective's distance is minimised, for those that have one.
        block: the column of results whose groups differ by an offset.
    """

    space: NamedSpace
    objectives: Mapping[str, bool]
    references: Mapping[str, float] = field(default_factory=dict)
    limits: Mapping[str, tuple[float | None, float | None]] = field(default_factory=dict)
    inequalities: Mapping[str, str] = field(default_factory=dict)
    noisy: bool = False
    name: str | None = None
    observed: Mapping[str, Series] = field(default_factory=dict)
    targets: Mapping[str, float] = field(default_factory=dict)
    block: str | None = None

    @cached_property
    def columns(self) -> list[str]:
        """The name of each column of `Y`. An objective that also has a limit is there twice."""
        compared = [column for name, own in self.observed.items() for column in own.columns(name)]
        return [*compared, *self.scored[bool(self.observed) :]]

    @property
    def has_only_limits(self) -> bool:
        """Whether any design inside the limits will do. The first then stands as the objective."""
        return not self.objectives and not self.observed

    @property
    def scored(self) -> list[str]:
        """`columns`, with the misfit in place of those that are observed."""
        objectives = list(self.limits)[:1] if self.has_only_limits else self.objectives
        return [*[MISFIT] * bool(self.observed), *objectives, *self.limits]

    @cached_property
    def outputs(self) -> list[str]:
        """The names that a result has in a sheet."""
        return list(dict.fromkeys(self.columns))

    @property
    def returned(self) -> list[str]:
        """The names that a simulator's result has: one for each series, and the other outcomes."""
        compared = {column for name, own in self.observed.items() for column in own.columns(name)}
        return [*self.observed, *(name for name in self.outputs if name not in compared)]

    @property
    def names(self) -> list[str]:
        """Every name that the study gives."""
        return [*self.space.names, *self.space.constants, *self.outputs]

    @cached_property
    def known(self) -> frozenset[str]:
        """`names`, and the misfit if we compute one."""
        return frozenset([*self.names, *self.scored])

    @cached_property
    def errors(self) -> dict[str, list[str]]:
        """For each outcome, the columns that may state the standard error of a result."""
        return {
            name: [name + end for end in ("_sem", "_sd") if name + end not in self.known]
            for name in ({} if self.observed else self.outputs)
        }

    @cached_property
    def _lowered(self) -> frozenset[str]:
        return frozenset(map(str.lower, self.names))

    def own(self, word: str) -> str:
        """What we call a column such as "time", which steps aside if the study has that name."""
        return f"qhsri_{word}" if word in self._lowered else word

    def keywords(self) -> dict[str, Any]:
        """The arguments of `Optimizer` that state this problem."""
        misfits, series = [False] * bool(self.observed), self.observed.values()
        observed = {
            "observed": [list(own.values) for own in series],
            "observed_sd": [own.errors() for own in series],
        }
        maximize, transform = [*misfits, *self.objectives.values()] or [True], {}
        if self.targets or self.has_only_limits:
            from botorch_qhsri._problem.targets import Indifferent, Targets  # they import torch

            targets = list(map(self.targets.get, self.objectives))
            transform["posterior_transform"] = Targets(targets) if targets else Indifferent()
        return {
            **self.space.keywords(),
            **transform,
            **(observed if series else {}),
            "name": self.name,
            "noisy": self.noisy,
            "num_objectives": len(maximize),
            "maximize": maximize,
            "ref_point": list(self.references.values()) or None,
            "outcome_constraints": dict(
                enumerate(self.limits.values(), len(self.columns) - len(self.limits))
            ),
        }

    def describe(self) -> dict[str, Any]:
        """The tables from which `read_problem` gives this problem again, in their order."""
        directions = {
            name: (
                {"target": self.targets[name]}
                if name in self.targets
                else {"direction": "maximize" if up else "minimize"}
            )
            | ({"reference": self.references[name]} if self.references else {})
            for name, up in self.objectives.items()
        }
        limits = {name: {"min": low, "max": high} for name, (low, high) in self.limits.items()}
        observed = [[name, series.describe()] for name, series in self.observed.items()]
        return {
            "name": self.name,
            "noisy": self.noisy,
            "parameters": [[name, _describe(self.space, name)] for name in self.space.names],
            "constants": [list(pair) for pair in self.space.constants.items()],
            "objectives": [list(pair) for pair in directions.items()],
            "constraints": [list(pair) for pair in {**limits, **self.inequalities}.items()],
        } | {key: value for key, value in (("observed", observed), ("block", self.block)) if value}


def stored_problem(record: Any) -> NamedProblem:
    """The problem that `NamedProblem.describe` gave `record` for."""
    return read_problem({k: dict(v) if isinstance(v, list) else v for k, v in record.items()})


def read_problem(tables: Mapping[str, Any]) -> NamedProblem:
    """The problem that these entries of a study state."""
    parts = {}
    for key in TABLES:
        with at(key):
            parts[key] = table(tables.get(key, {}))
        if not parts[key] and key == "parameters":
            raise ValueError(f"[{key}] is missing or empty")
    parameters, objectives, references, limits, inequalities, rules = {}, {}, {}, {}, {}, []
    conditions, targets = {}, {}
    for name, given in parts["parameters"].items():
        with at(f"parameters.{name}"):
            parameters[name] = _read_parameter(given)
            if "when" in given:
                conditions[name] = _read_condition(given["when"])
                check_conditions({name: conditions[name]}, parameters)
    constants = {name: plain(value) for name, value in parts["constants"].items()}
    for name, value in constants.items():
        with at(f"constants.{name}"):
            _check_storable(value)
    for name, given in parts["objectives"].items():
        with at(f"objectives.{name}"):
            given = given if isinstance(given, Mapping) else {"direction": given}
            table(given, ("direction", "reference", "target"))
            if (target := entry(given, "target", float)) is None:
                objectives[name] = one_of("the direction", given.get("direction"), _MAXIMIZES)
            elif "direction" in given:
                raise ValueError("give a direction or a target, not both")
            else:
                objectives[name], targets[name] = False, target
            if "reference" in given:
                references[name] = entry(given, "reference", float)
    observed = {}
    for name, given in parts["observed"].items():
        with at(f"observed.{name}"):
            observed[name] = Series.read(given)
    if observed and all(value is None for own in observed.values() for value in own.values):
        raise ValueError("observed: there is no value to compare with")
    if observed and targets:
        raise ValueError(f"objectives.{next(iter(targets))}: put its target under [observed] too")
    if observed and references:
        raise ValueError("objectives: the misfit has no reference, so the others cannot have one")
    if references and len(references) < max(len(objectives), 2):
        raise ValueError("objectives: a reference is for several objectives, and each needs one")
    for name, given in parts["constraints"].items():
        with at(f"constraints.{name}"):
            if isinstance(given, str):
                rules.append(read_constraint(given, [*parameters, *constants]))
                NamedSpace(parameters, constants, rules[-1:], conditions)
                inequalities[name] = given
            else:
                limits[name] = _read_limits(given)
    if not objectives and not observed and not limits:
        raise ValueError("[objectives] is missing or empty, and no outcome has a limit either")
    lists = [name for name, series in observed.items() if not series.is_single]
    compared = [column for name in lists for column in observed[name].columns(name)]
    outcomes = dict.fromkeys([*compared, *(observed.keys() - lists), *objectives, *limits])
    _check_names([*parameters, *constants, *lists, *outcomes, *[MISFIT] * bool(observed)])
    problem = NamedProblem(
        NamedSpace(parameters, constants, rules, conditions),
        objectives,
        references,
        limits,
        inequalities,
        entry(tables, "noisy", bool, False),
        entry(tables, "name", str),
        observed,
        targets,
        entry(tables, "block", str),
    )
    _check_block(problem)
    return problem


def _check_block(problem: NamedProblem) -> None:
    if (block := problem.block) is None:
        return
    taken = [*problem.known, *RESERVED, "time", "status", "error", ""]
    if block.strip().lower() in map(str.lower, taken):
        raise ValueError(f"block must name a column of its own, got {block!r}")
    if problem.observed or not problem.noisy:
        raise ValueError("block needs noisy = true, and does not go with [observed]")


def _read_condition(given: Any) -> dict[str, Choice]:
    if not isinstance(given, Mapping) or not given:
        raise ValueError(f'when must be like {{ solver = ["sgd"] }}, got {given!r}')
    return {name: Choice(v if isinstance(v, list | tuple) else [v]) for name, v in given.items()}


def _read_parameter(given: Any) -> Parameter:
    if not isinstance(given, Mapping):
        raise ValueError(
            f'expected {{ low = 0, high = 1 }} or {{ choices = ["a", "b"] }}, got {given!r}'
        )
    table(given, [*_RANGE_KEYS, *_CHOICE_KEYS, "when"])
    log = entry(given, "log", bool, False)
    if "choices" in given:
        if extra := [key for key in given if key not in (*_CHOICE_KEYS, "when")]:
            raise ValueError(f"{extra[0]} does not go with choices")
        values = Choice(given["choices"]).values
        for value in values:
            _check_storable(value)
        if len(set(map(spelled, values))) < len(values):
            raise ValueError(f"a sheet could not tell these choices apart: {list(values)}")
        return Choice(values, entry(given, "ordered", bool, all(map(is_number, values))), log)
    if "ordered" in given:
        raise ValueError("ordered goes with choices")
    if missing := [key for key in ("low", "high") if key not in given]:
        raise ValueError(f"{missing[0]} is missing")
    integer = one_of("type", given.get("type", "float"), _IS_INTEGER)
    return Range(given["low"], given["high"], log, integer, given.get("step"))


def _describe(space: NamedSpace, name: str) -> dict[str, Any]:
    parameter = space.parameters[name]
    entries: dict[str, Any]
    if isinstance(parameter, Choice):
        entries = {"choices": list(parameter.values), "ordered": parameter.ordered}
    else:
        kind = "int" if parameter.integer else "float"
        entries = {"low": parameter.low, "high": parameter.high, "type": kind}
        entries |= {} if parameter.step is None else {"step": parameter.step}
    if name in space.conditions:
        entries["when"] = {other: list(own.values) for other, own in space.conditions[name].items()}
    return entries | ({"log": True} if parameter.log else {})


def _read_limits(given: Any) -> tuple[float | None, float | None]:
    if not isinstance(given, Mapping):
        raise ValueError(f'expected {{ max = 100 }} or "a + b <= 1", got {given!r}')
    table(given, ("min", "max"))
    low, high = entry(given, "min", float), entry(given, "max", float)
    if low is None and high is None:
        raise ValueError("min or max is missing")
    if low is not None and high is not None and low >= high:
        raise ValueError(f"min={low!r} is not below max={high!r}")
    return low, high


def _check_storable(value: Any) -> None:
    if not isinstance(value, Value) or (isinstance(value, float) and not is_number(value)):
        raise ValueError(f"expected text, a finite number, true or false, got {value!r}")


def _check_names(names: Sequence[str]) -> None:
    for name, count in Counter(names).items():
        if name.lower() in RESERVED:
            raise ValueError(f"the name {name!r} is taken, as are all of {list(RESERVED)}")
        if count > 1:
            raise ValueError(
                f"{name!r} may name only one parameter, constant or outcome. To limit a "
                f'parameter, use low and high, or a constraint such as "{name} <= 1"'
            )
