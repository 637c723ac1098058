"""Carrying a journal's evaluations over to a study that has been edited."""

from typing import Any

import numpy as np

from botorch_qhsri._campaign.journal import Record
from botorch_qhsri._campaign.ledger import Ledger
from botorch_qhsri._problem.named import Choice, Parameter
from botorch_qhsri._problem.stated.problem import NamedProblem, stored_problem

_ADVICE = (
    "It was left untouched. Undo the edit, or name a new journal and tell it the results that "
    "still apply, without their ids"
)


def restate(ledger: Ledger, problem: NamedProblem) -> None:
    """Make `problem` the ledger's, or raise a ValueError if its evaluations would lose meaning."""
    statement = {"study": problem.describe()}
    try:
        problem.space.encode(ledger.queued)
    except ValueError as error:
        raise ValueError(f"its queue no longer fits ({error}). {_ADVICE}") from None
    if not ledger.finished and not ledger.waiting:
        ledger.restate(statement)
        return
    if "study" not in ledger.statement:
        _check_unnamed(ledger.statement["problem"], problem)
        ledger.restate(statement)
        return
    old = stored_problem(ledger.statement["study"])
    for kind, before, after in (
        ("parameters", old.space.names, problem.space.names),
        ("outcomes", old.returned, problem.returned),
    ):
        if set(before) != set(after):
            raise ValueError(f"its {kind} are {before}, but the study's are {after}. {_ADVICE}")
    for name in {**old.observed, **problem.observed}:
        had, has = (
            p.observed[name].columns(name) if name in p.observed else [name] for p in (old, problem)
        )
        if had != has:
            raise ValueError(
                f"its runs have {len(had):,} values of {name}, but the study has {len(has):,}. To "
                f"leave room for values to come, state a length from the start. {_ADVICE}"
            )
    for name, value in old.space.constants.items():
        if (now := problem.space.constants.get(name, value)) != value:
            raise ValueError(f"its constant {name} is {value!r}, not {now!r}. {_ADVICE}")
    X = np.concatenate([ledger.rows["x"], ledger.pending_designs()])
    columns = [
        _recoded(name, X[:, old.space.names.index(name)], old.space.parameters[name], parameter)
        for name, parameter in problem.space.parameters.items()
    ]
    recoded = np.stack(columns, axis=1)
    if old.space.conditions or problem.space.conditions:
        designs = problem.space.decode(recoded, snap=False)
        for was, now in zip(old.space.decode(X, snap=False), designs, strict=True):
            if changed := (was.keys() ^ now.keys()) & set(old.space.names):
                raise ValueError(f"{min(changed)} would apply to other evaluations. {_ADVICE}")
        applies = [[name in design for name in problem.space.names] for design in designs]
        recoded = np.where(applies, recoded, problem.space.encode(designs))
    places = {name: j for j, name in enumerate(old.columns)}
    outputs = [places[name] for name in problem.columns]
    ledger.restate(
        statement,
        X=None if np.array_equal(recoded, X) else recoded.tolist(),
        outputs=None if problem.columns == old.columns else outputs,
    )


def _recoded(name: str, codes: np.ndarray, old: Parameter, new: Parameter) -> np.ndarray:
    values = old.decode(codes, snap=False)
    for value in values:
        if reason := new.refusal(value):
            raise ValueError(f"it has an evaluation where, for {name}, {reason}. {_ADVICE}")
    unchanged = not isinstance(old, Choice) and not isinstance(new, Choice) and old.log == new.log
    return codes if unchanged else new.encode(values)


def _check_unnamed(stored: Record, problem: NamedProblem) -> None:
    """A journal that `Optimizer` wrote gets names by position, if its numbers mean the same."""
    keywords = problem.keywords()
    shapes: dict[str, tuple[Any, Any]] = {
        "the number of variables": (len(stored["bounds"][0]), len(problem.space.names)),
        "the number of outputs": (stored["num_outputs"], len(problem.columns)),
        "maximize": (stored["maximize"], keywords["maximize"]),
        "whether it is a calibration": ("observed" in stored, bool(problem.observed)),
        "noisy": (stored["noisy"], problem.noisy),
        "posterior_transform": (stored["posterior_transform"], None),
        "the list of constrained outputs": (
            [output for output, *_ in stored["outcome_constraints"]],
            list(keywords["outcome_constraints"]),
        ),
    }
    for what, (there, here) in shapes.items():
        if there != here:
            raise ValueError(f"{what} is {there} there and {here} in the study. {_ADVICE}")
    levels = dict([*stored["discrete_dims"], *stored["cat_dims"]])
    for column, (name, parameter) in enumerate(problem.space.parameters.items()):
        known = levels.get(column)
        if parameter.log or (
            isinstance(parameter, Choice)
            and not (isinstance(known, list) and set(known) <= set(parameter.levels()))
        ):
            raise ValueError(
                f"it has no names yet, and its column {column} does not hold the values of {name}. "
                "Tell or ask once with a plain range there, and then edit the study"
            )
