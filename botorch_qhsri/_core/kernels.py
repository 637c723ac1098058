"""The Matérn 5/2 and RBF kernels, in as few passes over a matrix as they allow.

Both are written in powers of two, since `exp2` is several times faster than `exp` on some CPUs.
"""

import math

import torch
from torch import Tensor

from botorch_qhsri._core.constants import constant

KERNELS = ("matern52", "rbf")
_LN2 = math.log(2)
# A kernel's argument is the squared distance in lengthscales, times this.
ARGUMENT_SCALE = {"rbf": -0.5 / _LN2, "matern52": 5 / _LN2**2}
# The derivative in the squared distance is minus half of this times `correlation_and_decay`'s.
DECAY_SCALE = {"rbf": 1.0, "matern52": 5 / 3}
_HALVINGS = {torch.float64: 100, torch.float32: 40}  # keeps clear of slow subnormal numbers


def left_factor(A: Tensor) -> Tensor:
    """`... x a x (d + 2)`, from points in lengthscales. Times `right_factor`, the arguments."""
    norms = (A * A).sum(-1, keepdim=True)
    return torch.cat([A, norms, constant(1, A).expand_as(norms)], -1)


def right_factor(kernel: str, B: Tensor) -> Tensor:
    """`... x (d + 2) x b`. The norms ride in the product, as a broadcast sum costs more."""
    norms = (B * B).sum(-1).unsqueeze(-2)
    ones = constant(1, B).expand_as(norms)
    return torch.cat([-2 * B.mT, ones, norms], -2).mul_(ARGUMENT_SCALE[kernel])


def correlation(kernel: str, argument: Tensor) -> Tensor:
    """The kernel at a variance of 1. It overwrites `argument`."""
    if kernel == "rbf":
        return argument.clamp_(-_HALVINGS[argument.dtype], 0).exp2_()
    falling = _minus_distance(argument)
    terms = torch.add(falling, argument, alpha=-_LN2 / 3, out=_spare(argument))
    exponential = falling.exp2_()
    return torch.addcmul(exponential, exponential, terms, value=-_LN2, out=_spare(terms))


def correlation_and_decay(kernel: str, argument: Tensor) -> tuple[Tensor, Tensor]:
    """`correlation`, and how fast it falls; see `DECAY_SCALE`. They may be one tensor."""
    if kernel == "rbf":
        return (value := correlation(kernel, argument)), value
    falling = _minus_distance(argument)
    exponential = falling.exp2()
    decay = torch.addcmul(exponential, exponential, falling, value=-_LN2, out=falling)
    return torch.addcmul(decay, exponential, argument, value=_LN2**2 / 3, out=argument), decay


def _minus_distance(argument: Tensor) -> Tensor:
    inverse = argument.clamp_(1e-20, _HALVINGS[argument.dtype] ** 2).rsqrt()
    return torch.addcmul(constant(0, argument), inverse, argument, value=-1, out=_spare(inverse))


def _spare(tensor: Tensor) -> Tensor | None:
    """`tensor` as a place for a result, unless autograd needs it: new memory is slow to touch."""
    return None if tensor.requires_grad else tensor
