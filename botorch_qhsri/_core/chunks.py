"""How much to compute at once: what fits a CPU's cache, or a share of a GPU's memory."""

from functools import cache

import torch
from torch import Tensor

_CPU_ENTRIES = 2**17  # for each thread: a few such float64 blocks fit a core's cache
_DEVICE_SHARE = 64  # one float64 block takes this fraction of a device's memory
_UNKNOWN_MEMORY = 2**34  # bytes, for a device that does not tell


def rows_per_chunk(like: Tensor, entries_per_row: int, least: int = 1) -> int:
    """Rows to take at once on `like`'s device, if each adds this much to the largest tensor."""
    entries = _CPU_ENTRIES * torch.get_num_threads() if like.is_cpu else _entries(like.device)
    return max(entries // max(entries_per_row, 1), least)


@cache
def _entries(device: torch.device) -> int:
    is_cuda = device.type == "cuda"
    memory = torch.cuda.get_device_properties(device).total_memory if is_cuda else _UNKNOWN_MEMORY
    return memory // (8 * _DEVICE_SHARE)
