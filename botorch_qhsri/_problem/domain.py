"""Which designs may be proposed, and how often."""

from typing import Any

import torch
from torch import Tensor

from botorch_qhsri._checks import as_designs
from botorch_qhsri._core.apportionment import UNCAPPED
from botorch_qhsri._problem.replication import read_replication
from botorch_qhsri._problem.request import Request
from botorch_qhsri._problem.space import Space
from botorch_qhsri._problem.space.rows import total_by_design


class Domain:
    """The search space, or the rows of `choices` in it, less `X_avoid`, with caps on replicates.

    Attributes:
        bounds: `2 x d`. Its dtype and device are those of the designs that users get.
        request: holds the constraints, the caps and `X_avoid`.
        choices: `N x d` as given, or None for a box.
        in_space: `N` flags for the choices that meet the bounds and constraints.
        pool: those with a cap above 0, after post-processing and in float64.
        avoid: `a x d` designs never to propose, in float64.
    """

    def __init__(self, bounds: Tensor, choices: Any, request: Request) -> None:
        self.space = space = Space(bounds, **request.constraints)
        self.bounds, self.d, self.request = space.bounds, space.d, request
        self.avoid = self.read("X_avoid", request.X_avoid).double()
        self.choices = None if choices is None else self.read("choices", choices)
        self.replication = read_replication(
            request.replicate, request.min_replicates, request.max_replicates, self.choices
        )
        self.pool: Tensor | None = None
        if self.choices is not None:
            self._rows = space.post_process(self.choices.double())
            self.in_space = allowed = space.contains(self._rows)
            if not allowed.any():
                raise space.empty_error("No row of choices meets")
            self.example = self._rows[allowed.long().argmax()[None]]
            if isinstance(self.replication.most, Tensor):
                allowed = allowed & (self.replication.most > 0)
            self.pool = self._rows if allowed.all() else self._rows[allowed]

    def read(self, name: str, X: Any) -> Tensor:
        """A user's designs, or None for none, as `n x d` in the dtype of `bounds`."""
        designs = as_designs(name, [] if X is None else X, self.d, self.bounds)
        return designs.to(self.bounds.dtype, copy=True)

    def tensor(self, values: Any) -> Tensor:
        """A copy of an array with the dtype and device of `bounds`."""
        return self.bounds.new_tensor(values.copy())

    def caps(self, X: Tensor) -> Tensor:
        """The most runs (`n`) of the designs `X`. Rows of `choices` that repeat add their caps."""
        most = self.replication.most if self.replication.allowed else 1
        if isinstance(most, Tensor):
            return total_by_design(X.double(), self._rows, most, self.space.tolerance)
        return torch.full((len(X),), most or UNCAPPED, device=X.device)
