"""Marginal posteriors of any BoTorch model."""

from botorch_qhsri._posterior.belief import Belief
from botorch_qhsri._posterior.models import LinearOutputs
from botorch_qhsri._posterior.reader import marginal_moments, read_belief

__all__ = ["Belief", "LinearOutputs", "marginal_moments", "read_belief"]
