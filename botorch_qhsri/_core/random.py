"""Random numbers from a private generator, on that generator's device, in float64."""

import math
from functools import lru_cache

import torch
from torch import Generator, Tensor
from torch.quasirandom import SobolEngine

from botorch_qhsri._checks import as_count

_SOBOL_LEVELS = 2**SobolEngine.MAXBIT


def make_generator(seed: int | None, device: torch.device) -> Generator:
    """A generator started from `seed`, or from one draw of the global generator."""
    if seed is None:
        seed = int(torch.randint(2**62, (), device="cpu"))
    return Generator(device).manual_seed(as_count("seed", seed, minimum=0) % 2**63)


def uniform(generator: Generator, *shape: int) -> Tensor:
    return torch.rand(shape, generator=generator, device=generator.device, dtype=torch.float64)


def normal(generator: Generator, *shape: int) -> Tensor:
    # Drawn in float32, which is several times faster and as good for a random step.
    draws = torch.randn(shape, generator=generator, device=generator.device, dtype=torch.float32)
    return draws.double()


def log_uniform(generator: Generator, low: float, high: float, *shape: int) -> Tensor:
    draws = torch.empty(shape, device=generator.device, dtype=torch.float64)
    return draws.uniform_(math.log(low), math.log(high), generator=generator).exp_()


def integers(generator: Generator, high: int, *shape: int) -> Tensor:
    return torch.randint(high, shape, generator=generator, device=generator.device)


def sobol(generator: Generator, n: int, d: int) -> Tensor:
    """`n x d` scrambled Sobol points in the unit cube."""
    return _sobol(n, d, int(integers(generator, 2**31)), generator.device)


def shifted_sobol(generator: Generator, n: int, d: int) -> Tensor:
    """`sobol`, but one set of points under a random digital shift, which needs no host sync."""
    digits = _sobol_digits(n, d, generator.device) ^ integers(generator, _SOBOL_LEVELS, d)
    return digits.double().div_(_SOBOL_LEVELS)


@lru_cache(maxsize=4)
def _sobol_digits(n: int, d: int, device: torch.device) -> Tensor:
    return (_sobol(n, d, 0, device) * _SOBOL_LEVELS).long()


def _sobol(n: int, d: int, seed: int, device: torch.device) -> Tensor:
    with torch.device("cpu"):  # the engine exists on the CPU only
        points = SobolEngine(d, scramble=True, seed=seed).draw(n, dtype=torch.float64)
    return points.to(device)
