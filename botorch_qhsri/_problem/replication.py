"""Whether designs may repeat, and how often."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from botorch_qhsri._checks import as_count, as_finite, as_flag, show
from botorch_qhsri._core.apportionment import UNCAPPED


@dataclass(frozen=True)
class Replication:
    """`replicate`, `min_replicates` and `max_replicates`, checked.

    Attributes:
        most: one cap for all designs, `N` caps for the rows of `choices`, or None.
    """

    allowed: bool
    least: int
    most: int | Tensor | None


def read_replication(
    replicate: Any, least: Any, most: Any, choices: Tensor | None = None
) -> Replication:
    replicate, least = as_flag("replicate", replicate), as_count("min_replicates", least)
    if not replicate and least > 1:
        raise ValueError(f"min_replicates={least} needs replicate=True.")
    if most is None:
        return Replication(replicate, least, None)
    if not replicate:
        raise ValueError(f"max_replicates={show(most)} needs replicate=True.")
    if not hasattr(most, "__len__") or getattr(most, "ndim", 1) == 0:
        if (most := as_count("max_replicates", most)) < least:
            raise ValueError(f"max_replicates={most} is below min_replicates={least}.")
        return Replication(True, least, min(most, UNCAPPED))
    if choices is None:
        raise ValueError(f"max_replicates={show(most)} gives a cap per row, which needs choices.")
    most = most.to(choices.device) if isinstance(most, Tensor) else most
    caps = as_finite("max_replicates", most, choices[:0].double())
    if caps.shape != choices.shape[:1] or (caps < 0).any() or (caps != caps.round()).any():
        raise ValueError(
            f"max_replicates must hold one whole number of at least 0 for each of the "
            f"{len(choices)} rows of choices, got {show(caps)} of shape {tuple(caps.shape)}."
        )
    return Replication(True, least, caps.clamp_max(UNCAPPED).long())
