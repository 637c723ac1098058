"""Nearest neighbours among many points, by brute force in tiles that stay in the cache.

The `k` nearest lie in the `k` groups of points whose minima are the least. Minima are several
times quicker to find than their positions, so only those groups are searched for positions.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from botorch_qhsri._core.chunks import rows_per_chunk

_GROUP = 32  # points in a group, and groups in a tile
_TILE = _GROUP**2
_FAR = 1e300


def scan_layout(B: Tensor) -> tuple[Tensor, Tensor]:
    """The float64 points `B` (`n x d`) as `scan` takes them: by rows, and by columns."""
    rows = B.new_zeros(len(B) + -len(B) % _TILE, B.shape[1] + 1)
    rows[: len(B), :-1], rows[: len(B), -1], rows[len(B) :, -1] = -2 * B, (B * B).sum(-1), _FAR
    return rows, _interleaved(rows).T.contiguous()


def scan(
    A: Tensor,
    rows: Tensor,
    columns: Tensor,
    k: int,
    extra: Callable[[slice, Tensor], Tensor] | None = None,
) -> Tensor:
    """Indices (`a x k`) of the points nearest to each row of `A` (`a x d`), nearest first.

    `extra(part, index)` is added to the squared distances from `A[part]` to the points `index`
    (`1 x t`, or a row for each of `A[part]`). Some of those may lie beyond the last point.
    """
    A = torch.nn.functional.pad(A, (0, 1), value=1.0)
    width = min(_TILE * rows_per_chunk(A, 128 * _TILE), len(rows))
    height = rows_per_chunk(A, max(width, k * _GROUP))
    points = torch.arange(len(rows), device=A.device)
    tiles = list(zip(columns.split(width, 1), _interleaved(points).split(width), strict=True))
    found = [points.new_zeros(0, k)]
    for part in (slice(start, start + height) for start in range(0, len(A), height)):
        queries, minima = A[part], []
        for tile, index in tiles:
            distance = queries @ tile
            if extra is not None:
                distance += extra(part, index[None])
            minima.append(distance.unflatten(1, (-1, _GROUP, _GROUP)).amin(2))
        groups = torch.cat(minima, 1).flatten(1).topk(min(k, len(rows) // _GROUP), largest=False)[1]
        index = points.view(-1, _GROUP)[groups].flatten(1)
        members = rows.view(-1, _GROUP * A.shape[1]).index_select(0, groups.flatten())
        distance = (queries[:, None] @ members.view(len(queries), -1, A.shape[1]).mT)[:, 0]
        if extra is not None:
            distance += extra(part, index)
        found.append(index.gather(1, distance.topk(k, largest=False).indices))
    return torch.cat(found)


def _interleaved(rows: Tensor) -> Tensor:
    """Within each tile, the first point of every group, then the second: minima then vectorise."""
    return rows.unflatten(0, (-1, _GROUP, _GROUP)).transpose(1, 2).flatten(0, 2)
