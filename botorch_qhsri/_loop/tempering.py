"""Sequential Monte Carlo: from draws of one density to draws of another, by tempering."""

import math
from collections.abc import Callable

import torch
from torch import Generator, Tensor

from botorch_qhsri._core.random import integers, log_uniform, uniform

_KEPT = 0.4  # the effective share of the particles that a stage leaves
_MOVES, _LAST_MOVES = 4, 12  # of each particle, in a stage and between the sets that are returned
_MOST_STAGES = 100


def temper(
    U: Tensor, densities: Callable[[Tensor], Tensor], n: int, generator: Generator
) -> Tensor:
    """`n x d` draws of the target, from particles `U` (`p x d`) that follow the start.

    `densities` gives the logarithms (`k x 2`) of the start's and the target's, up to constants.
    Particles move by differences of others, so they follow ridges and can change modes.
    """
    logs, beta = densities(U), 0.0
    for stage in range(_MOST_STAGES):
        ratio = logs[:, 1] - logs[:, 0]
        step = _longest_step(ratio, 1 - beta) if stage < _MOST_STAGES - 1 else 1 - beta
        marks = (torch.arange(len(U), device=U.device) + uniform(generator, 1)) / len(U)
        rows = torch.searchsorted((step * ratio).softmax(0).cumsum(0), marks).clamp_max(len(U) - 1)
        U, logs = U[rows], logs[rows]
        if step == 1 - beta:
            break
        beta += step
        U, logs = _move(U, logs, densities, beta, _MOVES, generator)
    sets: list[Tensor] = []
    for _ in range(math.ceil(n / len(U))):
        U, logs = _move(U, logs, densities, 1.0, _MOVES if sets else _LAST_MOVES, generator)
        sets.append(U[uniform(generator, len(U)).argsort()])
    return torch.cat(sets)[:n]


def _longest_step(ratio: Tensor, left: float) -> float:
    """The largest power, up to `left`, of these weights that leaves enough particles."""
    steps = left * 2 ** (-torch.arange(400, dtype=ratio.dtype, device=ratio.device) / 4)
    effective = (steps[:, None] * ratio).softmax(-1).square().sum(-1).reciprocal()
    return float(steps[effective >= _KEPT * effective[-1]][0])


def _move(
    U: Tensor,
    logs: Tensor,
    densities: Callable[[Tensor], Tensor],
    beta: float,
    moves: int,
    generator: Generator,
) -> tuple[Tensor, Tensor]:
    """Metropolis steps of differential evolution (ter Braak, 2006), of many lengths."""
    p, d = U.shape
    for _ in range(moves):
        first, second = U[integers(generator, p, 2, p)]
        length = log_uniform(generator, 0.2 / math.sqrt(d), 3 / math.sqrt(d), p, 1)
        length = length.masked_fill(uniform(generator, p, 1) < 0.1, 1)  # from one mode to another
        tried = densities(trial := U + length * (first - second))
        change = tried - logs
        gain = (1 - beta) * change[:, :1] + beta * change[:, 1:]
        accepted = uniform(generator, p, 1).log() < gain
        U, logs = torch.where(accepted, trial, U), torch.where(accepted, tried, logs)
    return U, logs
