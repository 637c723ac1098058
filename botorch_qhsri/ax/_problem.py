"""From Ax's problem statement to the arguments of `build_portfolio`."""

import math
from collections.abc import Callable
from typing import Any

import torch
from ax.core.data import MAP_KEY
from ax.core.observation import ObservationFeatures
from ax.core.optimization_config import OptimizationConfig, PreferenceOptimizationConfig
from ax.core.parameter import RangeParameter, get_dummy_value_for_parameter
from ax.core.search_space import SearchSpace, SearchSpaceDigest
from ax.core.types import ComparisonOp, TParameterization
from ax.exceptions.core import UnsupportedError
from ax.generators.torch.utils import _to_equality_constraints, _to_inequality_constraints
from botorch.models import ModelList
from botorch.utils.multi_objective.hypervolume import infer_reference_point
from torch import Tensor

from botorch_qhsri._core.dominance import non_dominated
from botorch_qhsri._posterior import LinearOutputs, marginal_moments
from botorch_qhsri.ax._adapter import PortfolioAdapter


def fixed_values(space: SearchSpace, features: ObservationFeatures | None) -> TParameterization:
    """The checked values of the parameters that the request fixes or the space has disabled."""
    features = space.get_disabled_parameter_fixed_features(features)
    fixed = {} if features is None else features.parameters
    for name, value in fixed.items():
        if name not in space.parameters:
            raise ValueError(
                f"fixed_parameters has {name!r}, but the parameters are {list(space.parameters)}."
            )
        if not space[name].validate(value):
            raise ValueError(f"fixed_parameters has {name}={value!r}, outside {space[name]}.")
    return {name: space[name].cast(value) for name, value in fixed.items()}


def read_problem(adapter: PortfolioAdapter, fixed: TParameterization) -> dict[str, Any]:
    """The keywords of `build_portfolio` that state the space, objectives and constraints."""
    given = adapter._get_transformed_gen_args(
        adapter._search_space, fixed_features=ObservationFeatures(dict(fixed))
    )
    _refuse_unsupported(adapter._search_space, given.optimization_config, fixed)
    digest, config = adapter._get_transformed_model_gen_args(
        given.search_space, {}, given.fixed_features, None, given.optimization_config
    )
    like = config.objective_weights
    # In a hierarchical space Ax fills the fixed point up with dummy values, which are not fixed.
    fixed_features = {
        column: value
        for column, value in (config.fixed_features or {}).items()
        if digest.feature_names[column] in (*fixed, MAP_KEY)
    }
    levels = digest.discrete_choices
    return {
        **_outcomes(adapter, given.optimization_config, like),
        "bounds": like.new_tensor(digest.bounds).T,
        "inequality_constraints": _to_inequality_constraints(config.linear_constraints),
        "equality_constraints": _to_equality_constraints(config.equality_constraints),
        "fixed_features": fixed_features or None,
        "discrete_dims": {column: levels[column] for column in digest.ordinal_features} or None,
        "cat_dims": {column: levels[column] for column in digest.categorical_features} or None,
        "post_processing_func": _canonical_form(adapter, digest, fixed_features),
    }


def _refuse_unsupported(
    space: SearchSpace, config: OptimizationConfig | None, fixed: TParameterization
) -> None:
    if isinstance(config, PreferenceOptimizationConfig):
        raise UnsupportedError("qHSRI does not support a PreferenceOptimizationConfig.")
    for name, parameter in space.parameters.items():
        if getattr(parameter, "is_task", False):
            raise UnsupportedError(f"qHSRI does not support the task parameter {name!r}.")
        if parameter.is_fidelity and name not in fixed:
            raise UnsupportedError(
                f"qHSRI does not choose fidelities: give {name!r} a value in fixed_parameters."
            )


def _outcomes(adapter: PortfolioAdapter, config: Any, like: Tensor) -> dict[str, Any]:
    """A model of the objectives, to maximise, then of the constrained sums of metrics."""
    signature = config.objective.metric_name_to_signature
    objectives = [
        {signature[name]: w for name, w in terms} for terms in config.objective._parsed[1]
    ]
    limits: dict[tuple[tuple[str, float], ...], tuple[float, float]] = {}
    for constraint in config.outcome_constraints:  # both limits of one sum are one constraint
        terms = tuple(sorted(constraint.metric_weights))
        lower, upper = limits.get(terms, (-math.inf, math.inf))
        if constraint.op is ComparisonOp.GEQ:
            limits[terms] = max(lower, constraint.bound), upper
        else:
            limits[terms] = lower, min(upper, constraint.bound)
    sums = [*objectives, *map(dict, limits)]
    used = [i for i, name in enumerate(adapter.outcomes) if any(name in terms for terms in sums)]
    weights = like.new_tensor([[row.get(adapter.outcomes[i], 0.0) for i in used] for row in sums])
    model = LinearOutputs(ModelList(*(adapter.surrogate.members[i] for i in used)), weights)
    constraints = dict(enumerate(limits.values(), start=len(objectives)))

    bounds = {t.metric_signatures[0]: t.bound for t in getattr(config, "objective_thresholds", [])}
    thresholds = like.new_tensor(
        [sum(w * bounds.get(name, math.nan) for name, w in terms.items()) for terms in objectives]
    )
    ref_point = None if thresholds.isnan().all() else thresholds
    if ref_point is not None and thresholds.isnan().any():
        designs = torch.cat([adapter.surrogate.Xs[i] for i in used]).unique(dim=0)
        ref_point = _complete(thresholds, marginal_moments(model, designs)[0], constraints)
    return {"model": model, "outcome_constraints": constraints or None, "ref_point": ref_point}


def _complete(
    thresholds: Tensor, means: Tensor, constraints: dict[int, tuple[float, float]]
) -> Tensor:
    """`thresholds` with each NaN inferred, as Ax does, from the front of the feasible `means`."""
    feasible = torch.ones_like(means[:, 0], dtype=torch.bool)
    for column, (lower, upper) in constraints.items():
        feasible &= (means[:, column] >= lower) & (means[:, column] <= upper)
    Y = (means[feasible] if feasible.any() else means)[:, : len(thresholds)]
    meets = ~(thresholds > Y).any(-1)
    Y = Y[meets] if meets.any() else Y
    return torch.where(thresholds.isnan(), infer_reference_point(Y[non_dominated(Y)]), thresholds)


def _canonical_form(
    adapter: PortfolioAdapter, digest: SearchSpaceDigest, fixed: dict[int, float]
) -> Callable[[Tensor], Tensor] | None:
    """A map that sends all designs of one arm to the same design, where they can differ."""
    space = adapter._search_space
    rounded = {
        column: parameter
        for column, name in enumerate(digest.feature_names)
        if isinstance(parameter := space.parameters.get(name), RangeParameter)
        and parameter.digits is not None
        and column not in (*fixed, *digest.discrete_choices)
    }
    tree = digest.hierarchical_dependencies or {}
    if not rounded and not tree:
        return None
    dummies = {
        name: get_dummy_value_for_parameter(p) for name, p in space.tunable_parameters.items()
    }
    (idle,) = adapter.to_designs([ObservationFeatures(dummies)])
    for column, value in fixed.items():
        idle[column] = value

    def canonical(X: Tensor) -> Tensor:
        X = X.clone()
        for column, parameter in rounded.items():
            X[..., column] = _round(X[..., column], parameter)
        active = torch.ones_like(X, dtype=torch.bool)
        for _ in tree:  # one pass per level at most
            for parent, branches in tree.items():
                for child in {child for children in branches.values() for child in children}:
                    values = X.new_tensor([v for v in branches if child in branches[v]])
                    active[..., child] = active[..., parent] & torch.isin(X[..., parent], values)
        return torch.where(active, X, idle)

    return canonical


def _round(x: Tensor, parameter: RangeParameter) -> Tensor:
    assert parameter.digits is not None
    if parameter.log_scale:
        return (10**x).round(decimals=parameter.digits).log10()
    if parameter.logit_scale:
        return x.sigmoid().round(decimals=parameter.digits).logit()
    return x.round(decimals=parameter.digits)
