"""Draws from the posterior of a calibration's parameters."""

from collections.abc import Sequence

import numpy as np
from torch import Tensor

from botorch_qhsri._loop.planner import Planner
from botorch_qhsri._loop.state import Snapshot


def draw_plausible(
    planner: Planner, state: Snapshot, n: int, names: Sequence[str]
) -> tuple[Tensor, list[str]]:
    """`n x d` draws, and a sentence for each reason to doubt them, with the variables' `names`."""
    observations = planner.objectives.observations
    assert observations is not None
    misfit = observations.misfit(state.Y)
    variance = max(misfit.min(), 1e-300) if np.isnan(observations.sd).all() else 1.0
    weights = np.exp(len(observations.compared) * (misfit.min() - misfit) / (2 * variance))
    rows = np.random.default_rng(planner.seed).choice(len(misfit), n, p=weights / weights.sum())
    doubt = f"The draws of {', '.join(names)} are evaluated designs, weighted by their likelihood."
    return planner.domain.tensor(state.X[rows]), [doubt]
