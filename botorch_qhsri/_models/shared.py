"""A GP of many outputs, whose cost hardly grows with their number.

The outputs' principal components share one kernel, and so one eigendecomposition. In its basis
each component has a variance and a nugget of its own at no further cost.
"""

import math
from collections.abc import Collection

import torch
from torch import Tensor

from botorch_qhsri._core.kernels import DECAY_SCALE, correlation, correlation_and_decay
from botorch_qhsri._core.random import make_generator, normal
from botorch_qhsri._core.sums import sum_by
from botorch_qhsri._models.data import group_rows
from botorch_qhsri._models.kernel import scale_ordered
from botorch_qhsri._models.shared_fit import LEAST_NUGGET, SharedLikelihood

MOST_DESIGNS = 640  # in the factor
MOST_COMPONENTS = 64  # what the outputs vary by beyond these counts as noise
_FIT_DESIGNS, _FIT_COMPONENTS = 200, 8  # that set the kernel
_NUGGETS = 46  # tried for each component, three to a decade


class SharedGP:
    """Outputs `Z` (`N x m`) of runs at `X` (`N x d`), most faithful where their `loss` is low.

    A simulator far from the data often behaves quite otherwise. So a design's nugget grows with
    its loss beyond that of the leading designs, by a power that is fitted with the kernel.

    Args:
        loss: `N` values of at least 0.
        slack: a design whose loss is within this of the best is among the leading ones.

    Attributes:
        X, runs, loss: the `n` designs in the factor, by rising loss.
        basis: `r x m` orthonormal rows. The methods predict the outputs' coordinates in it.
        rest: `m`, the outputs' mean outside that basis.
        noise, rest_noise: a leading run's variance in each coordinate (`r`), and in all the rest.
        is_leading: `n` flags.
    """

    def __init__(
        self,
        X: Tensor,
        Z: Tensor,
        loss: Tensor,
        bounds: Tensor,
        noisy: bool,
        kernel: str = "auto",
        cat_dims: Collection[int] = (),
        slack: float = 0.0,
    ) -> None:
        self._lower, width = bounds[0].double(), (bounds[1] - bounds[0]).double()
        self._width = width.masked_fill(width == 0, 1)
        rows, group = self._choose_designs(X.double(), loss.double())
        self._U, Z, runs = self._unit(self.X), Z[rows].double(), self.runs
        means = sum_by(group, Z, len(runs)) / runs[:, None]
        remoteness = _remoteness(self.loss, noisy, slack)
        self.is_leading = remoteness <= 1

        weights = runs / (self.loss / self.loss.median().clamp_min(1e-300)).clamp_min(1)
        centre = weights @ means / weights.sum()
        self.basis = _principal_axes((means - centre) * weights.sqrt()[:, None])
        self._centre = self.basis @ centre
        self.rest = centre - self._centre @ self.basis
        self.values = means @ self.basis.T
        centred = self.values - self._centre

        few = spread_over(len(runs), _FIT_DESIGNS, X.device)
        self.kernel = SharedLikelihood(
            self._U[few],
            centred[few, :_FIT_COMPONENTS],
            runs[few],
            remoteness[few].log(),
            tuple(cat_dims),
        ).maximise(kernel)
        trust = remoteness.pow(-self.kernel.power).clamp_min(1e-100)
        scores = Z @ self.basis.T
        repeats = trust[group] @ (scores - self.values[group]).square()
        self._factorise(centred, trust, repeats)
        outside = (Z - torch.addmm(self.rest, scores, self.basis)).square().sum(-1)
        self.rest_noise = outside[self.is_leading[group]].mean()
        self._scores, self._group = scores, group

    def moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Mean and variance (each `k x r`) without noise, at `X` (`k x d`)."""
        K = correlation(self.kernel.name, self.kernel.argument(self._unit(X), self._U))
        left = 1 - (K @ self._vectors).square() @ self._inverse
        return self._centre + K @ self._alpha, self.variance * left.clamp_min(LEAST_NUGGET / 10)

    def jacobian(self, X: Tensor) -> Tensor:
        """Of the mean (`k x d x r`). It is 0 in a categorical column."""
        kernel, U = self.kernel, self._unit(X)
        decay = correlation_and_decay(kernel.name, kernel.argument(U, self._U))[1]
        steps = scale_ordered(self._U - U[:, None], kernel.lengthscale.square(), kernel.cat_dims)
        slopes = (steps * decay[..., None]).mT @ self._alpha
        return slopes * (DECAY_SCALE[kernel.name] / self._width[:, None])

    def correlation(self, A: Tensor, B: Tensor) -> Tensor:
        """Of the first component's errors (`a x b`), which stands for that of all."""
        kernel, A, B = self.kernel, self._unit(A), self._unit(B)
        root = self._vectors * self._inverse[:, 0].sqrt()
        P, Q = (correlation(kernel.name, kernel.argument(U, self._U)) @ root for U in (A, B))
        p, q = ((1 - V.square().sum(-1)).clamp_min(0).add(LEAST_NUGGET).sqrt() for V in (P, Q))
        covariance = correlation(kernel.name, kernel.argument(A, B)) - P @ Q.T
        return (covariance / p[:, None] / q).clamp(-1, 1)

    def nearest(self, X: Tensor) -> Tensor:
        """For each row of `X` (`k x d`), the position of the design nearest in lengthscales."""
        return self.kernel.argument(self._unit(X), self._U).abs().argmin(-1)

    def left_out(self) -> Tensor:
        """The mean (`n x r`) at each of its designs, given only the others."""
        return self.values - self._alpha / (self._vectors.square() @ self._inverse)

    def leading_errors(self) -> Tensor:
        """By how much (`k x r`) the runs of the leading designs differ from `left_out`."""
        return (self._scores - self.left_out()[self._group])[self.is_leading[self._group]]

    def outputs(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """`moments` of the outputs themselves (each `k x m`)."""
        mean, variance = self.moments(X)
        return self.rest + mean @ self.basis, variance @ self.basis.square()

    def _unit(self, X: Tensor) -> Tensor:
        return (X.double() - self._lower) / self._width

    def _choose_designs(self, X: Tensor, loss: Tensor) -> tuple[Tensor, Tensor]:
        """Keep the designs nearest the best, and a sample of the others.

        Returns the rows of their runs, and each one's design.
        """
        designs, group = group_rows(X)
        runs = group.bincount().double()
        loss = sum_by(group, loss, len(runs)) / runs
        U = self._unit(designs)
        near = (U - U[loss.argmin()]).norm(dim=-1).argsort(stable=True)
        kept = near[spread_over(len(near), MOST_DESIGNS, X.device)]
        kept = kept[loss[kept].argsort(stable=True)]
        self.X, self.runs, self.loss = designs[kept], runs[kept], loss[kept]
        place = torch.full_like(near, -1)
        place[kept] = torch.arange(len(kept), device=X.device)
        rows = (place[group] >= 0).nonzero()[:, 0]
        return rows, place[group[rows]]

    def _factorise(self, centred: Tensor, trust: Tensor, repeats: Tensor) -> None:
        """Give each component its likeliest nugget. `repeats` (`r`) are squares within designs."""
        root, count = (self.runs * trust).sqrt(), self.runs.sum()
        K = correlation(self.kernel.name, self.kernel.argument(self._U, self._U))
        values, vectors = torch.linalg.eigh(root[:, None] * K * root)
        self._vectors, values = root[:, None] * vectors, values.clamp_min(0)
        rotated = self._vectors.T @ centred
        nuggets = torch.logspace(
            math.log10(LEAST_NUGGET), 3, _NUGGETS, dtype=K.dtype, device=K.device
        )
        nuggets = nuggets * self.runs.max()
        spectra = values + nuggets[:, None]
        squares = spectra.reciprocal() @ rotated.square() + repeats / nuggets[:, None]
        log_determinant = spectra.log().sum(-1) + (count - len(K)) * nuggets.log()
        best = (count * squares.clamp_min(1e-300).log() + log_determinant[:, None]).argmin(0)
        self.variance = (squares.gather(0, best[None])[0] / count).clamp_min(1e-200)
        self.noise, self._inverse = self.variance * nuggets[best], spectra[best].T.reciprocal()
        self._alpha = self._vectors @ (rotated * self._inverse)


def spread_over(n: int, most: int, device: torch.device) -> Tensor:
    """Up to `most` of `n` positions: all of the first, and then ever fewer."""
    steps = torch.arange(min(n, most), device=device)
    return steps + (max(n - most, 0) * (steps.double() / (most - 1)) ** 4).long()


def _remoteness(loss: Tensor, noisy: bool, slack: float) -> Tensor:
    """How many times further (`n`, at least 1) than the leading designs each sorted `loss` is.

    Under noise, those reach far enough that an unlucky run is not taken for a remote design.
    """
    excess = loss if noisy else loss - loss[0]
    reach = excess[len(loss) // 4] * (10 if noisy else 1)
    return (excess / reach.clamp_min(max(slack, 1e-300)).maximum(1e-12 * loss[0])).clamp(1, 1e100)


def _principal_axes(A: Tensor) -> Tensor:
    """The leading right singular vectors (`r x m`) of `A` (`n x m`), at a cost linear in `m`."""
    if min(A.shape) > 2 * MOST_COMPONENTS:  # a randomised range finder (Halko et al., 2011)
        Q = normal(make_generator(0, A.device), len(A), 3 * MOST_COMPONENTS // 2)
        for _ in range(2):
            Q = torch.linalg.qr(A @ torch.linalg.qr(A.T @ Q).Q).Q
        A = Q.T @ A
    _, values, axes = torch.linalg.svd(A, full_matrices=False)
    return axes[: int((values > 1e-10 * values[0]).sum().clamp(1, MOST_COMPONENTS))]
