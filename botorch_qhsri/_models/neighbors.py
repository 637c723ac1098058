"""The designs nearest to a point, in lengthscales."""

from functools import cached_property, partial, reduce

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from botorch_qhsri._core.scan import scan, scan_layout
from botorch_qhsri._models.kernel import (
    DoubleModule,
    Hyperparameters,
    category_distance,
    scale_ordered,
)

_MAX_TREE_DIMENSION = 7  # variables that matter: with more, a k-d tree visits most of its leaves


class NeighborIndex(DoubleModule):
    """A k-d tree on the CPU if few variables matter, and otherwise a scan of them all."""

    U: Tensor
    rows: Tensor
    columns: Tensor

    def __init__(self, U: Tensor, prior: Hyperparameters) -> None:
        super().__init__()
        self.prior, self.size = prior, len(U)
        # On a grid many designs are equally near. A fixed nudge makes every search agree.
        nudge = U.new_tensor(np.random.default_rng(0).uniform(-1e-7, 1e-7, U.shape))
        self.register_buffer("U", U)
        rows, columns = scan_layout(self._scale(U + nudge))
        self.register_buffer("rows", rows)
        self.register_buffer("columns", columns)
        weights = np.array(prior.lengthscale) ** -2.0
        dimension = weights.sum() ** 2 / (weights**2).sum()
        self._suits_tree = not prior.cat_dims and dimension <= _MAX_TREE_DIMENSION

    def nearest(self, U: Tensor, k: int) -> Tensor:
        """Indices (`N x k`), nearest first, for `N x d` points of the unit cube."""
        U = U.detach().nan_to_num(0.0, 0.0, 0.0)
        if U.is_cpu and self._suits_tree:
            found = self._tree.query(self._scale(U).numpy(), k, workers=torch.get_num_threads())[1]
            return torch.from_numpy(found).reshape(len(U), k)
        by_category = partial(self._category_distance, U) if self.prior.cat_dims else None
        return scan(self._scale(U), self.rows, self.columns, k, by_category)

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.rows[: self.size, :-1].numpy() / -2, leafsize=32, balanced_tree=False)

    def _scale(self, U: Tensor) -> Tensor:
        return scale_ordered(U - self.U[0], self.prior.lengthscale_like(U), self.prior.cat_dims)

    def _category_distance(self, U: Tensor, part: slice, index: Tensor) -> Tensor:
        A, B = U[part, None], self.U[index % self.size]
        lengthscale = self.prior.lengthscale_like(U)
        parts = (category_distance(A, B, lengthscale, column) for column in self.prior.cat_dims)
        return reduce(torch.add, parts)[:, 0]
