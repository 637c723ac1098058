"""Portfolio weights that maximise the hypervolume Sharpe ratio."""

from collections.abc import Sequence

import numpy as np
import torch
from scipy.optimize import isotonic_regression
from torch import Tensor

from botorch_qhsri._checks import as_finite
from botorch_qhsri._core.dominance import covers, non_dominated
from botorch_qhsri._core.qp import MOST_ON_HOST, SOLVERS, solve_qp

MAX_DENSE_ASSETS = 10_000
_MOST_PAIRWISE = 1024  # assets that are compared pair by pair, in all problems at once
_MARGIN = 0.2  # of each coordinate's range, between the assets and the inferred corners


def hsri_weights(
    assets: Tensor, ref_point: Tensor | Sequence[float] | None = None, solver: str = "auto"
) -> Tensor:
    """Weights of the portfolio with the highest hypervolume Sharpe ratio.

    An asset's return is the volume that it dominates above `ref_point`, and two assets
    covary through the volume that both dominate (Guerreiro and Fonseca, 2016). Dominated
    assets, later copies of an asset and assets that do not beat `ref_point` get zero.
    The weights are solved in float64 and are differentiable in `assets` and `ref_point`.

    Two coordinates take O(l log l) time. More need a dense solve, which accepts up to
    10,000 non-dominated assets.

    Args:
        assets: `... x l x s` coordinates of `l` assets, all maximised.
        ref_point: `s` or `... x s`. By default it lies 20% of each coordinate's range
            below the assets; a coordinate of zero range then has no effect.
        solver: "auto", or "qpth" for qpth's interior-point solver (extra `qpth`).

    Returns:
        `... x l` non-negative weights that sum to one, with the dtype and device of `assets`.

    Example:
        >>> assets = torch.tensor([[1.0, 4.0], [3.0, 3.0], [4.0, 1.0], [2.0, 2.0]])
        >>> hsri_weights(assets, ref_point=[0.0, 0.0])
        tensor([0.2308, 0.5385, 0.2308, 0.0000])
    """
    if solver not in SOLVERS:
        raise ValueError(f"solver must be one of {SOLVERS}, got solver={solver!r}.")
    checked = as_finite("assets", assets)
    if checked.ndim < 2 or 0 in checked.shape[-2:]:
        raise ValueError(
            f"assets must have shape ... x l x s with l, s >= 1, got shape {tuple(checked.shape)}."
        )
    values = (assets if isinstance(assets, Tensor) else checked).double()
    u = unit_gains(values) if ref_point is None else _gains_over(values, ref_point)
    if u.numel() == 0:
        return checked.new_zeros(checked.shape[:-1])
    return solve_weights(u.reshape(-1, *u.shape[-2:]), solver).view(u.shape[:-1]).to(checked.dtype)


def unit_gains(assets: Tensor) -> Tensor:
    """Assets (`... x l x s`) scaled so that the inferred reference is 0 and the ideal point 1."""
    low, high = assets.amin(-2, keepdim=True), assets.amax(-2, keepdim=True)
    spread = high > low
    unit = torch.where(spread, (assets - low) / torch.where(spread, high - low, 1.0), 0.5)
    return (unit + _MARGIN) / (1 + 2 * _MARGIN)


def shared_volume(u: Tensor) -> Tensor:
    """P (`... x l x l`): the volume that both of two gains `u` (`... x l x s`) dominate."""
    P = torch.minimum(u[..., :, None, 0], u[..., None, :, 0])
    for t in range(1, u.shape[-1]):
        P = P * torch.minimum(u[..., :, None, t], u[..., None, :, t])
    return P


def sharpe_ratio(P: Tensor, z: Tensor) -> Tensor:
    """Sharpe ratio of weights `z` (`... x l`), for volumes `P` that are shares of the ideal's."""
    expected = (P.diagonal(dim1=-2, dim2=-1) * z).sum(-1)
    second_moment = ((P @ z[..., None])[..., 0] * z).sum(-1)
    return expected / (second_moment - expected**2).clamp_min(torch.finfo(P.dtype).tiny).sqrt()


def solve_weights(u: Tensor, solver: str) -> Tensor:
    """Weights (`b x l`) for non-negative float64 gains `u` (`b x l x s`)."""
    y = _solve_planar(u) if u.shape[-1] == 2 and solver == "auto" else _solve_dense(u, solver)
    return y / y.sum(-1, keepdim=True)


def _gains_over(assets: Tensor, ref_point: Tensor | Sequence[float]) -> Tensor:
    checked = as_finite("ref_point", ref_point, assets)
    ref = ref_point if isinstance(ref_point, Tensor) else checked
    try:
        ref = ref.expand(*assets.shape[:-2], ref.shape[-1]) if ref.ndim else ref
    except RuntimeError as error:
        raise _ref_shape_error(assets, checked) from error
    if ref.shape[-1:] != assets.shape[-1:]:
        raise _ref_shape_error(assets, checked)
    u = (assets - ref.unsqueeze(-2)).clamp_min(0)
    if not (u > 0).all(-1).any(-1).all():
        raise ValueError(f"No asset beats ref_point={checked.tolist()} in every coordinate.")
    return u / u.amax(-2, keepdim=True).detach()


def _ref_shape_error(assets: Tensor, ref: Tensor) -> ValueError:
    return ValueError(
        f"ref_point must have shape {assets.shape[-1]} or ... x {assets.shape[-1]} to match "
        f"assets of shape {tuple(assets.shape)}, got shape {tuple(ref.shape)}."
    )


def _solve_planar(u: Tensor) -> Tensor:
    """Two coordinates (a, v), with t = a / v.

    Take the least concave, non-decreasing majorant of the points (t, a) through the
    origin: v y is its drop in slope at each corner.
    """
    corners = [_majorant_corners(points) for points in u.detach().cpu().numpy()]
    index, inside = _padded([torch.from_numpy(c) for c in corners], u.device)
    a, v = u.gather(1, index[..., None].expand(-1, -1, 2)).unbind(-1)
    zero = a.new_zeros(len(a), 1)
    run = torch.where(inside, (a / v).diff(prepend=zero), 1.0)
    slope = a.diff(prepend=zero) / run * inside
    y = (-slope.diff(append=zero)).clamp_min(0) / v
    return u.new_zeros(u.shape[:2]).scatter_add(1, index, y)


def _majorant_corners(points: np.ndarray) -> np.ndarray:
    """Indices of the corners, by increasing t, from one isotonic regression of the slopes."""
    a, v = points.T
    order = np.lexsort((-v, -a))
    order = order[(a[order] > 0) & (v[order] > 0)]
    best_v = np.maximum.accumulate(v[order])
    front = order[np.r_[True, best_v[1:] > best_v[:-1]]][::-1]
    t = a[front] / v[front]
    last_of_tie = np.r_[t[1:] > t[:-1], True]
    front, t = front[last_of_tie], t[last_of_tie]
    run = np.diff(t, prepend=0.0)
    fit = isotonic_regression(np.diff(a[front], prepend=0.0) / run, weights=run, increasing=False)
    return front[fit.blocks[1:] - 1]


def _solve_dense(u: Tensor, solver: str) -> Tensor:
    if solver == "auto" and len(u) == 1 and u.shape[1] <= MOST_ON_HOST:
        # Masked and not compacted, which would take a sync to count the front.
        return solve_qp(shared_volume(u * _front_mask(u.detach())[..., None]), solver)
    if u.shape[1] <= _MOST_PAIRWISE:
        parts = u.detach().split(max(_MOST_PAIRWISE**2 * 16 // u.shape[1] ** 2, 1))
        inside, index = torch.cat([_front_mask(part) for part in parts]).sort(
            descending=True, stable=True
        )
        size = int(inside.sum(-1).max())
        index, inside = index[:, :size], inside[:, :size].bool()
    else:
        index, inside = _padded([_distinct_front(points) for points in u.detach()], u.device)
    if index.shape[1] > MAX_DENSE_ASSETS:
        raise ValueError(
            f"assets holds {index.shape[1]:,} non-dominated rows, but the dense solver takes "
            f"at most {MAX_DENSE_ASSETS:,}. Thin the front first."
        )
    front = u.gather(1, index[..., None].expand(-1, -1, u.shape[-1])) * inside[..., None]
    return u.new_zeros(u.shape[:2]).scatter_add(1, index, solve_qp(shared_volume(front), solver))


def _front_mask(u: Tensor) -> Tensor:
    """`_distinct_front` for many problems (`b x l x s`) at once, as `b x l` zeros and ones."""
    covered = covers(u, u)
    beaten = (covered & ~covered.mT | covered.triu(1)).any(-2)
    return ((u > 0).all(-1) & ~beaten).byte()


def _distinct_front(points: Tensor) -> Tensor:
    """Indices of the first copy of each non-dominated row with a positive volume."""
    index = (non_dominated(points) & (points > 0).all(-1)).nonzero()[:, 0]
    rows, group = points[index].unique(dim=0, return_inverse=True)
    return index.new_full((len(rows),), len(points)).scatter_reduce(0, group, index, "amin")


def _padded(indices: list[Tensor], device: torch.device) -> tuple[Tensor, Tensor]:
    """Stack index lists, repeating each one's first entry as padding, and mask the padding."""
    index = torch.nn.utils.rnn.pad_sequence(indices, batch_first=True, padding_value=-1).to(device)
    inside = index >= 0
    return torch.where(inside, index, index[:, :1]), inside
