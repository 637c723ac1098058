"""From Ax's problem statement to the loop's request."""

import math
from collections.abc import Callable
from typing import Any

import torch
from ax.core.data import MAP_KEY
from ax.core.observation import ObservationFeatures
from ax.core.optimization_config import OptimizationConfig, PreferenceOptimizationConfig
from ax.core.parameter import RangeParameter, get_dummy_value_for_parameter
from ax.core.search_space import SearchSpace, SearchSpaceDigest
from ax.core.types import TParameterization
from ax.exceptions.core import UnsupportedError
from ax.generators.torch.utils import _to_equality_constraints, _to_inequality_constraints
from torch import Tensor

from botorch_qhsri._problem.outcomes import (
    OutcomeConstraints,
    infer_ref_point,
    is_feasible,
    stack_limits,
)
from botorch_qhsri._problem.request import Request
from botorch_qhsri.ax._adapter import PortfolioAdapter
from botorch_qhsri.ax._metrics import metric_sums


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


def read_problem(
    adapter: PortfolioAdapter, fixed: TParameterization
) -> tuple[Request, Tensor, Tensor]:
    """The request, its bounds, and its outcomes as sums (`k x m`) of the metrics."""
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
    weights, limits, ref_point = _outcomes(adapter, given.optimization_config, like)
    request = Request(
        outcome_constraints=limits or None,
        ref_point=ref_point,
        inequality_constraints=_to_inequality_constraints(config.linear_constraints),
        equality_constraints=_to_equality_constraints(config.equality_constraints),
        fixed_features=fixed_features or None,
        discrete_dims={column: levels[column] for column in digest.ordinal_features} or None,
        cat_dims={column: levels[column] for column in digest.categorical_features} or None,
        post_processing_func=_canonical_form(adapter, digest, fixed_features),
    )
    return request, like.new_tensor(digest.bounds).T, weights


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


def _outcomes(
    adapter: PortfolioAdapter, config: Any, like: Tensor
) -> tuple[Tensor, OutcomeConstraints, Tensor | None]:
    """The objectives, to maximise, and the constrained sums; their limits; the reference point."""
    weights, constraints = metric_sums(config, adapter.outcomes, like)
    p = len(weights) - len(constraints)
    bounds = {t.metric_signatures[0]: t.bound for t in getattr(config, "objective_thresholds", [])}
    given = like.new_tensor([bounds.get(name, math.nan) for name in adapter.outcomes])
    thresholds = torch.where(weights[:p] != 0, weights[:p] * given, 0.0).sum(-1)
    if not (missing := thresholds.isnan()).any() or missing.all():
        return weights, constraints, None if missing.all() else thresholds
    # The others are inferred from the designs that meet the constraints and the given thresholds.
    designs = torch.cat(adapter.surrogate.Xs).unique(dim=0)
    mean = adapter.surrogate.fits.estimate(designs)[0] @ weights.T
    feasible = is_feasible(mean[:, p:], stack_limits(constraints, mean))
    meets = feasible & ~(thresholds > mean[:, :p]).any(-1)
    inferred = infer_ref_point(mean[:, :p], meets if meets.any() else feasible)
    return weights, constraints, torch.where(missing, inferred, thresholds)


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
