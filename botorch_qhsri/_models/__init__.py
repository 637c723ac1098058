"""Gaussian processes for many runs: replicate-aware, heteroskedastic and local.

    raw rows -> one summary per design -> hyperparameters and noise -> an exact or a local model

These models know nothing of qHSRI.
"""

from botorch_qhsri._models.fit import fit_gp
from botorch_qhsri._models.local import LocalGP
from botorch_qhsri._models.replicated import ReplicatedGP

__all__ = ["LocalGP", "ReplicatedGP", "fit_gp"]
