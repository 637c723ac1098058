"""Whole campaigns: ask and tell, the journal, and runs on an executor."""

from botorch_qhsri._campaign.optimizer import Optimizer
from botorch_qhsri._campaign.results import History
from botorch_qhsri._errors import EvaluationError, JournalError

__all__ = ["EvaluationError", "History", "JournalError", "Optimizer"]
