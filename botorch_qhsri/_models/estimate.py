"""Estimate each output's GP prior and noise from its summaries."""

import copy
from dataclasses import dataclass, replace
from typing import Any

import torch
from botorch.models.model import Model
from torch import Tensor

from botorch_qhsri._checks import as_count, show
from botorch_qhsri._core.kernels import KERNELS
from botorch_qhsri._models.blocks import fitting_blocks, partition
from botorch_qhsri._models.data import Runs, Summary, pool, summarise, to_unit_cube
from botorch_qhsri._models.kernel import Hyperparameters
from botorch_qhsri._models.likelihood import Hyperprior, Likelihood, Observations, residuals
from botorch_qhsri._models.noise import LEAST_NOISE, ConstantNoise, Noise, fit_noise

# Long lengthscales explain few or noisy results about as well as any, by a function that is flat or
# linear. A search then goes to the corners, finds them flat too, and never returns. So lengthscales
# yield only to clear evidence, and all of them grow only along with the function's range.
# A tiny variance explains very noisy results as well as any too, and would end the exploration.
_NOISY_PRIOR = Hyperprior(
    (0.25, 0.65), variance=(1.0, 1.0), noise_factor=(1.0, 2.0), shared=0.8, below=0.5
)
# Without noise the factor is a nugget, which takes up what the kernel cannot follow.
EXACT_PRIOR = Hyperprior((0.3, 0.7), variance=(1.0, 1.5), noise_factor=(1e-6, 4.0), shared=0.8)
_PILOT = 128  # designs on which fresh starts compete; on more, the fits were no better
_MOST_FOR_ONE_PILOT = 2400  # designs: with more, the kernels compete on two whole blocks
_FIRST_NOISE = 0.2  # of the outcomes' variance, is where the fit of single runs starts
AGREEING_RUNS = 8  # an output is exact if it has this many repeats, and none has differed
_ROUNDING = 1e-24  # a sum of standardised squares that is no noise
_KNOWN_DOF = 50.0  # a known variance weighs in the noise model as this many replicates do


@dataclass(frozen=True)
class Estimate:
    """One fitted output. Outcomes are `offset + scale * y`; the rest is in the units of `y`."""

    design: Tensor  # indices into `Runs.designs`
    y: Tensor  # the mean of each design's runs
    y_variance: Tensor  # the variance of that mean
    offset: float
    scale: float
    prior: Hyperparameters
    noise: Noise


@dataclass(frozen=True)
class Kept:
    """A `warm_start` whose lengthscales and noise stay as they are: `model` saw nearly all runs."""

    model: Any


def estimate_outputs(
    runs: Runs, noisy: bool, kernel: str, warm_start: Any, seed: int | None, jitter: float
) -> list[Estimate]:
    """Check the options that all models share, and fit every output."""
    if not isinstance(kernel, str) or kernel not in ("auto", *KERNELS):
        raise ValueError(f"kernel must be 'auto', 'matern52' or 'rbf', got kernel={show(kernel)}.")
    seed = 0 if seed is None else as_count("seed", seed, minimum=0)
    U = to_unit_cube(runs.designs, runs.bounds)
    kept = warm_start.model if isinstance(warm_start, Kept) else None
    estimates = []
    for j, earlier in enumerate(_earlier_priors(kept or warm_start, runs)):
        fit = _OutputFit(summarise(runs, j), U, runs.cat_dims, seed, jitter)
        if not noisy and runs.Yvar is None:
            estimates.append(fit.without_noise(kernel, earlier, keep=kept is not None))
        elif fit.runs_agree():  # only a nugget can then take up a jump, but it is no run's noise
            exact = fit.without_noise(kernel, earlier, keep=False)
            estimates.append(replace(exact, noise=ConstantNoise(LEAST_NOISE)))
        elif kept and earlier:
            estimates.append(fit.with_kept_noise(earlier, kept._noise[j], kept._scales[j]))
        else:
            estimates.append(fit.with_noise(kernel, earlier))
    return estimates


def _earlier_priors(warm_start: Model | None, runs: Runs) -> list[Hyperparameters | None]:
    d, m = runs.designs.shape[1], runs.Y.shape[1]
    if warm_start is None:
        return [None] * m
    priors = getattr(warm_start, "_fitted_priors", None)
    if priors is None:
        raise TypeError(
            f"warm_start must be a model made by fit_gp, got a {type(warm_start).__name__}."
        )
    if (len(priors[0].lengthscale), len(priors)) != (d, m):
        raise ValueError(
            f"warm_start has {len(priors[0].lengthscale)} variables and {len(priors)} outputs, "
            f"but the data have {d} and {m}."
        )
    return list(priors)


class _OutputFit:
    """The standardised summaries of one output, and the two ways of fitting them."""

    def __init__(
        self, summary: Summary, U: Tensor, cat_dims: tuple[int, ...], seed: int, jitter: float
    ) -> None:
        self.cat_dims, self.seed, self.jitter = cat_dims, seed, jitter
        self.design, self.count, self.U = summary.design, summary.count, U[summary.design]
        self.learnt = summary.known.isnan()
        self.offset = float(summary.mean.mean())
        spread = float(summary.mean.std()) if len(summary.mean) > 1 else 0.0
        self.flat = spread <= 1e-15 * abs(self.offset)
        error = torch.where(self.learnt, summary.squares / summary.count**2, summary.known)
        self.scale = max(0.0 if self.flat else spread, float(error.median().sqrt()))
        if self.scale <= 1e-70:
            self.scale = abs(self.offset) or 1.0
        self.y = (summary.mean - self.offset) / self.scale
        self.known = summary.known.nan_to_num(0.0) / self.scale**2
        self.dof = (summary.count - 1) * self.learnt
        self.squares = _untie(summary.squares / self.scale**2, self.dof)
        self.blocks = fitting_blocks(self.U, seed, thorough=True)

    def runs_agree(self) -> bool:
        enough = self.learnt.all() & (self.dof.sum() >= AGREEING_RUNS)
        return bool(enough & (self.squares.max() < _ROUNDING))

    def without_noise(self, kernel: str, earlier: Hyperparameters | None, keep: bool) -> Estimate:
        data = Observations(self.U, self.y, torch.zeros_like(self.y), torch.ones_like(self.y))
        likelihood = self._likelihood(data, EXACT_PRIOR)
        if keep and earlier and not self.flat:
            prior = likelihood.rescaled(earlier)
        else:
            prior = self._search(likelihood, kernel, earlier, False)
        nugget = prior.noise_factor + self.jitter * prior.variance
        return self._estimate(prior, ConstantNoise(nugget), torch.full_like(self.y, nugget))

    def with_noise(self, kernel: str, earlier: Hyperparameters | None) -> Estimate:
        """Alternate between the function, given the noise, and the noise, given the residuals."""
        given = _KNOWN_DOF * self.count * ~self.learnt
        squares, dof = self.squares + given * self.known * self.count, self.dof + given
        noise: Noise = ConstantNoise(_FIRST_NOISE)
        if dof.any():
            noise = fit_noise(self.U, squares, dof, self.cat_dims, self.seed)
        data, hyperprior = self._observations(noise), self._noisy_prior(noise)
        is_single = self.learnt & (self.count == 1)
        if self.dof.any() and is_single.any() and not self.flat:
            # Replicates may have escaped rare losses. Those of single runs then go to a further
            # variance, and from there to the residuals, in place of a tiny lengthscale.
            further = _FIRST_NOISE * is_single.to(self.y)
            data = Observations(self.U, self.y, data.fixed + data.scaled, further)
            hyperprior = _NOISY_PRIOR
        earlier = earlier and replace(earlier, noise_factor=1.0)
        prior = self._search(self._likelihood(data, hyperprior), kernel, earlier, True)

        # Residuals matter as far as designs lack replicates.
        rounds = 2 if (dof == 0).double().mean() > 0.5 else 1
        for _ in range(rounds if self.learnt.any() and not self.flat else 0):
            residual, freedom = residuals(data, partition(self.U), prior, self.jitter)
            noise = fit_noise(
                self.U,
                squares + self.learnt * self.count * residual.square(),
                dof + self.learnt * freedom,
                self.cat_dims,
                self.seed,
                noise,
            )
            data = self._observations(noise)
            likelihood = self._likelihood(data, self._noisy_prior(noise))
            prior, _ = likelihood.minimise([replace(prior, noise_factor=1.0)])
            if isinstance(noise, ConstantNoise):
                break
        noise.level *= prior.noise_factor
        return self._estimate(prior, noise, data.fixed + prior.noise_factor * data.scaled)

    def with_kept_noise(self, prior: Hyperparameters, noise: Noise, scale: float) -> Estimate:
        """From the `prior` and `noise` of an earlier fit, whose values were in units of `scale`."""
        noise, ratio = copy.copy(noise), scale / self.scale
        noise.level *= ratio**2
        data = self._observations(noise)
        prior = replace(prior, variance=prior.variance * ratio**2, mean=prior.mean * ratio)
        return self._estimate(prior, noise, data.fixed + data.scaled)

    def _search(
        self, likelihood: Likelihood, kernel: str, earlier: Hyperparameters | None, noisy: bool
    ) -> Hyperparameters:
        """The optimum from the better of an `earlier` fit and each kernel's fit to a sample."""
        first, size = "matern52" if kernel == "auto" else kernel, likelihood.data.y.numel()
        if self.flat:  # the most probable fit would be certain everywhere
            return likelihood.at_centre(first)
        pilot = likelihood.pilot(_PILOT) if size > _PILOT else likelihood
        starts = [pilot.minimise_from_best(likelihood.fresh_starts(first, noisy))[0]]
        if size > _MOST_FOR_ONE_PILOT:
            pilot = likelihood.pilot(blocks=2)
            starts = [pilot.minimise(starts)[0]]
        if kernel == "auto":
            starts.append(pilot.minimise([_with_other_kernel(starts[0])])[0])
        if earlier is not None:
            starts.append(earlier if kernel == "auto" else replace(earlier, kernel=kernel))
        return likelihood.minimise_from_best(starts)[0]

    def _noisy_prior(self, noise: Noise) -> Hyperprior:
        """Only a constant, unknown level of noise is fitted along with the function."""
        if isinstance(noise, ConstantNoise) and self.learnt.all():
            return _NOISY_PRIOR
        return replace(_NOISY_PRIOR, noise_factor=(1.0, 1e-4))

    def _observations(self, noise: Noise) -> Observations:
        variance = noise(self.U)
        scaled = self.learnt * variance / self.count
        dof, squares = float(self.dof.sum()), float((self.squares / variance).sum())
        return Observations(self.U, self.y, self.known, scaled, dof, squares)

    def _likelihood(self, data: Observations, prior: Hyperprior) -> Likelihood:
        return Likelihood(data.take(self.blocks), prior, self.cat_dims, self.jitter)

    def _estimate(self, prior: Hyperparameters, noise: Noise, variance: Tensor) -> Estimate:
        """Merge each design's runs of known and of learnt variance."""
        design, _, precision, y, _ = pool(self.design, self.y, 1 / variance.clamp_min(1e-100))
        variance = precision.reciprocal().clamp_min(self.jitter * prior.variance)
        return Estimate(design, y, variance, self.offset, self.scale, prior, noise)


def _untie(squares: Tensor, dof: Tensor) -> Tensor:
    """Give tied replicates half the least spread seen elsewhere.

    Counts and pass-or-fail outcomes tie by chance, which must not read as an absence of noise.
    """
    positive = squares[squares > 0]
    return squares.maximum((dof > 0) * positive.min() / 2) if len(positive) else squares


def _with_other_kernel(prior: Hyperparameters) -> Hyperparameters:
    """A start for the other kernel that describes similar functions."""
    kernel, stretch = ("rbf", 0.5) if prior.kernel == "matern52" else ("matern52", 2.0)
    return replace(
        prior,
        kernel=kernel,
        lengthscale=tuple(stretch * value for value in prior.lengthscale),
        noise_factor=max(prior.noise_factor, 1e-5),
    )
