"""The likelihood of a design, given the observations and the runs so far."""

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from botorch_qhsri._loop.curves import ordinary_runs
from botorch_qhsri._loop.settings import Settings
from botorch_qhsri._loop.state import Snapshot
from botorch_qhsri._models.posterior.predictor import in_chunks
from botorch_qhsri._models.shared import SharedGP
from botorch_qhsri._problem.domain import Domain
from botorch_qhsri._problem.misfit import Observations

_LEAST_ERROR = 1e-6  # of a series' size, where it is estimated: an exact fit would give none
_ALIKE, _MOST_ALIKE = 0.05, 20  # in chi-squared above the best; so many of those runs are enough


class Likelihood:
    """The observations are one run of the simulator, plus independent normal errors.

    Attributes:
        gp: a model of the residuals, in units of the errors and the simulator's noise together.
        count: of the observed values.
        is_testable: whether any error is stated, so that a misfit can be too large.
    """

    def __init__(
        self, observations: Observations, state: Snapshot, domain: Domain, settings: Settings
    ) -> None:
        self._domain, self._settings = domain, settings
        compared, device = observations.compared, domain.bounds.device
        self.count = len(compared)
        rows = ordinary_runs(state, observations.misfit(state.Y), domain, settings.noisy)
        X, R = (
            torch.from_numpy(each).to(device)
            for each in (state.X[rows], observations.residuals(state.Y)[rows])
        )
        series = np.repeat(np.arange(len(observations.lengths)), observations.lengths)[compared]
        is_stated = ~np.isnan(observations.sd[compared])
        self.is_testable = bool(is_stated.any())

        best, noise = R[torch.linalg.vector_norm(R, dim=-1).argmin()], R[:0]
        if settings.noisy:
            first = self._fit(X, R)
            best = first.outputs(first.X)[0]
            best, noise = best[best.norm(dim=-1).argmin()], _noise_factor(first)
        squares = (best.square() - noise.square().sum(0)).numpy(force=True)
        unknowns = int((domain.space.width > 0).sum())
        variance = np.where(is_stated, 1.0, _error_variances(squares, series, unknowns)[series])
        if settings.noisy:  # an error far below the noise cannot be told from one a little below
            floor = 1e-2 * noise.square().sum(0).numpy(force=True)
            variance = np.where(is_stated, variance, np.maximum(variance, floor))
        error = R.new_tensor(variance).sqrt()
        R /= error
        if settings.noisy:
            _, sizes, axes = torch.linalg.svd(noise / error, full_matrices=False)
            R.addmm_(R @ axes.T * ((1 + sizes.square()).rsqrt() - 1), axes)
        else:
            X, R = _thinned(X, R)
        self.gp = self._fit(X, R, slack=3 * unknowns + 10)
        # Without noise, a nugget stands for detail that the model cannot follow.
        self._rough = self.gp.noise * (not settings.noisy)

    def __call__(self, X: Tensor) -> Tensor:
        """Its logarithm (`n`) at `X` (`n x d`), up to a constant.

        The model may have set the remote runs aside, and then expects a good fit among them.
        So where it is blind, a design is no likelier than the nearest run.
        """
        of_runs = (self.gp.rest.square().sum() - self.gp.loss) / 2

        def compute(part: Tensor) -> tuple[Tensor]:
            mean, doubt = self.moments(part)
            value = -(mean.square() / (1 + doubt) + doubt.log1p()).sum(-1) / 2
            bounded = value.minimum(of_runs[self.gp.nearest(part)])
            return (torch.where(self.is_blind(doubt), bounded, value),)

        return in_chunks(compute, X, 2048)[0]

    def moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The residuals' mean, and the model's variance about it (each `n x r`)."""
        mean, variance = self.gp.moments(X)
        return mean, variance + self._rough

    def is_blind(self, doubt: Tensor) -> Tensor:
        """Mask (`n`) of the rows of `doubt` (`n x r`) that matter, and that no run has halved."""
        return (2 * doubt.sum(-1) > self.gp.variance.sum()) & (doubt.sum(-1) > 1)

    def chi_squared(self, X: Tensor) -> Tensor:
        """The sum (`n`) of the squared residuals over their variances."""
        mean, doubt = self.moments(X)
        return (mean.square() / (1 + doubt)).sum(-1) + self.gp.rest.square().sum()

    def _fit(self, X: Tensor, R: Tensor, slack: float = 0.0) -> SharedGP:
        domain, settings = self._domain, self._settings
        loss, cat_dims = torch.linalg.vector_norm(R, dim=-1) ** 2, domain.request.cat_dims or ()
        bounds, noisy = domain.bounds, settings.noisy
        return SharedGP(X, R, loss, bounds, noisy, settings.kernel, tuple(cat_dims), slack)


def _noise_factor(gp: SharedGP) -> Tensor:
    """`F` (`k x m`), such that `F.T @ F` is the covariance of the outputs of a leading run.

    The errors of a curve go together, and taken as independent they would count many times over.
    """
    errors = gp.leading_errors()
    k, r = errors.shape
    covariance = errors.T @ errors / k
    covariance = torch.lerp(covariance, covariance.diag().diag(), 1 / (1 + k))
    values, vectors = torch.linalg.eigh(covariance)
    return (vectors * (values.clamp_min(0) * (1 + r / k)).sqrt()).T @ gp.basis


def _error_variances(squares: np.ndarray, series: np.ndarray, unknowns: int) -> np.ndarray:
    """For each series, from the `squares` of the best fit's residuals.

    They are widened as Student's t widens a 90% interval, since they are estimates themselves.
    """
    dof = (np.bincount(series) * (1 - unknowns / len(series))).clip(min=1)
    widening = (stats.t.ppf(0.95, dof) / stats.norm.ppf(0.95)) ** 2
    return (np.bincount(series, squares) / dof * widening).clip(min=_LEAST_ERROR**2)


def _thinned(X: Tensor, R: Tensor) -> tuple[Tensor, Tensor]:
    """The runs, less most of those that crowd round the best fit far within its errors."""
    loss = torch.linalg.vector_norm(R, dim=-1) ** 2
    is_alike = (loss < loss.min() + _ALIKE) & (loss > loss.min())
    is_alike &= (X - X[loss.argmin()]).abs().le(0.01 * (X.amax(0) - X.amin(0))).all(-1)
    kept = ~is_alike | (is_alike.cumsum(0) <= _MOST_ALIKE)
    return (X, R) if kept.all() else (X[kept], R[kept])
