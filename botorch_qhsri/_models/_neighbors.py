"""The designs nearest to a point, in lengthscales."""

from functools import cached_property

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from botorch_qhsri._core.chunks import rows_per_chunk
from botorch_qhsri._models._kernel import (
    DoubleModule,
    Hyperparameters,
    category_distance,
    scale_ordered,
)

_MAX_TREE_DIMENSION = 7  # variables that matter: with more, a k-d tree visits most of its leaves
_GROUP = 32


class NeighborIndex(DoubleModule):
    """A k-d tree on the CPU if few variables matter, and otherwise one matrix product."""

    U: Tensor
    scaled: Tensor  # d x n: a product with few rows is several times faster in this layout
    norms: Tensor

    def __init__(self, U: Tensor, prior: Hyperparameters) -> None:
        super().__init__()
        self.prior, self.size = prior, len(U)
        # On a grid many designs are equally near. A fixed nudge makes every search agree.
        nudge = U.new_tensor(np.random.default_rng(0).uniform(-1e-7, 1e-7, U.shape))
        padding = torch.arange(len(U) + -len(U) % _GROUP, device=U.device) % len(U)
        self.register_buffer("U", U[padding])
        self.register_buffer("scaled", self._scale(U + nudge)[padding].T.contiguous())
        self.register_buffer("norms", self.scaled.square().sum(0))
        self.norms[len(U) :] = torch.inf
        weights = np.array(prior.lengthscale) ** -2.0
        dimension = weights.sum() ** 2 / (weights**2).sum()
        self._suits_tree = not prior.cat_dims and dimension <= _MAX_TREE_DIMENSION

    def nearest(self, U: Tensor, k: int) -> Tensor:
        """Indices (`N x k`), nearest first, for `N x d` points of the unit cube."""
        U = U.detach().nan_to_num(0.0, 0.0, 0.0)
        if U.is_cpu and self._suits_tree:
            found = self._tree.query(self._scale(U).numpy(), k, workers=torch.get_num_threads())[1]
            return torch.from_numpy(found).reshape(len(U), k)
        return torch.cat(
            [self._scan(part, k) for part in U.split(rows_per_chunk(U, self.size, 16))]
        )

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.scaled.T[: self.size].numpy(), leafsize=32, balanced_tree=False)

    def _scale(self, U: Tensor) -> Tensor:
        return scale_ordered(U - self.U[0], self.prior.lengthscale_like(U), self.prior.cat_dims)

    def _scan(self, U: Tensor, k: int) -> Tensor:
        """The `k` nearest lie in the `k` groups with the least minima, which are quick to find."""
        distance = torch.addmm(self.norms, self._scale(U), self.scaled, alpha=-2)
        for column in self.prior.cat_dims:
            distance += category_distance(U, self.U, self.prior.lengthscale_like(U), column)
        count = len(self.norms) // _GROUP
        groups = distance.unflatten(1, (_GROUP, count)).amin(1).topk(min(k, count), largest=False)
        index = (groups.indices[..., None] + count * torch.arange(_GROUP, device=U.device)).flatten(
            1
        )
        return index.gather(1, distance.gather(1, index).topk(k, largest=False).indices)
