"""Marginal posteriors of any BoTorch model."""

from botorch_qhsri._models.posterior.marginal import MarginalPosterior
from botorch_qhsri._models.posterior.models import LinearOutputs
from botorch_qhsri._models.posterior.reader import marginal_moments, read_posterior

__all__ = ["LinearOutputs", "MarginalPosterior", "marginal_moments", "read_posterior"]
