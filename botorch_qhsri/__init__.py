"""Massively parallel Bayesian optimisation by portfolio allocation."""

from botorch_qhsri._acquisition import qHypervolumeSharpeRatio
from botorch_qhsri._campaign import History, Optimizer
from botorch_qhsri._core.sharpe import hsri_weights
from botorch_qhsri._errors import (
    EvaluationError,
    JournalError,
    NoResultError,
    OutcomeWarning,
    QHSRIWarning,
    TooFewDesignsError,
)
from botorch_qhsri._generators import (
    HSRISampling,
    build_portfolio,
    optimize_qhsri,
    optimize_qhsri_discrete,
)
from botorch_qhsri._models import LocalGP, ReplicatedGP, fit_gp
from botorch_qhsri._options import QHSRIOptions
from botorch_qhsri._portfolio import Portfolio

__all__ = [
    "EvaluationError",
    "HSRISampling",
    "History",
    "JournalError",
    "LocalGP",
    "NoResultError",
    "Optimizer",
    "OutcomeWarning",
    "Portfolio",
    "QHSRIOptions",
    "QHSRIWarning",
    "ReplicatedGP",
    "TooFewDesignsError",
    "build_portfolio",
    "fit_gp",
    "hsri_weights",
    "optimize_qhsri",
    "optimize_qhsri_discrete",
    "qHypervolumeSharpeRatio",
]
