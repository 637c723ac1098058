"""Which rows are the same design."""

from functools import cache

import torch
from torch import Tensor

from botorch_qhsri._core.chunks import rows_per_chunk
from botorch_qhsri._core.scan import scan, scan_layout

_CHUNK = 2**22  # entries handled at once
_FEW = 2**15
_MOST_UNTILED = 2048  # rows: up to here, the scan's further operations cost more than they save
_SAME_DESIGN = 1e-9  # of each column's range


def same_design_tolerance(ranges: Tensor, dtype: torch.dtype = torch.float64) -> Tensor:
    """By how much (`d`) two rows of `dtype` may differ in each column and be one design."""
    return ranges * max(_SAME_DESIGN, 2 * torch.finfo(dtype).eps)


def first_copies(X: Tensor, tolerance: Tensor) -> Tensor:
    """For each row of `X` (`n x d`), the index of the first row within `tolerance` (`d`) of it.

    Rows are sorted along a direction in general position, where copies end up side by side.
    """
    n, d = X.shape
    if n < 2:
        return torch.arange(n, device=X.device)
    direction = slant(d, X.device) / tolerance
    if X.numel() <= _FEW:  # comparing all neighbours then costs less than a host sync
        order = ((X - X[0]).double() @ direction).argsort()
        differs = (X[order].diff(dim=0).abs() > tolerance).any(-1)
        starts = torch.nn.functional.pad(differs, (1, 0))
    else:
        parts = X.split(max(_CHUNK // d, 1))
        height, order = torch.cat([(part - X[0]).double() @ direction for part in parts]).sort()
        near = (height.diff() <= 2 * d).nonzero()[:, 0]
        starts = torch.ones_like(order)
        starts[near + 1] = ((X[order[near]] - X[order[near + 1]]).abs() > tolerance).any(-1).long()
        starts[0] = 0
    group = starts.cumsum(0)
    first = order.scatter_reduce(0, group, order, "amin", include_self=False)
    return order.scatter(0, order, first[group])


@cache
def slant(d: int, device: torch.device) -> Tensor:
    """A direction (`d`) in general position."""
    with torch.inference_mode(False):
        return 1 + (977 * torch.arange(1, d + 1, dtype=torch.float64, device=device).sin()) % 1


def first_in_each_cell(U: Tensor, cells: int) -> Tensor:
    """Rising indices of the first row of `U` (`n x d`) in each cell of a grid on the unit cube."""
    return first_copies((cells * U).floor(), U.new_full(U.shape[1:], 1e-3)).unique()


def is_fresh(X: Tensor, known: Tensor, tolerance: Tensor) -> Tensor:
    """Mask of the rows of `X` that are neither in `known` nor a copy of an earlier row."""
    first = first_copies(torch.cat([known, X]), tolerance)[len(known) :]
    return first == torch.arange(len(known), len(known) + len(X), device=X.device)


def rows_once_appended(known: Tensor, X: Tensor, tolerance: Tensor) -> tuple[Tensor, Tensor]:
    """The row of each of `X` once the new designs follow `known`, and which rows those are."""
    first = first_copies(torch.cat([known, X]), tolerance)[len(known) :]
    own = torch.arange(len(known) + len(X), device=X.device)
    is_new = first == own[len(known) :]
    return torch.cat([own[: len(known)], len(known) + is_new.cumsum(0) - 1])[first], is_new


def total_by_design(X: Tensor, rows: Tensor, values: Tensor, tolerance: Tensor) -> Tensor:
    """For each row of `X`, the sum of `values` over its copies in `rows`."""
    first = first_copies(torch.cat([X, rows]), tolerance)
    return values.new_zeros(len(first)).index_add_(0, first[len(X) :], values)[first[: len(X)]]


def distances(A: Tensor, B: Tensor) -> Tensor:
    """Euclidean distances (`a x b`), without the cancellation of the matrix-product form."""
    return torch.cdist(A, B, compute_mode="donot_use_mm_for_euclid_dist")


def nearest(A: Tensor, B: Tensor) -> tuple[Tensor, Tensor]:
    """Distance to, and index of, the row of `B` nearest to each row of `A`."""
    distance, index = nearest_few(A, B, 1)
    return distance[:, 0], index[:, 0]


def nearest_few(A: Tensor, B: Tensor, k: int) -> tuple[Tensor, Tensor]:
    """`nearest` for the `k` nearest rows, in order: each result is `a x k`.

    If `B` has fewer rows, one of them is repeated.
    """
    if len(B) > _MOST_UNTILED:
        index = scan(A.detach().double(), *scan_layout(B.detach().double()), k)
    else:
        lengths, columns, parts = (B * B).sum(-1), B.T.contiguous(), []
        for part in A.split(rows_per_chunk(A, len(B), 16)):
            squared = torch.addmm(lengths, part, columns, alpha=-2).detach()
            found = [squared.min(-1, keepdim=True)[1]]
            while len(found) < k:  # several times faster than `topk`
                found.append(squared.scatter_(1, found[-1], torch.inf).min(-1, keepdim=True)[1])
            parts.append(found[0] if k == 1 else torch.cat(found, 1))
        index = parts[0] if len(parts) == 1 else torch.cat(parts)
    return torch.linalg.vector_norm(A[:, None] - B[index], dim=-1), index
