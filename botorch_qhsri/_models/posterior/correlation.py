"""How a model's errors at a few designs go together."""

from typing import Any

import torch
from torch import Tensor

from botorch_qhsri._models.posterior.general import (
    _covariance_by_output,
    _innermost,
    default_device,
)
from botorch_qhsri._models.posterior.models import evaluating, members


def output_correlations(model: Any, X: Tensor) -> Tensor:
    """Each output's correlation (`m x n x n`, float64) at `X`, for a model from `fit_gp`."""
    with evaluating(model), torch.no_grad(), default_device(X.device):
        C = torch.cat(
            [
                _covariance_by_output(_innermost(member.posterior(X)), len(X), member.num_outputs)
                for member in members(model)
            ]
        )
    deviation = C.diagonal(dim1=-2, dim2=-1).clamp_min(1e-150).sqrt()
    R = (C / deviation[:, :, None] / deviation[:, None]).clamp(-1, 1)
    R.diagonal(dim1=-2, dim2=-1).fill_(1)
    return R
