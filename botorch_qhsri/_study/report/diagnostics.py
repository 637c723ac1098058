"""What the model says about the parameters, and how far it can be trusted."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.stats import spearmanr

from botorch_qhsri._campaign.optimizer import Optimizer
from botorch_qhsri._core.random import make_generator

FOLDS = 5
_LEAST_DESIGNS, _MOST_DESIGNS = 2 * FOLDS, 1000  # for held-out predictions
_SAMPLES = 1024


@dataclass(frozen=True)
class HeldOut:
    """The mean results (`n x m`) of `n` designs, and predictions by models that never saw them."""

    observed: np.ndarray
    predicted: np.ndarray

    def scores(self, output: int) -> tuple[float, float] | None:
        """The share of variance explained and the rank correlation, if the output varies."""
        seen, said = self.observed[:, output], self.predicted[:, output]
        if np.ptp(seen) == 0 or np.ptp(said) == 0:
            return None
        size = np.abs(seen).max()
        explained = 1 - np.mean((seen / size - said / size) ** 2) / np.var(seen / size)
        return float(explained), float(spearmanr(seen, said).statistic)


def importance(optimizer: Optimizer) -> np.ndarray:
    """Total Sobol indices (`d x m`) of the model's mean, by Jansen's estimator.

    Each is the share of an output's variance over the space that involves that parameter.
    """
    domain = optimizer._planner.domain
    generator = make_generator(0, domain.bounds.device)
    X = domain.space.sample(_SAMPLES, generator) if domain.pool is None else domain.pool
    A, B = X[torch.randint(len(X), (2, _SAMPLES), generator=generator, device=X.device)]
    base = _mean(optimizer, A)
    size = np.abs(base).max(0).clip(min=1e-300)

    def change(X: torch.Tensor) -> np.ndarray:
        return np.mean(((_mean(optimizer, X) - base) / size) ** 2, axis=0)

    columns = torch.eye(domain.d, dtype=torch.bool, device=X.device)
    changes = np.array([change(torch.where(column, B, A)) for column in columns])
    return (changes / change(B).clip(min=1e-20)).clip(0, 1)


def held_out(optimizer: Optimizer) -> HeldOut | None:
    """Cross-validation that keeps a design's replicates together. None if designs are too few."""
    state = optimizer._ledger.snapshot()
    X, Y = state.X, state.Y
    designs, group, runs = np.unique(X, axis=0, return_inverse=True, return_counts=True)
    if len(designs) < _LEAST_DESIGNS:
        return None
    group, scored = group.ravel(), optimizer._planner.objectives.scored(Y)
    means = np.zeros((len(designs), scored.shape[1]))
    np.add.at(means, group, scored / runs[group, None])
    chosen = np.random.default_rng(0).permutation(len(designs))[:_MOST_DESIGNS]
    predicted = np.empty_like(means)
    for fold in range(FOLDS):
        hidden = chosen[fold::FOLDS]
        seen = np.isin(group, np.setdiff1d(chosen, hidden))
        predicted[hidden] = _mean(optimizer._knowing(X[seen], Y[seen]), designs[hidden])
    return HeldOut(means[chosen], predicted[chosen])


def _mean(optimizer: Optimizer, X: torch.Tensor | np.ndarray) -> np.ndarray:
    planner, state = optimizer._planner, optimizer._ledger.snapshot()
    return planner.estimate(state, planner.domain.read("X", X))[0].double().cpu().numpy()
