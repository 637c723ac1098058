"""Whole campaigns: ask and tell, the journal, and runs on an executor."""

from typing import TYPE_CHECKING

from botorch_qhsri._lazy import lazy_names

__all__ = ["EvaluationError", "History", "JournalError", "Optimizer"]

if TYPE_CHECKING:
    from botorch_qhsri._campaign.optimizer import Optimizer
    from botorch_qhsri._campaign.results import History
    from botorch_qhsri._errors import EvaluationError, JournalError
else:
    __getattr__, __dir__ = lazy_names(__name__, dict.fromkeys(__all__, ""))
