"""Our errors and warnings. Each also derives from BoTorch's class for its kind."""

from botorch.exceptions import BotorchError, BotorchWarning, InputDataWarning
from botorch.exceptions.errors import CandidateGenerationError


class TooFewDesignsError(ValueError, CandidateGenerationError):
    """The search space cannot supply as many evaluations as were asked for."""


class NoResultError(ValueError, BotorchError):
    """No evaluation so far can be named the best."""


class JournalError(ValueError, BotorchError):
    """A journal is damaged, in use, too new, or belongs to another problem."""


class EvaluationError(RuntimeError, BotorchError):
    """A run stopped because its evaluations keep failing, or its executor broke."""


class QHSRIWarning(BotorchWarning, UserWarning):
    """The base of this package's warnings."""


class OutcomeWarning(QHSRIWarning, InputDataWarning):
    """A model's outcomes are dominated by a few extreme values."""
