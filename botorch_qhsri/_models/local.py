"""A GP that predicts each point from its nearest designs."""

from collections.abc import Iterable
from typing import Any

from botorch.models.model import Model
from torch import Tensor

from botorch_qhsri._checks import as_count, as_flag
from botorch_qhsri._models.base import SummaryGP
from botorch_qhsri._models.data import read_runs
from botorch_qhsri._models.solvers import LocalSolver

NUM_NEIGHBORS = 24
NUM_KNOTS = 256


class LocalGP(SummaryGP):
    """A GP for very many designs: a trend from all of them, and detail from the nearest few.

    Runs are reduced and their noise is learnt as in `ReplicatedGP`. All points share one set of
    hyperparameters, and nearness is measured in its lengthscales. The model is fitted on
    construction, in time and memory about proportional to the data. With as many neighbours as
    designs it is the exact GP; with fewer, predictions jump a little where the neighbours change.

    Args:
        train_X: `N x d` designs, one row for each run.
        train_Y: `N x m` outcomes, NaN where one is missing.
        train_Yvar: `N x m` known variances of the runs, NaN where the noise is to be learnt.
        bounds: `2 x d`, the scale of each variable. By default, the range of `train_X`.
        noisy: False if a design always gives the same outcome.
        num_neighbors: The designs behind each prediction, `k`. A point costs O(k³).
        num_knots: The trend's inducing points. Each takes 8 bytes for each design and output.
            With 0, a prediction rests on the neighbours alone, as in the paper.
        kernel: As in `fit_gp`.
        cat_dims: As in `fit_gp`.
        warm_start: As in `fit_gp`.
        seed: As in `fit_gp`.

    Attributes:
        designs: The `n x d` distinct designs, in order of first appearance.
        counts: The `n` numbers of runs that gave at least one outcome.

    Example:
        >>> import torch
        >>> X = torch.linspace(0, 3, 100, dtype=torch.float64).unsqueeze(-1)
        >>> model = LocalGP(X, X.square(), noisy=False)
        >>> mean, variance = model.marginal_moments(X.new_tensor([[1.5]]))
        >>> round(mean.item(), 2)
        2.25
    """

    def __init__(
        self,
        train_X: Tensor,
        train_Y: Tensor,
        train_Yvar: Tensor | None = None,
        *,
        bounds: Any = None,
        noisy: bool = True,
        num_neighbors: int = NUM_NEIGHBORS,
        num_knots: int = NUM_KNOTS,
        kernel: str = "auto",
        cat_dims: Iterable[int] | None = None,
        warm_start: Model | None = None,
        seed: int | None = None,
    ) -> None:
        noisy = as_flag("noisy", noisy)
        num_neighbors = as_count("num_neighbors", num_neighbors)
        num_knots = as_count("num_knots", num_knots, 0)
        runs = read_runs(train_X, train_Y, train_Yvar, bounds, cat_dims, prefix="train_")
        solver = LocalSolver(num_neighbors, num_knots)
        super().__init__(runs, solver, noisy, kernel, warm_start, seed)
        self.num_neighbors, self.num_knots = num_neighbors, num_knots

    @property
    def prior_variance(self) -> Tensor:
        """The `m` variances far from all designs, in the outcomes' units."""
        pairs = zip(self._fitted_priors, self._scales, strict=True)
        return self.designs.new_tensor([prior.variance * scale**2 for prior, scale in pairs])

    def marginal_moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The noise-free mean and variance, each `N x m`, at `N x d` points. Differentiable."""
        posterior: Any = self.posterior(X)
        return posterior.mean, posterior.variance
