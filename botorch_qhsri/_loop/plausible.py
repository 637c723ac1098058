"""Draws from the posterior of a calibration's parameters, and reasons to doubt them."""

import math
from collections.abc import Sequence

import torch
from scipy import stats
from torch import Generator, Tensor

from botorch_qhsri._core.random import make_generator, normal, uniform
from botorch_qhsri._loop.likelihood import Likelihood
from botorch_qhsri._loop.planner import Planner
from botorch_qhsri._loop.state import Snapshot
from botorch_qhsri._loop.tempering import temper
from botorch_qhsri._models.gauss_newton import least_squares
from botorch_qhsri._models.shared import spread_over
from botorch_qhsri._problem.space import Space

MAX_DRAWS = 1_000_000
_PARTICLES = 1024
_FITS, _STEPS = 64, 20  # of least squares, round whose ends the particles start
_WIDER = 1.3  # than the normal approximation there, so that they reach its tails
_PRIOR = 12.0  # the precision of a uniform variable on [0, 1]
_PROBES = 128  # draws at which the reasons for doubt are looked for
_UNLIKELY = 1e-4  # the chance of so large a misfit, below which no design explains the data


def draw_plausible(
    planner: Planner, state: Snapshot, n: int, names: Sequence[str]
) -> tuple[Tensor, list[str]]:
    """`n x d` draws, and a sentence for each reason to doubt them, with the variables' `names`."""
    if n > MAX_DRAWS:
        raise ValueError(f"n={n:,} is above the limit of {MAX_DRAWS:,} draws.")
    observations, domain = planner.objectives.observations, planner.domain
    assert observations is not None
    space, generator = domain.space, make_generator(planner.seed, domain.bounds.device)
    likelihood = Likelihood(observations, state, domain, planner.settings)
    count = max(n, _PARTICLES)
    if (pool := space.enumerate() if domain.pool is None else domain.pool) is None:
        X = _draw_in_box(likelihood, space, count, generator)
    else:
        shares = likelihood(pool).softmax(0).cumsum(0)
        X = pool[torch.searchsorted(shares, uniform(generator, count)).clamp_max(len(pool) - 1)]
    return X[:n].to(domain.bounds.dtype), _doubts(likelihood, space, X[:_PARTICLES], names)


def _draw_in_box(likelihood: Likelihood, space: Space, n: int, generator: Generator) -> Tensor:
    """The particles live in the unit cube, in which each level has an interval of its own."""

    def log_target(U: Tensor) -> Tensor:
        X = space.from_unit(U.clamp(0, 1))
        rows = (((U >= 0) & (U <= 1)).all(-1) & space.contains(X)).nonzero()[:, 0]
        return torch.full_like(U[:, 0], -math.inf).index_copy(0, rows, likelihood(X[rows]))

    start = _Start(likelihood, space, generator)
    U = start.draw(_PARTICLES)
    if (space.linear and space.linear.is_equality.any()) or log_target(U).isfinite().sum() < 100:
        # Only the space can find such designs. Their differences keep to its equalities.
        X = space.sample(_PARTICLES, generator, likelihood.gp.X)
        U = _to_unit(X[torch.arange(_PARTICLES, device=X.device) % len(X)], space, generator)
        U = temper(U, lambda U: torch.stack([0 * U[:, 0], log_target(U)], -1), n, generator)
    else:
        U = temper(U, lambda U: torch.stack([start(U), log_target(U)], -1), n, generator)
    return space.post_process(space.from_unit(U))


class _Start:
    """Half uniform, and half normal round many fits, so that no narrow mode is missed."""

    def __init__(self, likelihood: Likelihood, space: Space, generator: Generator) -> None:
        gp, self._generator = likelihood.gp, generator
        X = space.project(gp.X[spread_over(len(gp.X), _FITS // 2, gp.X.device)])
        X = torch.cat([X, space.project(space.from_unit(uniform(generator, _FITS // 2, space.d)))])
        X = least_squares(gp, X, X.new_zeros(len(X), len(gp.basis)), space, _STEPS)
        self._means = _to_unit(space.levels.snap(X) if space.levels else X, space, generator)
        precision = _precisions(likelihood, space, X)[0]
        if space.levels:  # a normal must cover its level's interval
            widths = torch.zeros_like(space.width)
            for column, levels in space.levels.by_column.items():
                widths[column] = 1 / len(levels)
            precision = torch.linalg.inv(torch.linalg.inv(precision) + widths.square().diag() / 4)
        values, self._axes = torch.linalg.eigh(precision)
        self._sizes = _WIDER * values.clamp_min(1).rsqrt()
        # Tempered, since the approximation may be poor at a fit that matters.
        self._shares = ((likelihood(X) + self._sizes.log().sum(-1)) / 4).softmax(0)

    def draw(self, n: int) -> Tensor:
        generator, d = self._generator, self._means.shape[1]
        rows = torch.searchsorted(self._shares.cumsum(0), uniform(generator, n // 2))
        rows = rows.clamp_max(len(self._shares) - 1)
        steps = self._axes[rows] @ (self._sizes[rows] * normal(generator, n // 2, d))[..., None]
        return torch.cat([self._means[rows] + steps[..., 0], uniform(generator, n // 2, d)])

    def __call__(self, U: Tensor) -> Tensor:
        """The logarithm (`n`) of its density within the cube, up to a constant."""
        z = (U - self._means[:, None]) @ self._axes / self._sizes[:, None]
        heights = self._shares.log() - (self._sizes * math.sqrt(2 * math.pi)).log().sum(-1)
        normals = (heights[:, None] - z.square().sum(-1) / 2).logsumexp(0)
        return normals.logaddexp(torch.zeros_like(normals))


def _to_unit(X: Tensor, space: Space, generator: Generator) -> Tensor:
    """A random point of those that `Space.from_unit` takes to each design."""
    U = torch.where(space.width > 0, space.to_unit(X), uniform(generator, *X.shape))
    for column, levels in (space.levels.by_column if space.levels else {}).items():
        index = (X[:, column, None] - levels).abs().argmin(-1)
        U[:, column] = (index + uniform(generator, len(X))) / len(levels)
    return U


def _precisions(likelihood: Likelihood, space: Space, X: Tensor) -> tuple[Tensor, Tensor]:
    """The posterior's (`n x d x d`) in the unit cube, with the model's doubt and without it."""
    J = likelihood.gp.jacobian(X) * space.width[:, None]
    with_doubt = (J / (1 + likelihood.moments(X)[1][:, None])) @ J.mT, J @ J.mT
    eye = torch.eye(space.d, dtype=X.dtype, device=X.device)
    first, second = (H + eye * (_PRIOR + 1e-14 * H.amax((1, 2), keepdim=True)) for H in with_doubt)
    return first, second


def _doubts(likelihood: Likelihood, space: Space, X: Tensor, names: Sequence[str]) -> list[str]:
    doubts, gp, least = [], likelihood.gp, float(likelihood.chi_squared(X).min())
    if likelihood.is_testable and stats.chi2.sf(least, likelihood.count) < _UNLIKELY:
        doubts.append(
            f"No design explains the data: the best misses them by "
            f"{math.sqrt(least / likelihood.count):.2g} times their errors. The draws are then too "
            "narrow. Check the simulator, the ranges and the stated errors, or make more runs."
        )
    precisions = torch.stack(_precisions(likelihood, space, X[:_PROBES]))
    if space.linear:
        A = space.linear.A[space.linear.is_equality] * space.width
        A = torch.nn.functional.normalize(A, dim=-1)
        precisions += 1e8 * A.T @ A
    covariance = torch.linalg.inv(precisions)
    variance, ideal = covariance.diagonal(dim1=-2, dim2=-1)
    is_widened = (variance > 4 * ideal).any(-1).double().mean() > 0.25
    is_blind = likelihood.is_blind(likelihood.moments(X)[1]).double().mean() > 0.1
    if is_blind or is_widened or len(gp.X) < 5 * int((space.width > 0).sum()):
        doubts.append(
            "The runs are too few to trust the draws: their spread owes more to the model's doubt "
            "about the simulator than to the data's errors. Make more runs."
        )
    # The share of a variance that would go if the prior's precision rose in proportion.
    from_prior = _PRIOR * covariance[0].square().sum(-1) / variance
    free = (space.width > 0) & space.ordered & ~is_blind
    if unknown := ((from_prior.median(0).values > 0.5) & free).nonzero()[:, 0].tolist():
        doubts.append(
            f"The data do not identify {', '.join(names[column] for column in unknown)}: the "
            "ranges limit the draws more than the observations do, or only a combination matters."
        )
    return doubts
