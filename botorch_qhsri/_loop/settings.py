"""Settings that steer a campaign without changing its problem."""

from dataclasses import dataclass

from botorch_qhsri._checks import as_count, show
from botorch_qhsri._core.kernels import KERNELS
from botorch_qhsri._models.warp_choice import read_warp
from botorch_qhsri._problem.domain import Domain

_KERNELS = ("auto", *KERNELS)


@dataclass(frozen=True)
class Settings:
    """The arguments of `Optimizer` of these names, checked."""

    noisy: bool
    num_initial: int | None  # None leaves each of these two to the initial design
    initial_replicates: int | None
    kernel: str
    warp: bool


def read_settings(
    domain: Domain,
    noisy: bool,
    num_initial: int | None,
    replicates: int | None,
    kernel: str,
    warp: str | bool,
) -> Settings:
    """Check the settings now: the first model may be hours of simulation away."""
    if num_initial is not None:
        num_initial = as_count("num_initial", num_initial)
    if replicates is not None:
        replicates = as_count("initial_replicates", replicates)
    if not domain.replication.allowed and replicates not in (None, 1):
        raise ValueError(f"initial_replicates={replicates} needs noisy=True or replicate=True.")
    if kernel not in _KERNELS:
        raise ValueError(f"kernel must be one of {_KERNELS}, got kernel={show(kernel)}.")
    return Settings(noisy, num_initial, replicates, kernel, read_warp(warp))
