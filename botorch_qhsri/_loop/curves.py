"""A calibration's outputs at designs that were not run, gaps in the observations included."""

import numpy as np
import torch
from torch import Tensor

from botorch_qhsri._loop.settings import Settings
from botorch_qhsri._loop.state import Snapshot
from botorch_qhsri._models.data import read_runs
from botorch_qhsri._models.posterior.predictor import in_chunks
from botorch_qhsri._models.shared import SharedGP
from botorch_qhsri._models.warp_choice import penalised_runs
from botorch_qhsri._problem.domain import Domain
from botorch_qhsri._problem.misfit import LARGEST_RESIDUAL, Observations


class Curves:
    """A model of the `m` outputs that belong to `observations`."""

    def __init__(
        self, observations: Observations, state: Snapshot, domain: Domain, settings: Settings
    ) -> None:
        misfit = observations.misfit(state.Y)
        rows = ordinary_runs(state, misfit, domain, settings.noisy)
        Z, misfit = state.Y[rows, : len(observations)], misfit[rows]
        centre = Z[misfit.argmin()].copy()
        Z -= centre
        unit = np.median(np.abs(Z[:: len(Z) // 1000 + 1]), axis=0)
        unit = np.where(unit > 0, unit, observations.scale)
        Z /= unit
        Z.clip(-LARGEST_RESIDUAL, LARGEST_RESIDUAL, out=Z)
        device, cat_dims = domain.bounds.device, tuple(domain.request.cat_dims or ())
        self._centre, self._unit, *data = (
            torch.from_numpy(each).to(device) for each in (centre, unit, state.X[rows], Z, misfit)
        )
        X, outputs, loss = data
        self._gp = SharedGP(
            X, outputs, loss, domain.bounds, settings.noisy, settings.kernel, cat_dims
        )

    def estimate(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and deviation (each `n x m`) without noise, at `X` (`n x d`)."""
        mean, variance = in_chunks(self._gp.outputs, X, 2048)
        return (self._centre + self._unit * mean).to(X), (self._unit * variance.sqrt()).to(X)


def ordinary_runs(state: Snapshot, misfit: np.ndarray, domain: Domain, noisy: bool) -> np.ndarray:
    """The positions of the runs whose outputs are no stand-in for a crash."""
    X, Y = domain.tensor(state.X), domain.tensor(misfit[:, None])
    runs = read_runs(X, Y, None, domain.bounds, tuple(domain.request.cat_dims or ()))
    return np.flatnonzero(~penalised_runs(runs, noisy, [(0, -1)]).numpy(force=True))
