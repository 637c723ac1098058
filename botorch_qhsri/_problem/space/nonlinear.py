"""Nonlinear constraints `g(x) >= 0` within one point, in the format of `optimize_acqf`."""

import warnings
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from botorch_qhsri._checks import show
from botorch_qhsri._errors import QHSRIWarning

Constraint = Callable[[Tensor], Tensor]
NonlinearTerms = Sequence[tuple[Constraint, bool] | Constraint]
_NAME = "nonlinear_inequality_constraints"
_ROUNDING = 1e-12  # a design on the boundary may miss it by this much


class Nonlinear:
    """Users' callables on one design (`d`), evaluated on many designs at once."""

    def __init__(self, terms: NonlinearTerms, example: Tensor) -> None:
        self.dtype = example.dtype
        self.functions = [
            _vectorise(f"{_NAME}[{i}]", term, example) for i, term in enumerate(terms)
        ]

    def holds(self, X: Tensor) -> Tensor:
        """Mask of the rows of `X` (`n x d`) that meet every constraint. NaN does not."""
        if len(X) == 0:
            return X.new_zeros(0, dtype=torch.bool)
        values = [function(X.to(self.dtype)) for function, _ in self.functions]
        return (torch.stack(values, -1) >= -_ROUNDING).all(-1)

    def linearise(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Values (`n x k`) and gradients (`n x k x d`); a gradient that is not known is zero."""
        values, gradients = [], []
        for function, differentiable in self.functions:
            with torch.set_grad_enabled(differentiable):
                leaf = X.to(self.dtype).clone().requires_grad_(differentiable)
                value = function(leaf)
                gradient = None
                if value.requires_grad:
                    (gradient,) = torch.autograd.grad(value.sum(), leaf, allow_unused=True)
            values.append(value.detach())
            gradients.append(torch.zeros_like(leaf) if gradient is None else gradient)
        return (
            torch.stack(values, -1).double().nan_to_num(0, 0, 0),
            torch.stack(gradients, -2).double().nan_to_num(0, 0, 0),
        )


def _vectorise(
    name: str, term: tuple[Constraint, bool] | Constraint, example: Tensor
) -> tuple[Constraint, bool]:
    """The constraint as a function of `n x d` designs, and whether autograd may trace it."""
    pair = term if isinstance(term, tuple | list) else (term, True)
    if len(pair) != 2 or not callable(pair[0]):
        raise TypeError(f"{name} must be (callable, True), got {show(term)}.")
    function, within_one_point = pair
    if not within_one_point:
        raise ValueError(
            f"{name} is marked {within_one_point!r}, so it ties the points of a batch together. "
            "Only constraints within one point are supported."
        )

    def scalar(x: Tensor) -> Tensor:
        value = function(x)
        value = value if isinstance(value, Tensor) else x.new_tensor(value)
        if value.numel() != 1 or value.dtype == torch.bool:
            raise ValueError(
                f"{name} must return one number, at least 0 when feasible, but returned "
                f"{value.dtype} of shape {tuple(value.shape)}."
            )
        return value.reshape(())

    scalar(example.clone())  # the callable's own errors surface here, unchanged
    try:
        torch.vmap(scalar)(example.repeat(2, 1))
    except RuntimeError as error:
        warnings.warn(
            f"{name} cannot be vectorised by torch.vmap, so it is called on one design at a "
            f"time, which is slow: {str(error).splitlines()[0]}",
            QHSRIWarning,
            stacklevel=2,
        )
        return (lambda X: torch.stack([scalar(x) for x in X])), _can_trace(scalar, example)
    return torch.vmap(scalar), True


def _can_trace(function: Constraint, example: Tensor) -> bool:
    with torch.enable_grad(), warnings.catch_warnings(action="ignore", category=UserWarning):
        try:
            return function(example.clone().requires_grad_()).requires_grad
        except RuntimeError:  # it ran without autograd, so it converts to NumPy
            return False
