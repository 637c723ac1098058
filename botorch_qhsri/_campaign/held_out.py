"""Whether a model predicts runs that it has not seen, by leave-one-out formulas."""

from typing import Any, cast

import torch
from torch import Tensor

from botorch_qhsri._loop.surrogate import Surrogate
from botorch_qhsri._models.base import SummaryGP
from botorch_qhsri._models.blocks import shuffled
from botorch_qhsri._models.data import pool, read_runs, to_unit_cube
from botorch_qhsri._models.kernel import Hyperparameters, inverse_of
from botorch_qhsri._models.likelihood import JITTER
from botorch_qhsri._models.warp import WarpedGP

_LEAST_RUNS = 20  # with fewer, a model that has learnt something may not be able to show it
MOST_DESIGNS = 1000


@torch.no_grad()
def unpredicted_outputs(surrogate: Surrogate) -> list[int]:
    """The outputs whose held-out runs the models predict no better than a constant does.

    Errors are in a model's own, warped units. Its hyperparameters have seen all N runs, so even of
    pure noise it explains a little. A share below 1 / sqrt(N) counts as nothing.
    """
    flags = []
    for table, model in zip(surrogate.tables.values(), surrogate.fit_all(), strict=True):
        runs = read_runs(table.X, table.Y, None, surrogate.bounds, ())
        Y = runs.Y
        if isinstance(model, WarpedGP):
            Y = model.outcome_transform.warp(Y)
            Y = Y.masked_fill(model.penalised[:, None], torch.nan) if len(model.penalised) else Y
            model = model.latent
        chosen = torch.isin(runs.group, shuffled(len(runs.designs), 0, Y.device)[:MOST_DESIGNS])
        for j, prior in enumerate(cast(Any, model)._fitted_priors):
            rows = chosen & Y[:, j].isfinite()
            y, (present, group) = Y[rows, j], runs.group[rows].unique(return_inverse=True)
            if len(y) < _LEAST_RUNS or len(present) < 2 or (y == y[0]).all():
                flags.append(False)
                continue
            X, noise = runs.designs[present], y.new_full((len(present),), prior.noise_factor)
            if isinstance(model, SummaryGP):
                noise = model.noise_variance(X)[:, j].double() / model._scales[j] ** 2
            y = (y - y.mean()) / (y - y.mean()).abs().max()
            errors = held_out_errors(prior, to_unit_cube(X, runs.bounds), noise, group, y)
            constant = (y * len(y) / (len(y) - 1)).square().sum()
            flags.append(bool(1 - errors.square().sum() / constant < len(y) ** -0.5))
    return [output for output, flag in enumerate(flags) if flag]


def held_out_errors(
    prior: Hyperparameters, U: Tensor, noise: Tensor, group: Tensor, y: Tensor
) -> Tensor:
    """Each run's error (`N`) when kriged from all the others, with an unknown constant mean.

    Args:
        U, noise: `n x d` designs in the unit cube, and the variance (`n`) of one run of each.
        group, y: each run's design and value (`N`).
    """
    _, count, _, mean, _ = pool(group, y, torch.ones_like(y))
    noise = noise + count * JITTER[torch.float64] * prior.variance
    covariance = prior.covariance(U, U) + (noise / count).diag()
    precision = inverse_of(covariance)
    total = precision.sum(0)
    precision = precision - total.outer(total) / total.sum()
    # First without the whole design, and then with its other runs put back.
    guess = mean - precision @ mean / precision.diag()
    variance = (1 / precision.diag() - noise / count).clamp_min(0)
    weight = (variance / (noise + (count - 1) * variance))[group]
    others = (count * mean)[group] - y - ((count - 1) * guess)[group]
    return y - guess[group] - weight * others
