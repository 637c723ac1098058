"""Whole campaigns: ask and tell, the journal, and runs on an executor."""

from typing import TYPE_CHECKING

from botorch_qhsri._lazy import lazy_names

__all__ = ["EvaluationError", "History", "JournalError", "Optimizer"]

if TYPE_CHECKING:
    from botorch_qhsri import EvaluationError, History, JournalError, Optimizer
else:
    __getattr__, __dir__ = lazy_names(__name__, dict.fromkeys(__all__, ""))
