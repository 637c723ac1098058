"""Ordering designs by what each adds to those before it, without a loop over them."""

from collections.abc import Callable

import torch
from torch import Tensor

from botorch_qhsri._posterior.predictor import stable_cholesky


def greedy_order(covariance: Tensor, priority: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
    """Positions (`n`) of designs with this `covariance` (`k x n x n`), by falling priority.

    One Cholesky factor gives each design's variance (`n x k`) given all the designs before it.
    `priority` (`n`) takes those variances and each design's place in the order. Sorting by it,
    and factorising again, approaches a greedy choice. Ties keep their places.
    """
    place = torch.arange(covariance.shape[-1], device=covariance.device)
    order = priority(_variances(covariance), place).argsort(descending=True, stable=True)
    place = order.argsort()
    variance = _variances(covariance[:, order[:, None], order])[place]
    return order[priority(variance, place)[order].argsort(descending=True, stable=True)]


def _variances(covariance: Tensor) -> Tensor:
    return stable_cholesky(covariance).diagonal(dim1=-2, dim2=-1).T.square()
