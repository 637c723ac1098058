"""Scores and clocks. Every objective is maximised."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import moocore
import torch
from torch import Tensor


def pareto_mask(Y: Tensor) -> Tensor:
    """Mask (`n`) of the non-dominated rows of `Y` (`n x m`), keeping one of equal rows."""
    if Y.shape[1] == 1:
        return torch.arange(len(Y), device=Y.device) == Y.argmax()
    mask = moocore.is_nondominated(Y.double().cpu().numpy(), maximise=True)
    return torch.as_tensor(mask, device=Y.device)


def hypervolume(Y: Tensor, ref_point: Tensor) -> float:
    """The volume above `ref_point` (`m`) that the rows of `Y` (`n x m`) dominate."""
    Y = Y[(ref_point < Y).all(-1)]
    if len(Y) == 0:
        return 0.0
    return moocore.hypervolume(-Y.double().cpu().numpy(), ref=-ref_point.double().cpu().numpy())


def score(Y: Tensor, ref_point: Tensor | None) -> float:
    """The best value of one objective, or the hypervolume of several, over the feasible rows.

    Columns of `Y` after the objectives are slacks. With no such row it is -inf, or 0.
    """
    k = 1 if ref_point is None else len(ref_point)
    Y = Y[Y.isfinite().all(-1) & (Y[:, k:] >= 0).all(-1), :k]
    if ref_point is None:
        return Y.max().item() if len(Y) else -math.inf
    return hypervolume(Y, ref_point)


def best_rows(Y: Tensor, num_objectives: int) -> Tensor:
    """The indices of the feasible front of `Y` (`n x m`), or else of the least violation."""
    violation = (-Y[:, num_objectives:]).relu().sum(-1)
    rows = (violation == violation.min()).nonzero()[:, 0]
    return rows[pareto_mask(Y[rows, :num_objectives])]


@dataclass
class Seconds:
    """Time by the wall clock, and CPU time of this process."""

    wall: float = 0.0
    cpu: float = 0.0


@contextmanager
def timed(device: torch.device) -> Iterator[Seconds]:
    """Time a block, waiting at both ends for the work queued on `device`."""
    seconds = Seconds()
    _synchronise(device)
    wall, cpu = time.perf_counter(), time.process_time()
    yield seconds
    _synchronise(device)
    seconds.wall, seconds.cpu = time.perf_counter() - wall, time.process_time() - cpu


def _synchronise(device: torch.device) -> None:
    if device.type == "cuda":
        torch.cuda.synchronize(device)
