"""Discrete variables: ordered (`discrete_dims`) and unordered (`cat_dims`)."""

from collections.abc import Mapping, Sequence

import torch
from torch import Generator, Tensor

from botorch_qhsri._checks import as_finite, as_index, show
from botorch_qhsri._core.random import uniform

LevelsByColumn = Mapping[int, Sequence[float]]


def read_levels(name: str, given: LevelsByColumn | None, bounds: Tensor) -> dict[int, Tensor]:
    """Each column's sorted levels that lie within `bounds`, rounded to the bounds' dtype."""
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise TypeError(f"{name} must map each column to its allowed values, got {show(given)}.")
    levels = {}
    for key, values in given.items():
        column = as_index(name, key, bounds.shape[1])
        allowed = as_finite(f"{name}[{key}]", values, bounds).to(bounds.dtype).reshape(-1).unique()
        lower, upper = bounds[:, column]
        slack = 4 * torch.finfo(bounds.dtype).eps * bounds[:, column].abs().max()
        inside = allowed[(allowed >= lower - slack) & (allowed <= upper + slack)]
        if len(inside) == 0:
            raise ValueError(
                f"{name}[{key}]={show(values)} has no value between {lower:g} and {upper:g}, "
                "which bounds and fixed_features leave for that column."
            )
        levels[column] = inside.clamp(lower, upper).unique().double()
    return levels


class Levels:
    """The allowed values of the discrete columns, as one padded table."""

    def __init__(self, levels: dict[int, Tensor], unordered: set[int]) -> None:
        self.by_column = levels
        widest = max(len(values) for values in levels.values())
        self.table = torch.stack(
            [torch.cat([v, v[-1:].expand(widest - len(v))]) for v in levels.values()]
        )
        device = self.table.device
        self.columns = torch.tensor(list(levels), device=device)
        self.sizes = torch.tensor([len(v) for v in levels.values()], device=device)
        self.unordered = torch.tensor([c in unordered for c in levels], device=device)
        self.midpoints = (self.table[:, 1:] + self.table[:, :-1]) / 2

    def snap(self, X: Tensor) -> Tensor:
        """`X` (`n x d`) with each discrete column at its nearest level."""
        return self._with(X, self._position(X))

    def spread(self, X: Tensor, U: Tensor) -> Tensor:
        """`X` with levels that are equally likely when `U` (`n x d`) is uniform."""
        return self._with(X, (U[:, self.columns] * self.sizes).long())

    def hop(self, X: Tensor, generator: Generator) -> Tensor:
        """Move about one column in two rows: to a neighbouring level, or to any category."""
        position = self._position(X)
        draw = uniform(generator, *position.shape)
        target = torch.where(
            self.unordered, (draw * self.sizes).long(), position + 2 * (draw > 0.5) - 1
        )
        moves = uniform(generator, *position.shape) < 0.6 / len(self.columns)
        return self._with(X, torch.where(moves, target, position))

    def step_at(self, x: Tensor) -> Tensor:
        """For each column of the design `x` (`d`), the larger gap to a neighbouring level, or 0."""
        position = self._position(x[None])
        below, above = (self._with(x[None], position + step)[0] for step in (-1, 1))
        return (above - x).maximum(x - below)

    def _position(self, X: Tensor) -> Tensor:
        position = torch.searchsorted(self.midpoints, X[:, self.columns].T.contiguous()).T
        return position.minimum(self.sizes - 1)

    def _with(self, X: Tensor, position: Tensor) -> Tensor:
        values = self.table.gather(1, position.clamp(0, self.table.shape[1] - 1).T).T
        return X.index_copy(1, self.columns, values)
