"""A `LocalGP`'s posterior, conditioned through an exact GP on a shared neighbourhood."""

from typing import Any

import torch
from torch import Tensor

from botorch_qhsri._models import LocalGP
from botorch_qhsri._models.data import group_rows, to_unit_cube
from botorch_qhsri._models.kriging import Solution
from botorch_qhsri._models.posterior.cache import RowCache
from botorch_qhsri._models.posterior.correlated import CorrelatedOutputs
from botorch_qhsri._models.posterior.predictor import in_chunks

_MOST_CACHED = 16_384  # predictions, of 400 bytes each
_SHARED = 512  # designs in a shared neighbourhood; a candidate then costs about as much again


class LocalOutput(CorrelatedOutputs):
    """One output. Its marginals are the model's; the shared GP gives their correlations.

    The model's own joint covariance costs the square of the neighbours for every pair of points.
    """

    num_outputs = 1

    def __init__(self, model: LocalGP, output: int) -> None:
        super().__init__(model.bounds.double()[:0])
        self._model, self._output, self._unit = model, output, model._scales[output]
        self._kriging: Any = model._latent[output]
        self._cache = RowCache(_MOST_CACHED)
        self.prior_variance = self._seen.new_full(
            (1,), model._fitted_priors[output].variance * self._unit**2
        )

    def screening_mean(self, X: Tensor) -> Tensor:
        kriging = self._kriging
        design = group_rows(torch.cat([kriging.U, self._to_unit(X)]))[1]
        fitted = X.new_full((len(design),), torch.nan)
        fitted[design[: len(kriging.U)]] = kriging.offset + self._unit * kriging.fitted
        mean = fitted[design[len(kriging.U) :], None]
        others = mean[:, 0].isnan().nonzero()[:, 0]
        mean[others] = self._plain_moments(X[others])[0]
        return mean

    def noise(self, X: Tensor) -> Tensor:
        return self._model.noise_variance(X)[:, self._output, None]

    def _plain_moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        return self._in_units(self._predict(self._to_unit(X)))

    def _joint(self, X: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        solution = self._predict(U := self._to_unit(X))
        shared = _Shared(self._kriging, U, solution.neighbours)
        if X is self._seen:
            self._shared = shared
        R = shared.correlation()
        R.diagonal().fill_(1)
        return *self._in_units(solution), R[None]

    def _predict(self, U: Tensor) -> Solution:
        return Solution(*self._cache.get(U, self._kriging.predict))

    def _in_units(self, solution: Solution) -> tuple[Tensor, Tensor]:
        mean, variance = solution.mean[:, None], solution.variance[:, None]
        return self._kriging.offset + self._unit * mean, self._unit**2 * variance

    def _against_seen(self, X: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        (R,) = in_chunks(lambda U: (self._shared.correlation(U),), self._to_unit(X), 512)
        return *self._plain_moments(X), R.T[None]

    def _rows_against_seen(self) -> int:
        return 4096

    def _to_unit(self, X: Tensor) -> Tensor:
        return to_unit_cube(X, self._model.bounds)


class _Shared:
    """The exact GP on the designs nearest to the points `U`: each one's first, then second..."""

    def __init__(self, kriging: Any, U: Tensor, neighbours: Tensor) -> None:
        if neighbours.numel() < _SHARED:
            neighbours = kriging.index.nearest(U, min(2 * _SHARED // len(U), len(kriging.U)))
        ranked = neighbours.T.reshape(-1, 1)
        rows = group_rows(ranked)[0][:_SHARED, 0]
        self.U, self._prior, self._designs = U, kriging.prior, kriging.U[rows]
        covariance = self._prior.covariance(self._designs, self._designs)
        covariance.diagonal().add_(kriging.variance[rows])
        self._factor = torch.linalg.cholesky(covariance)
        self._white, self._deviation = self._whiten(U)

    def correlation(self, U: Tensor | None = None) -> Tensor:
        """Of the points that share the neighbourhood with others (`n x d`), or themselves."""
        white, deviation = (self._white, self._deviation) if U is None else self._whiten(U)
        U = self.U if U is None else U
        covariance = torch.addmm(self._prior.covariance(U, self.U), white.T, self._white, alpha=-1)
        return (covariance / deviation[:, None] / self._deviation).clamp(-1, 1)

    def _whiten(self, U: Tensor) -> tuple[Tensor, Tensor]:
        K = self._prior.covariance(U, self._designs).T
        white = torch.linalg.solve_triangular(self._factor, K, upper=False)
        variance = self._prior.variance - white.square().sum(0)
        return white, variance.clamp_min(1e-13 * self._prior.variance).sqrt()
