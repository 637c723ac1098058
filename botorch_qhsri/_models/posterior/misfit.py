"""A calibration's misfit, from the model of its residuals."""

import torch
from torch import Generator, Tensor

from botorch_qhsri._core.random import normal
from botorch_qhsri._models.gauss_newton import least_squares
from botorch_qhsri._models.misfit import MisfitGP
from botorch_qhsri._models.posterior.correlated import CorrelatedOutputs
from botorch_qhsri._models.posterior.predictor import in_chunks
from botorch_qhsri._problem.space import Space

_ROWS = 2048
_STARTS, _STEPS = 24, 16  # of least squares on the mean
_DRAWS, _DRAW_STEPS = 4, 4  # from the end of each


class MisfitOutput(CorrelatedOutputs):
    num_outputs = 1

    def __init__(self, model: MisfitGP) -> None:
        super().__init__(model.gp.X[:0])
        self._model, self.optima = model, self._least_squares
        self.prior_variance = model.gp.X.new_ones(1)  # of a logarithm, which has no unit

    def noise(self, X: Tensor) -> Tensor:
        return in_chunks(lambda part: (self._model.noise(part),), X, _ROWS)[0]

    def _least_squares(self, ranked: Tensor, space: Space, generator: Generator) -> Tensor:
        """Where the mean residuals are least, and where those of some draws are."""
        gp = self._model.gp
        X = ranked[torch.arange(min(_STARTS, len(ranked)), device=ranked.device) ** 2 % len(ranked)]
        X = torch.cat([space.project(gp.X[:2]), X])
        X = least_squares(gp, X, X.new_zeros(len(X), len(gp.basis)), space, _STEPS)
        errors = normal(generator, _DRAWS * len(X), len(gp.basis))
        return torch.cat([X, least_squares(gp, X.repeat(_DRAWS, 1), errors, space, _DRAW_STEPS)])

    def _plain_moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        mean, variance = in_chunks(self._model.moments, X, _ROWS)
        return mean, variance

    def _joint(self, X: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return *self._plain_moments(X), self._model.correlation(X)[None]

    def _against_seen(self, X: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return *self._plain_moments(X), self._model.gp.correlation(self._seen, X)[None]

    def _rows_against_seen(self) -> int:
        return _ROWS
