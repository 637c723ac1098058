"""Settings that steer a campaign without changing its problem."""

from dataclasses import dataclass

from botorch_qhsri._campaign.domain import Domain
from botorch_qhsri._checks import as_count, as_flag, show
from botorch_qhsri._models._kernel import KERNELS
from botorch_qhsri._options import QHSRIOptions

_KERNELS = ("auto", *KERNELS)
_DESIGNS_PER_VARIABLE = _REPLICATES = 5  # the initial design of Binois, Collier and Ozik
_MANY_DESIGNS = 50


@dataclass(frozen=True)
class Strategy:
    """The arguments of `Optimizer` of these names, checked and with their defaults filled in."""

    noisy: bool
    replicate: bool
    min_replicates: int
    num_initial: int
    initial_replicates: int
    kernel: str
    options: QHSRIOptions | None


def make_strategy(
    domain: Domain,
    noisy: bool,
    replicate: bool | None,
    min_replicates: int,
    num_initial: int | None,
    initial_replicates: int | None,
    kernel: str,
    options: QHSRIOptions | None,
) -> Strategy:
    """Check the settings now: the first model may be hours of simulation away."""
    noisy = as_flag("noisy", noisy)
    replicate = noisy if replicate is None else as_flag("replicate", replicate)
    min_replicates = as_count("min_replicates", min_replicates)
    if num_initial is None:
        num_initial = min(_DESIGNS_PER_VARIABLE * domain.d, max(_MANY_DESIGNS, domain.d + 1))
    if initial_replicates is None:
        initial_replicates = max(_REPLICATES, min_replicates) if replicate else 1
    initial_replicates = as_count("initial_replicates", initial_replicates)
    cap = domain.max_replicates
    if not replicate and (cap is not None or max(min_replicates, initial_replicates) > 1):
        raise ValueError(
            f"min_replicates={min_replicates}, initial_replicates={initial_replicates} and "
            f"max_replicates={show(cap)} need noisy=True or replicate=True."
        )
    if isinstance(cap, int) and cap < min_replicates:
        raise ValueError(f"max_replicates={cap} is below min_replicates={min_replicates}.")
    if kernel not in _KERNELS:
        raise ValueError(f"kernel must be one of {_KERNELS}, got kernel={show(kernel)}.")
    if not isinstance(options, QHSRIOptions | None):
        raise TypeError(f"options must be a QHSRIOptions, got options={show(options)}.")
    num_initial = as_count("num_initial", num_initial)
    return Strategy(
        noisy, replicate, min_replicates, num_initial, initial_replicates, kernel, options
    )
