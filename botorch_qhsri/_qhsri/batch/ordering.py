"""Ordering designs by what each adds to those before it, without a loop over them."""

from collections.abc import Callable

import torch
from torch import Tensor

from botorch_qhsri._models.posterior.predictor import made_definite


def greedy_order(covariance: Tensor, priority: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
    """Positions (`n`) of designs with this `covariance` (`k x n x n`), by falling priority.

    One Cholesky factor gives each design's variance (`n x k`) given all the designs before it.
    `priority` (`n`) takes those variances and each design's place in the order. Sorting by it,
    and factorising again, approaches a greedy choice. Ties keep their places.
    """
    covariance, factor = made_definite(covariance)
    first, place = _variances(factor), torch.arange(factor.shape[-1], device=factor.device)
    order = priority(first, place).argsort(descending=True, stable=True)
    place = order.argsort()
    shuffled = covariance.index_select(1, order).mT.index_select(1, order)
    # The eigenvalues are the same, so only rounding can fail here. That is not worth a host sync.
    factor, failed = torch.linalg.cholesky_ex(shuffled.mT)
    variance = torch.where(failed == 0, _variances(factor)[place], first)
    return order[priority(variance, place)[order].argsort(descending=True, stable=True)]


def _variances(factor: Tensor) -> Tensor:
    return factor.diagonal(dim1=-2, dim2=-1).T.square()
