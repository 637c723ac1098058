"""Sums by group that are the same from run to run."""

from torch import Tensor


def sum_by(group: Tensor, values: Tensor, size: int) -> Tensor:
    """For each of `size` groups, the sum of the `values` (`n x ...`) that `group` puts in it."""
    zeros = values.new_zeros(size, *values.shape[1:])
    if values.is_cpu:
        return zeros.index_add_(0, group, values)
    # On CUDA, `index_add_` adds floats in any order, whereas this sorts them first.
    return zeros.index_put_((group,), values, accumulate=True)
