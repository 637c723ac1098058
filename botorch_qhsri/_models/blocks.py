"""Split many designs into blocks of neighbours, so that a likelihood costs O(n), not O(n³)."""

import math

import numpy as np
import torch
from torch import Tensor

MAX_SINGLE_BLOCK = 400
_BLOCK_SIZE = 256
_PER_VARIABLE, _LARGEST_BLOCK = 25, 1024  # a smaller block cannot tell which variables matter
_FEW_BLOCKS, _MANY_BLOCKS = 8, 32
_MOST_IN_SMALL_BLOCKS = 2048  # designs: in more small blocks, too few neighbours share one


def shuffled(n: int, seed: int, device: torch.device) -> Tensor:
    """A permutation of `range(n)` that is the same on every device."""
    return torch.as_tensor(np.random.default_rng(seed).permutation(n), device=device)


def partition(U: Tensor, size: int = _BLOCK_SIZE) -> Tensor:
    """Indices (`blocks x size`) that hold each row of `U` once, padded with -1.

    Blocks are the leaves of a k-d tree that halves the widest coordinate.
    """
    n = len(U)
    levels = 0 if n <= MAX_SINGLE_BLOCK else math.ceil(math.log2(n / size))
    index = torch.arange(math.ceil(n / 2**levels) * 2**levels, device=U.device).unsqueeze(0)
    for _ in range(levels):
        points = U[index % n]
        widest = points.var(1, keepdim=True).argmax(-1, keepdim=True)
        order = points.take_along_dim(widest, -1).squeeze(-1).argsort(dim=-1, stable=True)
        index = index.gather(1, order).reshape(2 * len(index), -1)
    return index.masked_fill(index >= n, -1)


def fitting_blocks(U: Tensor, seed: int, thorough: bool = False) -> Tensor:
    """A bounded number of blocks from `partition`, and one spread over all the designs.

    The former show how rough the function is, the latter how far it ranges. If `thorough`, they
    are more and larger, as the lengthscales of a function with a few narrow peaks need. In many
    variables they are then larger still, and as much fewer as keeps their cost.
    """
    n, d = U.shape
    many = thorough and n > _MOST_IN_SMALL_BLOCKS
    size, count = (MAX_SINGLE_BLOCK, _MANY_BLOCKS) if many else (_BLOCK_SIZE, _FEW_BLOCKS)
    if thorough and (wide := min(_PER_VARIABLE * d, _LARGEST_BLOCK)) > MAX_SINGLE_BLOCK:
        size, count = wide, count * size**3 // wide**3
    if n <= max(size, MAX_SINGLE_BLOCK):
        return torch.arange(n, device=U.device)[None]
    spread = shuffled(n, seed, U.device)[None, :size]
    if count == 0:
        return spread
    blocks = partition(U, size)
    chosen = shuffled(len(blocks), seed, U.device)[:count]
    return torch.cat([blocks[chosen], spread[:, : blocks.shape[1]]])
