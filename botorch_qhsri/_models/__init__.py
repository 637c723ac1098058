"""Gaussian processes for many runs: replicate-aware, heteroskedastic and local.

    raw rows -> one summary per design -> hyperparameters and noise -> an exact or a local model

These models know nothing of qHSRI.
"""

from botorch_qhsri._models._fit import fit_gp
from botorch_qhsri._models._local import LocalGP
from botorch_qhsri._models._replicated import ReplicatedGP

__all__ = ["LocalGP", "ReplicatedGP", "fit_gp"]
