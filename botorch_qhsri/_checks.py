"""Checks of users' arguments. Each error names the argument and its value."""

import math
import numbers
import reprlib
from typing import Any

import numpy as np
import torch
from torch import Tensor


def show(value: Any) -> str:
    """A short form of `value` for an error message."""
    small_array = isinstance(value, Tensor | np.ndarray) and math.prod(value.shape) <= 1000
    return reprlib.repr(value.tolist() if small_array else value)


def as_count(name: str, value: Any, minimum: int = 1) -> int:
    """`value` as an int of at least `minimum`."""
    if isinstance(value, Tensor) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise ValueError(f"{name} must be an integer of at least {minimum}, got {name}={value!r}.")
    return int(value)


def as_number(name: str, value: Any) -> float:
    """`value` as a finite float."""
    if isinstance(value, Tensor) and value.numel() == 1:
        value = value.item()
    if not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise ValueError(f"{name} must be a finite number, got {show(value)}.")
    return float(value)


def as_index(name: str, value: Any, size: int) -> int:
    """`value` as an index in `range(size)`; negative ones count from the end."""
    if not isinstance(value, numbers.Integral) or not -size <= int(value) < size:
        raise ValueError(f"{name} has the index {value!r}, but only 0 to {size - 1} exist.")
    return int(value) % size


def as_flag(name: str, value: Any) -> bool:
    """`value` as a bool, refusing truthy look-alikes such as "no"."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, got {name}={show(value)}.")
    return bool(value)


def as_finite(name: str, value: Any, like: Tensor | None = None) -> Tensor:
    """`value` as a detached, finite, floating tensor.

    A floating tensor keeps its dtype and must be on `like`'s device. Anything else takes
    `like`'s dtype and device, or float64 on the CPU.
    """
    tensor = _as_floating(name, value, like)
    if tensor.numel() and not tensor.isfinite().all():
        where = (~tensor.isfinite()).nonzero()[0].tolist()
        raise ValueError(
            f"{name} must be finite, but {name}{where} is {tensor[tuple(where)].item()}."
        )
    return tensor


def _as_floating(name: str, value: Any, like: Tensor | None) -> Tensor:
    dtype = torch.float64 if like is None else like.dtype
    device = torch.device("cpu") if like is None else like.device
    if isinstance(value, Tensor):
        if like is not None and value.device != device:
            raise ValueError(
                f"{name} is on device {value.device}, but the other inputs are on {device}."
            )
        return value.detach() if value.is_floating_point() else value.to(dtype)
    try:
        return torch.tensor(np.array(value, dtype=np.float64), dtype=dtype, device=device)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be an array of numbers, got {show(value)}.") from error


def as_bounds(bounds: Any, like: Tensor | None = None) -> Tensor:
    """`bounds` as a `2 x d` tensor of lower and upper bounds."""
    tensor = _as_floating("bounds", bounds, like)
    if tensor.ndim != 2 or len(tensor) != 2 or tensor.shape[1] == 0:
        hint = " Transpose it." if tensor.ndim == 2 and tensor.shape[1] == 2 else ""
        raise ValueError(
            "bounds must have shape 2 x d (a row of lower and a row of upper bounds), "
            f"got shape {tuple(tensor.shape)}.{hint}"
        )
    for column, (lower, upper) in enumerate(tensor.T.tolist()):
        if not -math.inf < lower <= upper < math.inf:
            as_finite("bounds", tensor)
            raise ValueError(
                f"bounds has lower {lower:g} > upper {upper:g} in column {column}. "
                "The shape is 2 x d: a row of lower bounds, then a row of upper bounds."
            )
    return tensor


def as_designs(name: str, value: Any, d: int | None, like: Tensor | None) -> Tensor:
    """`value` as a finite `n x d` tensor, where `n` may be zero. `d=None` takes any width."""
    tensor = as_finite(name, value, like)
    if d is not None and tensor.shape == (0,):
        return tensor.reshape(0, d)
    if tensor.ndim != 2 or tensor.shape[1] == 0 or (d is not None and tensor.shape[1] != d):
        raise ValueError(f"{name} must have shape n x {d or 'd'}, got shape {tuple(tensor.shape)}.")
    return tensor
