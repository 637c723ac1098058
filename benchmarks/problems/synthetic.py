"""The paper's analytic problems as BoTorch test problems: on the unit cube, and minimised."""

import math
from functools import cached_property

import torch
from botorch.test_functions import Branin, Hartmann
from botorch.test_functions.base import BaseTestProblem, MultiObjectiveTestProblem
from botorch.test_functions.multi_objective import GMM
from botorch.test_functions.synthetic import SyntheticTestFunction
from botorch.utils.transforms import unnormalize
from torch import Tensor

from botorch_qhsri._study.compare.metrics import hypervolume, pareto_mask

_GRID = 1500  # points per side of the grid that gives a two-variable problem's reference front
_SUMMANDS = 1500  # front points kept per block when the fronts of blocks are added up


def block_mean(base: BaseTestProblem, X: Tensor) -> Tensor:
    """Mean of `base` over consecutive blocks of the unit-cube variables `X` (`... x d`)."""
    blocks = unnormalize(X.unflatten(-1, (-1, base.dim)), base.bounds)
    return base.evaluate_true(blocks).mean(X.ndim - 1)


def grid_front(problem: BaseTestProblem) -> Tensor:
    """The non-dominated values (`k x m`, minimised) of a two-variable problem on a fine grid."""
    side = torch.linspace(0, 1, _GRID).to(problem.bounds)
    Y = problem.evaluate_true(unnormalize(torch.cartesian_prod(side, side), problem.bounds))
    return Y[pareto_mask(-Y)]


def _blocks(base: BaseTestProblem, dim: int) -> int:
    if dim < base.dim or dim % base.dim:
        raise ValueError(f"dim must be a positive multiple of {base.dim}, got {dim}.")
    return dim // base.dim


class Repeated(SyntheticTestFunction):
    """The mean of a one-objective problem over consecutive blocks of `dim` variables."""

    def __init__(self, base: SyntheticTestFunction, dim: int, negate: bool = False) -> None:
        _blocks(base, dim)
        self.dim, self.continuous_inds = dim, list(range(dim))
        self._optimal_value = base._optimal_value
        super().__init__(negate=negate, bounds=[(0.0, 1.0)] * dim)
        self.base = base

    def _evaluate_true(self, X: Tensor) -> Tensor:
        return block_mean(self.base, X)


class _TwoObjectives(MultiObjectiveTestProblem):
    dim = 2
    num_objectives = 2
    continuous_inds = [0, 1]  # noqa: RUF012
    _bounds = [(0.0, 1.0)] * 2

    def front(self) -> Tensor:
        """The reference front (`k x 2`, minimised)."""
        return grid_front(self)

    @cached_property
    def _max_hv(self) -> float:
        front = self.front()
        return hypervolume(-front, -front.new_tensor(self._ref_point))


class P1(_TwoObjectives):
    """Parr's problem (2012). The reference point is the nadir plus a fifth of the front's range."""

    _ref_point = [159.0, -18.5]  # noqa: RUF012

    def _evaluate_true(self, X: Tensor) -> Tensor:
        a, b = 15 * X[..., 0] - 5, 15 * X[..., 1]
        g = b - 5.1 * (a / (2 * math.pi)) ** 2
        c = (1 - 1 / (8 * math.pi)) * a.cos() + 1
        first = (g + 5 * a / math.pi - 6) ** 2 + 10 * c
        second = -((10.5 - a) * (a + 5.5) * (b + 0.5)).sqrt() - (g - 6) ** 2 / 30 - c / 3
        return torch.stack([first, second], -1)


class P2(_TwoObjectives):
    """Poloni's problem (2000), both objectives negated as in the paper. Reference point as P1's."""

    _ref_point = [1.0, 4.4]  # noqa: RUF012

    def _evaluate_true(self, X: Tensor) -> Tensor:
        Z = 2 * math.pi * X - math.pi
        first = 1 + (_poloni(Z) - _poloni(Z.new_tensor([1.0, 2.0]))).square().sum(-1)
        second = (Z[..., 0] + 3) ** 2 + (Z[..., 1] + 1) ** 2
        return -torch.stack([first, second], -1)


def _poloni(Z: Tensor) -> Tensor:
    sines = Z.new_tensor([[0.5, 1.5], [1.0, 2.0]])
    cosines = Z.new_tensor([[2.0, 1.0], [1.5, 0.5]])
    return Z.sin() @ sines - Z.cos() @ cosines


class RepeatedPair(_TwoObjectives):
    """The mean of P1 or P2 over consecutive pairs of `dim` variables."""

    def __init__(self, base: P1 | P2, dim: int, negate: bool = False) -> None:
        self.blocks = _blocks(base, dim)
        self.dim, self.continuous_inds = dim, list(range(dim))
        self._bounds, self._ref_point = [(0.0, 1.0)] * dim, base._ref_point
        super().__init__(negate=negate)
        self.base = base

    def _evaluate_true(self, X: Tensor) -> Tensor:
        return block_mean(self.base, X)

    def front(self) -> Tensor:
        """Blocks are independent, so the front lies among the means of points of their fronts."""
        total = one = _thinned(self.base.front())
        for _ in range(self.blocks - 1):
            sums = (_thinned(total)[:, None] + one).flatten(0, 1)
            total = sums[pareto_mask(-sums)]
        return total / self.blocks


def _thinned(front: Tensor) -> Tensor:
    keep = torch.linspace(0, len(front) - 1, min(len(front), _SUMMANDS)).round().long()
    return front[front[:, 0].argsort()][keep]


class GaussianMixture(GMM):
    """BoTorch's two-objective GMM, with the largest hypervolume that it does not state."""

    @cached_property
    def _max_hv(self) -> float:
        return hypervolume(-grid_front(self), -self.bounds.new_tensor(self._ref_point))


class _Heteroskedastic(BaseTestProblem):
    """Adds Gaussian noise whose standard deviation is `deviation(X)`."""

    def deviation(self, X: Tensor) -> Tensor:
        raise NotImplementedError

    def forward(self, X: Tensor, noise: bool = True) -> Tensor:
        Y = super().forward(X)
        return Y + self.deviation(X) * torch.randn_like(Y) if noise else Y


class NoisyBranin(_Heteroskedastic, Repeated):
    """Branin, with its own value as the noise's standard deviation."""

    def __init__(self, negate: bool = False) -> None:
        super().__init__(Branin(), 2, negate)

    def deviation(self, X: Tensor) -> Tensor:
        return self.evaluate_true(X)


class NoisyHartmann6(_Heteroskedastic, Repeated):
    """Hartmann6, with |repeated Hartmann3| as the noise's standard deviation."""

    def __init__(self, negate: bool = False) -> None:
        super().__init__(Hartmann(6), 6, negate)
        self.other = Hartmann(3)

    def deviation(self, X: Tensor) -> Tensor:
        return block_mean(self.other, X).abs()


class NoisyP1(_Heteroskedastic, P1):
    """P1, with |P2| as the noise's standard deviations."""

    def deviation(self, X: Tensor) -> Tensor:
        return P2().to(X).evaluate_true(X).abs()


class NoisyP2(_Heteroskedastic, P2):
    """P2, with |P1| as the noise's standard deviations."""

    def deviation(self, X: Tensor) -> Tensor:
        return P1().to(X).evaluate_true(X).abs()
