"""Pareto dominance among the rows of a tensor. Every column is maximised."""

import moocore
import torch
from torch import Tensor

_BLOCK = 2048  # rows compared at once, so that no mask exceeds _BLOCK ** 2 entries
_MOOCORE_COLUMNS = range(2, 32)


def non_dominated(Y: Tensor) -> Tensor:
    """Mask (`n`) of the rows of `Y` (`n x s`) that no row dominates. Equal rows all stay."""
    if not _suits_moocore(Y):
        return non_dominated_torch(Y)
    values = Y.detach().double().numpy()
    return torch.from_numpy(moocore.is_nondominated(values, maximise=True, keep_weakly=True))


def pareto_rank(Y: Tensor, enough: int | None = None) -> Tensor:
    """The layer (`n`) of each row of `Y` (`n x s`): 0 on the front, 1 behind it, and so on.

    Once `enough` rows are ranked, the rest may share the next rank.
    """
    if not _suits_moocore(Y):
        return pareto_rank_torch(Y, enough)
    rank = torch.from_numpy(moocore.pareto_rank(-Y.detach().double().numpy())).long()
    return rank - rank.min()


def non_dominated_torch(Y: Tensor) -> Tensor:
    """`non_dominated` on any device, in memory linear in `n`."""
    if len(Y) <= _BLOCK:  # in a few operations, and without a host sync
        covered = covers(Y, Y)
        return (covered <= covered.T).all(0)
    order = torch.arange(len(Y), device=Y.device)
    for column in Y.unbind(-1)[::-1]:
        order = order[column[order].argsort(descending=True, stable=True)]
    # In descending lexicographic order, only an earlier row can dominate a row.
    ordered = Y.detach()[order]
    is_new = torch.ones_like(order, dtype=torch.bool)
    is_new[1:] = (ordered[1:] != ordered[:-1]).any(-1)
    rest = ordered[is_new][:, -max(Y.shape[1] - 1, 1) :]
    keep = _sweep_one(rest[:, 0]) if rest.shape[1] == 1 else _sweep_many(rest)
    return torch.empty_like(is_new).index_copy_(0, order, keep[is_new.cumsum(0) - 1])


def pareto_rank_torch(Y: Tensor, enough: int | None = None) -> Tensor:
    """`pareto_rank` on any device, by peeling one front after another."""
    rank = Y.new_zeros(len(Y), dtype=torch.long)
    left = torch.arange(len(Y), device=Y.device)
    while len(left) and (enough is None or len(Y) - len(left) < enough):
        left = left[~non_dominated_torch(Y[left])]
        rank[left] += 1
    return rank


def covers(A: Tensor, B: Tensor) -> Tensor:
    """Mask (`... x a x b`): is row i of `A` at least row j of `B` in every column?"""
    columns = B.mT.contiguous()
    mask = A[..., :1] >= columns[..., :1, :]
    for t in range(1, A.shape[-1]):
        mask &= A[..., t, None] >= columns[..., t, None, :]
    return mask


def _suits_moocore(Y: Tensor) -> bool:
    return Y.device.type == "cpu" and len(Y) > 1 and Y.shape[1] in _MOOCORE_COLUMNS


def _sweep_one(values: Tensor) -> Tensor:
    keep = torch.ones_like(values, dtype=torch.bool)
    keep[1:] = values[1:] > values.cummax(0).values[:-1]
    return keep


def _sweep_many(rows: Tensor) -> Tensor:
    """Mask of the rows that no earlier row covers."""
    keep = rows.new_zeros(len(rows), dtype=torch.bool)
    left = torch.arange(len(rows), device=rows.device)
    while len(left):
        head, left = left[:_BLOCK], left[_BLOCK:]
        head = head[~covers(rows[head], rows[head]).triu(1).any(0)]
        keep[head] = True
        front = rows[head]
        parts = left.split(_BLOCK**2 // len(head))
        left = torch.cat([part[~covers(front, rows[part]).any(0)] for part in parts])
    return keep
