"""Finding the columns that describe one factor, such as a hundred properties of a few ligands."""

import numpy as np
from torch import Tensor

_DESIGNS = 64  # that are compared: the pairs among them are evidence enough
_REPEATS = 4  # pairs of designs at one level, on which other columns seldom all agree by chance


def describe_one_factor(U: Tensor) -> np.ndarray:
    """Mask (`d x d`) of the pairs of columns of the designs `U` (`n x d`) that belong together.

    A column describes another's levels if it is equal wherever that one is. Each column joins the
    one with the finest levels that it describes, which may be itself.
    """
    values, own = U[:: len(U) // _DESIGNS + 1].numpy(force=True), np.eye(U.shape[1], dtype=bool)
    first, second = np.triu_indices(len(values), 1)
    equal = values[first] == values[second]
    varies = ~equal.all(0)
    equal = equal[equal.any(1) & ~equal.all(1)].astype(np.float32)
    repeats = equal.sum(0)[:, None]
    is_described = (
        (equal.T @ equal == repeats) & (repeats >= max(_REPEATS, len(values) / 3)) & varies
    )
    factor = np.where(is_described | own, repeats, np.inf).argmin(0)
    return factor[:, None] == factor
