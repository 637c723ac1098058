"""The offsets by which blocks of runs differ, such as plates or days."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from botorch_qhsri._models import fit_gp
from botorch_qhsri._models.data import read_runs, to_unit_cube
from botorch_qhsri._models.kernel import Hyperparameters

_MOST_RUNS = 3000  # from which offsets are estimated, taken from the blocks in turn
_LENGTHS, _NOISE_SHARES = (0.2, 0.7), (1e-4, 1e-2, 0.3)  # of the GPs to start from
_ROUNDS = 2


@torch.inference_mode(False)
def block_offsets(
    X: np.ndarray, Y: np.ndarray, blocks: np.ndarray, space: Mapping[str, Any]
) -> np.ndarray:
    """The offset (`b x m`) of each block from the mean of all blocks.

    A GP of the runs less their offsets alternates with the offsets' posterior mean given that GP.
    Beforehand, an offset varies as much as the results do.

    Args:
        X, Y, blocks: `n x d` designs, `n x m` outputs with NaN where missing, and `n` blocks,
            numbered from 0.
        space: `NamedSpace.keywords`.
    """
    offsets = np.zeros((blocks.max() + 1, Y.shape[1]))
    for j, y in enumerate(Y.T):
        rows = np.flatnonzero(~np.isnan(y))
        rows = rows[blocks[rows].argsort(kind="stable")]
        turn = np.arange(len(rows)) - blocks[rows].searchsorted(blocks[rows])
        rows = rows[turn.argsort(kind="stable")[:_MOST_RUNS]]
        present, own = np.unique(blocks[rows], return_inverse=True)
        if len(present) > 1 and (size := np.ptp(y[rows])) > 0:
            runs = (torch.from_numpy(v) for v in (X[rows], (y[rows] - y[rows].mean()) / size))
            offsets[present, j] = size * _offsets(space, torch.from_numpy(own), *runs).numpy()
    return offsets


def _offsets(space: Mapping[str, Any], block: Tensor, X: Tensor, y: Tensor) -> Tensor:
    """The first GP is the likeliest of a few. One fitted to raw runs would follow the offsets."""
    cat_dims, d = tuple(space.get("cat_dims", ())), X.shape[1]
    bounds = read_runs(X, y, None, space["bounds"], cat_dims).bounds
    U, spread, starts = to_unit_cube(X, bounds), float(y.var()), []
    for length, share in itertools.product(_LENGTHS, _NOISE_SHARES):
        prior = Hyperparameters("matern52", cat_dims, (length * d**0.5,) * d, spread, 0.0, 1.0)
        starts.append(_given(prior.covariance(U, U), share * spread, block, y))
    offsets, _ = min(starts, key=lambda start: start[1])
    model: Any = None
    for _ in range(_ROUNDS):
        model = fit_gp(X, y - offsets[block], bounds, True, cat_dims=cat_dims, warm_start=model)
        covariance = model._scales[0] ** 2 * model._fitted_priors[0].covariance(U, U)
        offsets, _ = _given(covariance, model.noise_variance(X)[:, 0], block, y)
    return offsets


def _given(covariance: Tensor, noise: Any, block: Tensor, y: Tensor) -> tuple[Tensor, float]:
    """The offsets under a GP, and minus twice its log likelihood at its best overall scale."""
    spread = y.var()
    covariance = covariance + spread * (100 + (block[:, None] == block))  # 100: any constant mean
    covariance.diagonal().add_(noise + 1e-8 * spread)
    factor = torch.linalg.cholesky(covariance)
    weights = torch.cholesky_solve(y[:, None], factor)[:, 0]
    offsets = spread * block.bincount(weights)
    loss = len(y) * (y @ weights).log() + 2 * factor.diagonal().log().sum()
    return offsets - offsets.mean(), float(loss)
