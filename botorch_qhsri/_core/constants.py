"""Numbers as tensors, made once: fused operations need them, and each copy to a GPU costs."""

from functools import cache

import torch
from torch import Tensor


def constant(value: float, like: Tensor) -> Tensor:
    """A scalar with `like`'s dtype and device. It is shared, so never change it in place."""
    return _constant(value, like.dtype, like.device)


@cache
def _constant(value: float, dtype: torch.dtype, device: torch.device) -> Tensor:
    with torch.inference_mode(False):
        return torch.tensor(value, dtype=dtype, device=device)
