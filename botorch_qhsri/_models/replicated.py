"""An exact GP whose cost follows the distinct designs, not the runs."""

from collections.abc import Iterable
from typing import Any, Self, cast

import torch
from botorch.models import SingleTaskGP
from botorch.models.model import Model
from botorch.models.utils.assorted import fantasize as fantasize_flag
from botorch.sampling import MCSampler
from botorch.settings import propagate_grads
from torch import Tensor, nn

from botorch_qhsri._models.base import SummaryGP
from botorch_qhsri._models.data import group_rows, read_runs
from botorch_qhsri._models.likelihood import JITTER
from botorch_qhsri._models.solvers import ExactSolver


class ReplicatedGP(SummaryGP):
    """An exact GP for noisy, repeated runs, which learns how the noise varies with the design.

    Each design enters once, as the mean of its runs, with the variance of one run divided by
    their number. That gives the same posterior as a GP on every run. The model is fitted on
    construction, so it needs no `fit_gpytorch_mll`. Prediction costs O(n³) once and O(n²) a point
    for `n` distinct designs, at most 20,000; `fit_gp` chooses `LocalGP` well before that.

    Args:
        train_X: `N x d` designs, one row for each run.
        train_Y: `N x m` outcomes, NaN where one is missing.
        train_Yvar: `N x m` known variances of the runs, NaN where the noise is to be learnt.
        bounds: `2 x d`, the scale of each variable. By default, the range of `train_X`.
        kernel: As in `fit_gp`.
        cat_dims: As in `fit_gp`.
        warm_start: As in `fit_gp`.
        seed: As in `fit_gp`.

    Attributes:
        designs: The `n x d` distinct designs, in order of first appearance.
        counts: The `n` numbers of runs that gave at least one outcome.

    Example:
        >>> X = torch.linspace(0, 1, 10, dtype=torch.float64).repeat(30).unsqueeze(-1)
        >>> noise = torch.randn(300, 1, generator=torch.Generator().manual_seed(0))
        >>> model = ReplicatedGP(X, torch.sin(6 * X) + (0.1 + X) * noise)
        >>> model.counts.tolist()
        [30, 30, 30, 30, 30, 30, 30, 30, 30, 30]
        >>> quiet, loud = model.noise_variance(model.designs[[0, -1]]).sqrt()
        >>> bool(quiet < 0.2 and loud > 0.8)
        True
    """

    def __init__(
        self,
        train_X: Tensor,
        train_Y: Tensor,
        train_Yvar: Tensor | None = None,
        *,
        bounds: Any = None,
        kernel: str = "auto",
        cat_dims: Iterable[int] | None = None,
        warm_start: Model | None = None,
        seed: int | None = None,
    ) -> None:
        runs = read_runs(train_X, train_Y, train_Yvar, bounds, cat_dims, prefix="train_")
        super().__init__(runs, ExactSolver(), True, kernel, warm_start, seed)

    @property
    def latent_models(self) -> list[SingleTaskGP]:
        """For each output, a plain `SingleTaskGP` with this model's noise-free posterior."""
        return cast(list[SingleTaskGP], list(self._latent))

    @property
    def batch_shape(self) -> torch.Size:
        """Empty, unless the model holds fantasies."""
        return self.latent_models[0].batch_shape

    def condition_on_observations(  # type: ignore[override]
        self, X: Tensor, Y: Tensor, noise: Tensor | None = None
    ) -> Self:
        """A model that has also seen more runs, with the same hyperparameters and noise function.

        Args:
            X: `... x q x d` designs. They join `designs` and `counts` unless they are batched.
            Y: `... x q x m` outcomes, none missing.
            noise: `... x q x m` variances, in the outcomes' units. By default, the learnt ones.
        """
        self._check_points(X, min_ndim=2)
        if Y.shape[-2:] != (X.shape[-2], self.num_outputs) or not Y.isfinite().all():
            raise ValueError(
                f"Y must be finite and of shape ... x {X.shape[-2]} x {self.num_outputs}, "
                f"got shape {tuple(Y.shape)} with {int((~Y.isfinite()).sum())} values not finite."
            )
        noise = self.noise_variance(X) if noise is None else self._per_output("noise", noise, X)
        conditioned = []
        for i, latent in enumerate(self.latent_models):
            if latent.prediction_strategy is None:
                latent.posterior(self.designs[:1])  # GPyTorch updates this call's factorisation
            least = JITTER[X.dtype] * self._fitted_priors[i].variance
            variance = (noise[..., [i]] / self._scales[i] ** 2).clamp_min(least)
            conditioned.append(latent.condition_on_observations(X, Y[..., [i]], noise=variance))
        model = self._shallow_copy()
        model._latent = nn.ModuleList(conditioned)
        if X.ndim == 2:
            model.designs, group = group_rows(torch.cat([self.designs, X.detach()]))
            added = torch.cat([self.counts, self.counts.new_ones(len(X))])
            model.counts = added.new_zeros(len(model.designs)).index_add_(0, group, added)
        return model

    def fantasize(
        self, X: Tensor, sampler: MCSampler, observation_noise: Tensor | None = None
    ) -> Self:
        """A batch of models, each conditioned on one of `sampler`'s draws of runs at `X`.

        Args:
            X: `... x q x d` designs.
            sampler: Draws the outcomes.
            observation_noise: `... x q x m` variances, in the outcomes' units. By default, the
                learnt ones.
        """
        noise = self.noise_variance(X) if observation_noise is None else observation_noise
        with propagate_grads(False):
            Y = sampler(self.posterior(X, observation_noise=noise))
        with fantasize_flag():
            return self.condition_on_observations(X, Y, noise)
