"""The variance of one run as a function of the design: a GP on its logarithm.

The evidence at a design is a sum of squares with its degrees of freedom, and has a gamma
likelihood. Unlike a regression on log sample variances, this needs no replicates, and estimates
the variance itself whatever the shape of the noise.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor, nn

from botorch_qhsri._models.blocks import fitting_blocks, shuffled
from botorch_qhsri._models.kernel import DoubleModule, Hyperparameters, inverse_root
from botorch_qhsri._models.likelihood import JITTER, Hyperprior, Likelihood, Observations

# The noise factor here is the dispersion: above 1 when the noise has heavy tails. Its prior is wide
# or designs that happened to escape a rare loss would pass for quiet ones, and outweigh the rest.
_PRIOR = Hyperprior(lengthscale=(0.4, 0.8), variance=(1.5, 1.2), noise_factor=(1.0, 1.0))
LEAST_NOISE = 1e-12  # of the outcomes' variance
_MIN_EVIDENCE = 1.0  # the log odds by which varying noise must beat constant noise
_MAX_DESIGNS, _KNOTS = 16_384, 128
_MAX_UNCERTAINTY, _MOST_DISPERSED = 2.0, 100.0
_EVEN_SHARES = (0.0, 1e-4, 1e-3, 0.01, 0.03, 0.1, 0.3, 0.6, 1.0)
_CHUNK = 4096


class ConstantNoise(nn.Module):
    """The same variance, `level`, everywhere."""

    def __init__(self, level: float) -> None:
        super().__init__()
        self.level = level

    def forward(self, U: Tensor) -> Tensor:
        """`N x d` points of the unit cube give `N` variances."""
        return U.new_full(U.shape[:-1], self.level)


class VaryingNoise(DoubleModule):
    """`level` times the exponential of a GP that is spanned by its values at some `knots`.

    A share `even` of `level` is the same everywhere. The GP would put rare losses where they
    happened to fall, and the designs that escaped them would outweigh all the others.
    """

    knots: Tensor
    whiten: Tensor
    weights: Tensor
    explained: Tensor
    even = 0.0

    def __init__(self, level: float, prior: Hyperparameters, knots: Tensor) -> None:
        """The process before any data."""
        super().__init__()
        self.level, self.prior = level, prior
        covariance = prior.covariance(knots, knots)
        covariance.diagonal().add_(1e-8 * prior.variance)
        self.register_buffer("knots", knots)
        self.register_buffer("whiten", inverse_root(covariance))
        self.register_buffer("weights", knots.new_zeros(len(knots)))
        self.register_buffer("explained", torch.zeros_like(covariance))

    def features(self, U: Tensor) -> Tensor:
        """Basis functions (`N x knots`) whose coefficients are standard normal a priori."""
        return self.prior.covariance(U, self.knots) @ self.whiten

    def condition(self, U: Tensor, ratio: Tensor, dof: Tensor, guess: Tensor) -> Tensor:
        """Take on a variational posterior, and return its mean at `U`, starting from `guess`."""
        prior, features = self.prior, self.features(U)
        unspanned = (prior.variance - features.square().sum(-1)).clamp_min(0)
        eye = torch.eye(len(self.knots), dtype=U.dtype, device=U.device)
        allowance = torch.zeros_like(guess)
        for _ in range(8):
            sites = _gaussian_sites(U, ratio * allowance.exp(), dof, guess)
            precision = (prior.noise_factor * sites.scaled + unspanned).reciprocal()
            weighted = features.T * precision
            factor = torch.linalg.cholesky(weighted @ features + eye)
            right = weighted @ (sites.y - prior.mean).unsqueeze(-1)
            self.weights = torch.cholesky_solve(right, factor).squeeze(-1)
            mode = prior.mean + features @ self.weights
            mode += unspanned * precision * (sites.y - mode)
            spread = torch.linalg.solve_triangular(factor, features.T, upper=False)
            allowance = _log_normal_allowance(spread.square().sum(0))
            change = mode - guess
            guess = guess + 0.8 * change
            if change.square().mean() < 0.03**2:
                break
        self.explained = eye - torch.cholesky_inverse(factor)
        # Each design's variance as the others predict it.
        variance, fitted = spread.square().sum(0), prior.mean + features @ self.weights
        free = (1 - precision * variance).clamp_min(1e-9)
        others = sites.y + (fitted - sites.y) / free
        others = (others + _log_normal_allowance(variance / free + unspanned)).clamp(-50, 50).exp()
        shares = U.new_tensor(_EVEN_SHARES)[:, None]
        mixed = shares + (1 - shares) * others
        self.even = _EVEN_SHARES[int(((mixed.log() + ratio / mixed) @ dof).argmin())]
        return mode

    def forward(self, U: Tensor) -> Tensor:
        """`N x d` points of the unit cube give `N` expected variances."""
        varying = torch.cat([self._log_expectation(u) for u in U.split(_CHUNK)]).exp()
        return self.level * (self.even + (1 - self.even) * varying)

    def _log_expectation(self, U: Tensor) -> Tensor:
        features = self.features(U)
        mean = self.prior.mean + features @ self.weights
        variance = self.prior.variance - ((features @ self.explained) * features).sum(-1)
        return mean + _log_normal_allowance(variance)


Noise = ConstantNoise | VaryingNoise


def fit_noise(
    U: Tensor,
    squares: Tensor,
    dof: Tensor,
    cat_dims: tuple[int, ...],
    seed: int,
    previous: Noise | None = None,
) -> Noise:
    """Learn the noise from sums of `squares` (`n`) with `dof` degrees of freedom at `U`.

    It is constant unless the data speak against that. `previous` is a fit to similar data.
    """
    level = max(float(squares.sum() / dof.sum()), LEAST_NOISE)
    informative = (dof > 1e-3).nonzero()[:, 0]
    if len(informative) < 2:
        return ConstantNoise(level)
    rows = informative[shuffled(len(informative), seed, U.device)[:_MAX_DESIGNS]]
    U, dof = U[rows], dof[rows]
    ratio = (squares[rows] / dof / level).clamp_min(1e-10)
    blocks = fitting_blocks(U, seed)

    def likelihood(guess: Tensor, prior: Hyperprior = _PRIOR) -> Likelihood:
        sites = _gaussian_sites(U, ratio, dof, guess).take(blocks)
        return Likelihood(sites, prior, cat_dims, JITTER[torch.float64])

    if isinstance(previous, VaryingNoise):
        prior, guess = previous.prior, (previous(U) / level).log()
    else:
        guess = torch.zeros_like(ratio)
        at_constant = likelihood(guess)
        prior, loss = at_constant.minimise([at_constant.at_centre("matern52")])
        if loss > _loss_of_constant(at_constant.data) - _MIN_EVIDENCE:
            return ConstantNoise(level)
        guess = VaryingNoise(level, prior, _knots(U, dof)).condition(U, ratio, dof, guess)
    # Pearson's dispersion sees a heavy tail, which the logarithms of the sites hide.
    dispersion = min(float((dof / 2 * (ratio / guess.exp() - 1).square()).mean()), _MOST_DISPERSED)
    held = replace(_PRIOR, noise_factor=(dispersion, 0.02)) if dispersion > 1 else _PRIOR
    prior, _ = likelihood(guess, held).minimise([replace(prior, mean=0.0)])
    noise = VaryingNoise(level, prior, _knots(U, dof))
    noise.condition(U, ratio, dof, guess)
    return noise


def _log_normal_allowance(variance: Tensor) -> Tensor:
    """log E[exp(g)] - E[g] for a normal g, levelling off where little is known.

    It makes a run count for less where its noise is uncertain.
    """
    return _MAX_UNCERTAINTY * torch.tanh(variance / _MAX_UNCERTAINTY) / 2


def _gaussian_sites(U: Tensor, ratio: Tensor, dof: Tensor, guess: Tensor) -> Observations:
    """Gaussian observations of the log variance that pull on `guess` as the gamma likelihood does.

    They share its peak, so one step covers any number of orders of magnitude.
    """
    observed = ratio.log()
    gap = observed - guess
    secant = torch.where(gap.abs() > 1e-8, gap / gap.expm1(), 1.0)
    return Observations(U, observed, torch.zeros_like(gap), 2 / dof * secant)


def _loss_of_constant(sites: Observations) -> float:
    """What `Likelihood` would reach on `sites` with no variation in the noise."""
    deviation = _PRIOR.noise_factor[1]
    log_factor = torch.linspace(-3, 6, 451, dtype=sites.y.dtype, device=sites.y.device)
    variance = sites.fixed + log_factor.exp()[:, None, None] * sites.scaled
    mean = (sites.y / variance).sum((1, 2)) / variance.reciprocal().sum((1, 2))
    loss = ((sites.y - mean[:, None, None]).square() / variance + variance.log()).sum((1, 2))
    return float((loss + (log_factor / deviation).square()).min()) / 2


def _knots(U: Tensor, dof: Tensor) -> Tensor:
    """All of the shuffled designs `U` if they are few, else the most replicated and some others."""
    rank = torch.arange(len(U), dtype=U.dtype, device=U.device)
    rank[dof.argsort(descending=True, stable=True)[: _KNOTS // 4]] = -math.inf
    return U[rank.argsort(stable=True)[:_KNOTS]]
