"""Designs together with their posterior moments."""

from dataclasses import dataclass

import torch
from torch import Tensor

from botorch_qhsri._models.posterior import MarginalPosterior


@dataclass(frozen=True)
class Candidates:
    """`X` (`n x d`), and the `mean` and `variance` (`n x k`) of the posterior's outcomes there."""

    X: Tensor
    mean: Tensor
    variance: Tensor

    @classmethod
    def at(cls, X: Tensor, posterior: MarginalPosterior) -> "Candidates":
        candidates = cls(X, *posterior.moments(X))
        # Analytic kernels of finite designs are finite, as their factorisation has shown.
        return candidates.checked() if posterior.needs_autograd else candidates

    def checked(self) -> "Candidates":
        finite = (self.mean + self.variance).isfinite().all(-1)
        if not finite.all():
            row = int((~finite).nonzero()[0])
            raise ValueError(
                f"model predicts NaN or infinity: mean {self.mean[row].tolist()} and variance "
                f"{self.variance[row].tolist()} at the design {self.X[row].tolist()}."
            )
        return self

    def after(self, posterior: MarginalPosterior) -> "Candidates":
        """The same designs once `posterior` has been conditioned one more time."""
        if len(self) == 0:
            return self
        variance = self.variance - posterior.variance_drop(self.X)
        return Candidates(self.X, self.mean, variance.maximum(1e-9 * self.variance))

    def __len__(self) -> int:
        return self.X.shape[0]

    def __getitem__(self, rows: Tensor | slice) -> "Candidates":
        parts = self.X, self.mean, self.variance
        if isinstance(rows, slice):
            return Candidates(*(part[rows] for part in parts))
        if rows.dtype == torch.bool:
            rows = rows.nonzero()[:, 0]  # one host sync in place of three
        return Candidates(*(part.index_select(0, rows) for part in parts))

    def __add__(self, other: "Candidates") -> "Candidates":
        return Candidates(
            torch.cat([self.X, other.X]),
            torch.cat([self.mean, other.mean]),
            torch.cat([self.variance, other.variance]),
        )
