"""A journal's header: the problem that its evaluations belong to."""

import hashlib
from typing import Any

import numpy as np
import torch
from botorch.acquisition.objective import ScalarizedPosteriorTransform

from botorch_qhsri._campaign.journal import Contents, Record
from botorch_qhsri._checks import as_count, show
from botorch_qhsri._errors import JournalError
from botorch_qhsri._problem.domain import Domain

_DTYPES = {"float32": torch.float32, "float64": torch.float64}


def describe_domain(domain: Domain) -> Record:
    given = domain.request.constraints
    linear = {
        name: [[_listed(i), _listed(c), float(rhs)] for i, c, rhs in given[name] or ()]
        for name in ("inequality_constraints", "equality_constraints")
    }
    by_column = {
        name: sorted(
            [int(column) % domain.d, sorted(_listed(values))]
            for column, values in (given[name] or {}).items()
        )
        for name in ("fixed_features", "discrete_dims", "cat_dims")
    }
    digest = None
    if domain.choices is not None:
        rows = domain.choices.double().cpu().numpy().astype("<f8")
        digest = hashlib.sha256(rows.tobytes()).hexdigest()
    return {
        "bounds": domain.bounds.tolist(),
        "dtype": str(domain.bounds.dtype).removeprefix("torch."),
        **linear,
        **by_column,
        "nonlinear_inequality_constraints": len(given["nonlinear_inequality_constraints"] or ()),
        "post_processing_func": given["post_processing_func"] is not None,
        "choices": digest,
    }


def resumed_seed(contents: Contents, problem: Record) -> int:
    """The journal's seed, once it is known to hold this same `problem`."""
    line, header = contents.records[0]
    try:
        stored, seed = dict(header["problem"]), as_count("seed", header["seed"], minimum=0)
    except (KeyError, TypeError, ValueError) as error:
        raise contents.damage(line, "the header lacks a problem or a seed") from error
    differences = [
        f"{name} is {_shown(stored.get(name))} there and {_shown(value)} here"
        for name, value in problem.items()
        if stored.get(name) != value and not (name == "name" and value is None)
    ]
    if differences:
        raise JournalError(
            f"Journal {contents.path} belongs to another problem: {'; '.join(differences)}. "
            "It was left untouched. Repeat the original settings, or name a new journal."
        )
    return seed


def stored_arguments(contents: Contents) -> dict[str, Any]:
    """The arguments of `Optimizer` that the header holds; callables and choices are not stored."""
    if not contents.records:
        raise JournalError(f"Journal {contents.path} is empty.")
    line, header = contents.records[0]
    try:
        return _arguments(header["problem"]) | {"seed": header["seed"]}
    except (KeyError, TypeError, ValueError) as error:
        raise contents.damage(line, f"the header is incomplete ({error!r})") from error


def _arguments(problem: Record) -> dict[str, Any]:
    bounds = torch.tensor(problem["bounds"], dtype=_DTYPES[problem["dtype"]], device="cpu")
    limits = {output: (lower, upper) for output, lower, upper in problem["outcome_constraints"]}
    arguments = {
        "bounds": bounds,
        "num_objectives": problem["num_outputs"] - len(limits),
        "noisy": problem["noisy"],
        "maximize": problem["maximize"],
        "name": problem["name"],
        "outcome_constraints": limits,
        "fixed_features": {column: value for column, (value,) in problem["fixed_features"]},
        "discrete_dims": dict(problem["discrete_dims"]) or None,
        "cat_dims": dict(problem["cat_dims"]) or None,
        "inequality_constraints": problem["inequality_constraints"],
        "equality_constraints": problem["equality_constraints"],
    }
    transform = problem["posterior_transform"]
    if isinstance(transform, dict):
        weights = bounds.new_tensor(transform["weights"])
        arguments["num_objectives"] = 1
        arguments["posterior_transform"] = ScalarizedPosteriorTransform(
            weights, transform["offset"]
        )
    elif transform is not None:  # the user's own class: its inputs stand in as objectives
        arguments["maximize"] = True
    return arguments


def _listed(values: Any) -> list[Any]:
    return np.ravel(values.tolist() if isinstance(values, torch.Tensor) else values).tolist()


def _shown(value: Any) -> str:
    text = repr(value)
    return text if len(text) <= 400 else show(value)
