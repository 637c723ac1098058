"""The misfit, as a model of the residuals predicts it."""

from typing import Any

import torch
from botorch.models.model import Model
from botorch.posteriors import GPyTorchPosterior
from gpytorch.distributions import MultivariateNormal
from linear_operator import to_linear_operator
from torch import Tensor

from botorch_qhsri._models.data import Runs
from botorch_qhsri._models.shared import SharedGP
from botorch_qhsri._models.warp import OutcomeWarp, WarpedGP
from botorch_qhsri._models.warp_choice import penalised_runs

_GREED = 1e-6  # of the best misfit: falling further than this in one step counts for no more
_CLEARLY_GOOD = 0.95  # a rank correlation that needs no rival
_MARGIN, _HANDICAP = 0.05, 0.2  # in rank correlation, for and against the model of the residuals


class MisfitGP(Model):
    """Minus `log(1 + misfit / unit)`, for the mean misfit of a design's runs.

    A sum of squares of normal residuals has a mean and a variance in closed form. It is far from
    normal, so it is taken for the log-normal with those moments.
    """

    num_outputs = 1

    def __init__(self, gp: SharedGP, X: Tensor, unit: Tensor) -> None:
        super().__init__()
        self.gp, self.train_inputs, self._unit = gp, (X,), unit
        self._floor = unit + gp.rest.square().sum() + gp.rest_noise + gp.noise.sum()

    def moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Mean and variance, each `n x 1`."""
        mean, variance = self.gp.moments(X)
        total, spread = self._total_and_spread(mean, variance, variance)
        return spread / 2 - (total / self._unit).log(), spread

    def noise(self, X: Tensor) -> Tensor:
        """The variance (`n x 1`) of one run."""
        return self._total_and_spread(*self.gp.moments(X), self.gp.noise)[1]

    def correlation(self, X: Tensor) -> Tensor:
        """Of the errors (`n x n`) at a few designs."""
        R = self.gp.correlation(X, X)
        return R.diagonal_scatter(R.new_ones(len(X)))

    def posterior(self, X: Tensor, *_: Any, **__: Any) -> GPyTorchPosterior:
        """The latent one at `X` (`n x d`). The loop alone uses this model, and asks no more."""
        mean, variance = self.moments(X)
        covariance = self.correlation(X) * variance.sqrt() * variance.sqrt().T
        return GPyTorchPosterior(MultivariateNormal(mean[:, 0], to_linear_operator(covariance)))

    def _total_and_spread(
        self, mean: Tensor, variance: Tensor, error: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The expected misfit, and the variance of its logarithm that `error` causes."""
        total = self._floor + (mean.square() + variance).sum(-1, keepdim=True)
        relative = 2 * error / total * (error + 2 * mean.square()) / total
        return total, relative.sum(-1, keepdim=True).log1p().clamp_min(1e-30)


def fit_misfit(runs: Runs, residuals: Tensor, noisy: bool, kernel: str) -> WarpedGP | None:
    """A model of `runs`, whose one output is minus the squared norm of `residuals` (`N x m`).

    None means that they are too rough: a model of that norm alone ranks the designs better.
    """
    X, misfit, bounds, cat_dims = (
        runs.designs[runs.group],
        -runs.Y[:, 0],
        runs.bounds,
        runs.cat_dims,
    )
    penalised = penalised_runs(runs, noisy, [(0, 1)])
    kept = ~penalised if penalised.any() else slice(None)
    gp = SharedGP(X[kept], residuals[kept], misfit[kept], bounds, noisy, kernel, cat_dims)
    skill = _skill(gp.left_out().square().sum(-1), gp.loss)
    # If what it takes for noise is as large as the best misfit, it can point to no better one.
    is_blunt = not noisy and bool(2 * (gp.noise.sum() + gp.rest_noise) > gp.loss[0])
    margin = _MARGIN + noisy * 2 / len(gp.loss) ** 0.5  # luck ranks noisy designs too
    if (skill := skill + (-_HANDICAP if is_blunt else margin)) < _CLEARLY_GOOD:
        logs = (gp.loss + gp.loss[len(gp.loss) // 10] + 1e-300).log()
        rival = SharedGP(
            gp.X, logs[:, None], gp.loss, bounds, noisy, kernel, cat_dims, slack=torch.inf
        )
        if _skill((rival.left_out() @ rival.basis)[:, 0], rival.loss) > skill:
            return None
    unit = (_GREED * gp.loss[:1]).clamp_min(1e-60)
    warp = OutcomeWarp(torch.zeros_like(unit), unit, torch.ones_like(unit))
    latent = MisfitGP(gp, X[kept], unit)
    return WarpedGP(latent, warp, X, runs.Y, penalised, bounds)


def _skill(predicted: Tensor, loss: Tensor) -> float:
    """Kendall's tau with the sorted `loss`, over the pairs that include one of the better half."""
    half = len(loss) // 2 + 1
    truth = (loss - loss[:half, None]).sign()
    agreement = truth * (predicted - predicted[:half, None]).sign()
    return float(agreement.sum() / truth.abs().sum().clamp_min(1))
