"""Massively parallel Bayesian optimisation by portfolio allocation."""

from typing import TYPE_CHECKING

from botorch_qhsri._lazy import lazy_names

__version__ = "1.0.0"

__all__ = [
    "Campaign",
    "EvaluationError",
    "HSRISampling",
    "History",
    "JournalError",
    "Leaders",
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

if TYPE_CHECKING:
    from botorch_qhsri._campaign.leaders import Leaders
    from botorch_qhsri._campaign.optimizer import Optimizer
    from botorch_qhsri._campaign.results import History
    from botorch_qhsri._core.sharpe import hsri_weights
    from botorch_qhsri._errors import (
        EvaluationError,
        JournalError,
        NoResultError,
        OutcomeWarning,
        QHSRIWarning,
        TooFewDesignsError,
    )
    from botorch_qhsri._models import LocalGP, ReplicatedGP, fit_gp
    from botorch_qhsri._options import QHSRIOptions
    from botorch_qhsri._qhsri.acquisition import qHypervolumeSharpeRatio
    from botorch_qhsri._qhsri.generators import (
        HSRISampling,
        build_portfolio,
        optimize_qhsri,
        optimize_qhsri_discrete,
    )
    from botorch_qhsri._qhsri.portfolio import Portfolio
    from botorch_qhsri._study.campaign import Campaign
else:  # each is imported on first use, so that `qhsri --help` and `qhsri tell` need no torch
    __getattr__, __dir__ = lazy_names(
        __name__,
        {
            "Campaign": "_study.campaign",
            "EvaluationError": "_errors",
            "HSRISampling": "_qhsri.generators",
            "History": "_campaign.results",
            "JournalError": "_errors",
            "Leaders": "_campaign.leaders",
            "LocalGP": "_models",
            "NoResultError": "_errors",
            "Optimizer": "_campaign.optimizer",
            "OutcomeWarning": "_errors",
            "Portfolio": "_qhsri.portfolio",
            "QHSRIOptions": "_options",
            "QHSRIWarning": "_errors",
            "ReplicatedGP": "_models",
            "TooFewDesignsError": "_errors",
            "build_portfolio": "_qhsri.generators",
            "fit_gp": "_models",
            "hsri_weights": "_core.sharpe",
            "optimize_qhsri": "_qhsri.generators",
            "optimize_qhsri_discrete": "_qhsri.generators",
            "qHypervolumeSharpeRatio": "_qhsri.acquisition",
        },
    )
