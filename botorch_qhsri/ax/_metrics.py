"""Ax's objectives and outcome constraints, as sums of its metrics."""

import math
from collections.abc import Sequence
from typing import Any

from ax.core.types import ComparisonOp
from torch import Tensor

from botorch_qhsri._problem.outcomes import OutcomeConstraints


def metric_sums(
    config: Any, outcomes: Sequence[str], like: Tensor
) -> tuple[Tensor, OutcomeConstraints]:
    """The weights (`k x m`) of the objectives, to maximise, then of the sums that have limits."""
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
    weights = like.new_tensor([[row.get(name, 0.0) for name in outcomes] for row in sums])
    return weights, dict(enumerate(limits.values(), start=len(objectives)))
