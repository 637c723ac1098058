"""Check raw rows, and reduce them to one summary per design."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from botorch_qhsri._checks import as_bounds, as_designs, as_index, show
from botorch_qhsri._core.sums import sum_by


@dataclass(frozen=True)
class Runs:
    """Checked rows, each with at least one outcome, grouped by design."""

    designs: Tensor  # n x d, in order of first appearance and in the user's dtype
    group: Tensor  # N, the design of each row
    Y: Tensor  # N x m, float64, NaN where missing
    Yvar: Tensor | None  # N x m, float64, NaN where unknown
    bounds: Tensor  # 2 x d, of positive width
    cat_dims: tuple[int, ...]

    @property
    def counts(self) -> Tensor:
        return torch.bincount(self.group, minlength=len(self.designs))


@dataclass(frozen=True)
class Summary:
    """Sufficient statistics of one output, in float64.

    There is one entry for a design's runs of unknown variance, and one for those of known variance.
    """

    design: Tensor  # index into `Runs.designs`
    count: Tensor
    mean: Tensor
    squares: Tensor  # sum of squared deviations from `mean`; 0 where the variance is known
    known: Tensor  # known variance of `mean`; NaN where the noise is to be learnt


def to_unit_cube(X: Tensor, bounds: Tensor) -> Tensor:
    """`X` (`... x d`) relative to `bounds`, in float64."""
    lower, upper = bounds.double()
    return (X.double() - lower) / (upper - lower)


def read_runs(
    X: Any, Y: Any, Yvar: Any, bounds: Any, cat_dims: Iterable[int] | None, prefix: str = ""
) -> Runs:
    """Check a user's data. Errors name the arguments as `prefix + "X"` and so on."""
    like: Tensor | None
    if isinstance(X, Tensor):
        like = X if X.is_floating_point() else X.double()
    else:
        like = next((t for t in (Y, bounds) if torch.is_tensor(t) and t.is_floating_point()), None)
    X = as_designs(f"{prefix}X", X, None, like)
    if X.dtype not in (torch.float32, torch.float64):
        raise TypeError(f"{prefix}X must be float32 or float64, got {X.dtype}.")
    if len(X) == 0:
        raise ValueError(f"{prefix}X must have at least one row, got shape {tuple(X.shape)}.")
    Y = _as_outcomes(f"{prefix}Y", Y, X)
    observed = ~Y.isnan()
    if not observed.any(0).all():
        column = int((~observed.any(0)).nonzero()[0])
        raise ValueError(f"{prefix}Y is NaN on every row of column {column}: nothing to fit.")
    if Yvar is not None:
        Yvar = _as_variances(f"{prefix}Yvar", Yvar, X, Y)
    if cat_dims is not None and not isinstance(cat_dims, Iterable):
        raise TypeError(f"cat_dims must be a list of columns, got cat_dims={show(cat_dims)}.")
    listed = cat_dims.tolist() if isinstance(cat_dims, Tensor | np.ndarray) else cat_dims
    columns = {as_index("cat_dims", column, X.shape[1]) for column in listed or ()}
    bounds = _scaling_bounds(bounds, X, prefix)

    useful = observed.any(1)
    if not useful.all():
        X, Y, Yvar = X[useful], Y[useful], None if Yvar is None else Yvar[useful]
    return Runs(*group_rows(X), Y, Yvar, bounds, tuple(sorted(columns)))


def _as_outcomes(name: str, value: Any, X: Tensor) -> Tensor:
    if not isinstance(value, Tensor):
        try:
            value = torch.tensor(np.array(value, dtype=np.float64), device=X.device)
        except (TypeError, ValueError) as error:
            raise TypeError(f"{name} must be an array of numbers, got {show(value)}.") from error
    if value.device != X.device:
        raise ValueError(f"{name} is on device {value.device}, but the designs are on {X.device}.")
    if value.ndim not in (1, 2) or len(value) != len(X) or value.numel() == 0:
        raise ValueError(
            f"{name} must have shape {len(X)} x m, a row for each run, "
            f"got shape {tuple(value.shape)}."
        )
    value = value.detach().double().reshape(len(X), -1)
    if value.isinf().any():
        where = value.isinf().nonzero()[0].tolist()
        raise ValueError(
            f"{name}{where} is {value[tuple(where)].item()}. Use NaN for a missing value."
        )
    return value


def _as_variances(name: str, value: Any, X: Tensor, Y: Tensor) -> Tensor:
    Yvar = _as_outcomes(name, value, X)
    if Yvar.shape != Y.shape:
        raise ValueError(
            f"{name} must have the outcomes' shape {tuple(Y.shape)}, got {tuple(Yvar.shape)}."
        )
    if (Yvar < 0).any():
        where = (Yvar < 0).nonzero()[0].tolist()
        raise ValueError(f"{name}{where} is {Yvar[tuple(where)].item()}, a negative variance.")
    return Yvar


def _scaling_bounds(bounds: Any, X: Tensor, prefix: str) -> Tensor:
    """`bounds`, with each column of no width widened to the data's range or beyond."""
    spanned = torch.stack([X.amin(0), X.amax(0)])
    bounds = spanned if bounds is None else as_bounds(bounds, X).to(X)
    if bounds.shape != spanned.shape:
        raise ValueError(
            f"bounds must have shape 2 x {X.shape[1]} to match {prefix}X, "
            f"got shape {tuple(bounds.shape)}."
        )
    lower, upper = torch.where(bounds[1] > bounds[0], bounds, spanned)
    return torch.stack([lower, torch.where(upper > lower, upper, lower + lower.abs().clamp_min(1))])


def group_rows(X: Tensor) -> tuple[Tensor, Tensor]:
    """The distinct rows of `X` in order of first appearance, and each row's index among them."""
    # Sorting a hash is many times faster than `torch.unique(dim=0)`, which settles collisions.
    first, group = _first_appearances(_hash_rows(X).unique(return_inverse=True)[1])
    if not torch.equal(X[first][group], X):
        first, group = _first_appearances(X.unique(dim=0, return_inverse=True)[1])
    return X[first], group


def _hash_rows(X: Tensor) -> Tensor:
    key = X.new_zeros(len(X), dtype=torch.int64)
    for column in X.unbind(1):
        key += (column.double() + 0.0).view(torch.int64)  # adding 0.0 turns -0.0 into 0.0
        for _ in range(2):
            key ^= (key >> 32) & 0xFFFFFFFF
            key *= 0x2545F4914F6CDD1D
    return key


def _first_appearances(label: Tensor) -> tuple[Tensor, Tensor]:
    rows = torch.arange(len(label), device=label.device)
    first = rows.new_full((int(label.max()) + 1,), len(label))
    first, order = first.scatter_reduce_(0, label, rows, "amin").sort()
    return first, order.argsort()[label]


def pool(group: Tensor, y: Tensor, weight: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
    """For each group present: its label, size, total weight, weighted mean and sum of squares."""
    size = torch.bincount(group)
    present = size.nonzero()[:, 0]
    zeros = y.new_zeros(len(size))
    # Measuring from one of the group's own values keeps equal runs exactly equal to their mean.
    origin = zeros.scatter_reduce(0, group, y, "amin", include_self=False)
    excess = y - origin[group]
    total = sum_by(group, weight, len(size))
    shift = sum_by(group, weight * excess, len(size)) / total
    squares = sum_by(group, (excess - shift[group]).square(), len(size))
    return present, size[present], total[present], (origin + shift)[present], squares[present]


def summarise(runs: Runs, output: int) -> Summary:
    """Reduce one output's runs. Those of known variance are weighted by their precision."""
    observed = ~runs.Y[:, output].isnan()
    y = runs.Y[observed, output]
    variance = torch.full_like(y, torch.nan) if runs.Yvar is None else runs.Yvar[observed, output]
    given = ~variance.isnan()
    precision = torch.where(given, variance.clamp_min(1e-150).reciprocal(), 1.0)
    label, count, total, mean, squares = pool(2 * runs.group[observed] + given, y, precision)
    known = label % 2 == 1
    return Summary(
        design=label // 2,
        count=count.double(),
        mean=mean,
        squares=squares.masked_fill(known, 0),
        known=torch.where(known, total.reciprocal(), torch.nan),
    )
