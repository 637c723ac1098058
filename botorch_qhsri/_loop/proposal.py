"""One step of the loop, for every front end: from results to a supply of designs."""

from dataclasses import replace

import torch
from torch import Tensor

from botorch_qhsri._loop.failures import success_margin
from botorch_qhsri._loop.surrogate import Surrogate
from botorch_qhsri._portfolio import Cursor, make_portfolio
from botorch_qhsri._posterior import LinearOutputs
from botorch_qhsri._problem.request import Request


def propose(
    surrogate: Surrogate,
    bounds: Tensor,
    choices: Tensor | None,
    request: Request,
    failed: Tensor,
    weights: Tensor | None = None,
) -> Cursor:
    """The next evaluations within `bounds`, or among `choices` (`N x d`).

    Args:
        failed: `f x d` designs of the runs that gave no result.
        weights: `k x m`, if the request is about these sums of the surrogate's outputs.
    """
    succeeded = max((table.X for table in surrogate.tables.values()), key=len)
    constraints = list(request.nonlinear_inequality_constraints or ())
    if (margin := success_margin(succeeded, failed, bounds)) is not None:
        constraints.append((margin, True))
    request = replace(request, nonlinear_inequality_constraints=constraints, allow_fewer=True)
    model = surrogate.model if weights is None else LinearOutputs(surrogate.model, weights)
    with torch.inference_mode(False):
        return Cursor(make_portfolio(model, bounds if choices is None else None, choices, request))
