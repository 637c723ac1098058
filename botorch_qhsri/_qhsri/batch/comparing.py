"""Where noisy runs best tell the contenders from the leader.

EI crowds its designs round the predicted optimum, where they differ by far less than the noise, so
their runs say how good that place is and not where a better one lies. An A-optimal design for the
differences finds the distance at which runs do, from the model's own covariance.
"""

import math

import torch
from torch import Tensor

from botorch_qhsri import _tuning as tuning
from botorch_qhsri._core.random import integers, log_uniform, normal
from botorch_qhsri._models.posterior import MarginalPosterior
from botorch_qhsri._models.posterior.predictor import made_definite
from botorch_qhsri._qhsri.batch.spacing import keep_min_distance
from botorch_qhsri._qhsri.problem import Problem
from botorch_qhsri._qhsri.steps.incumbent import Incumbent

_STEPS, _POWER = 8, 0.75  # of the multiplicative algorithm: it may cycle at a power of 1
_DISTANCES = 0.02, 0.3  # of designs further out, in each variable: up to about a lengthscale


def further_out(X: Tensor, problem: Problem) -> Tensor:
    """New designs at all distances from `X[0]`, half of them towards the other rows."""
    space, generator, n = problem.space, problem.generator, tuning.OFFSPRING // 2
    if problem.pool is not None:
        found = problem.pool[integers(generator, len(problem.pool), n)]
    else:
        towards = (X[integers(generator, len(X), n // 2)] - X[0]) / space.scale
        steps = torch.cat([towards, normal(generator, n // 2, space.d)]) * space.ordered
        lengths = math.sqrt(space.d) * log_uniform(generator, *_DISTANCES, n, 1)
        found = space.repair(X[0] + lengths * torch.nn.functional.normalize(steps) * space.width)
    found = found[problem.observed.is_open(found, X)]
    return found[keep_min_distance(found, problem)]


def comparing_shares(
    X: Tensor, posterior: MarginalPosterior, incumbent: Incumbent, runs: int
) -> tuple[Tensor, Tensor]:
    """Shares (`n`) of `runs` at `X` (`n x d`) that leave the least doubt of which beats `X[0]`.

    Each design counts by its expected gain over the first. In doubt are its difference from the
    first in the objective, and its own value of each constrained outcome.

    Returns:
        Those shares, and each design's claim (`n`) to a run of its own: the part of its doubt that
        the run removes. Little of the doubt counts if its gain is negligible beside the largest.
    """
    covariance, noise = made_definite(posterior.covariance(X))[0], posterior.noise(X).T
    mean, own = posterior.mean(X), covariance.diagonal(dim1=1, dim2=2)
    contrasts, doubt = covariance.clone(), own.clone()
    contrasts[0] -= covariance[0, :, :1]
    doubt[0] = (own[0] + own[0, 0] - 2 * covariance[0, 0]).maximum(1e-9 * own[0])
    gain = incumbent.log_ei_over(mean, doubt.T, incumbent.attained(mean).amax(0))
    gain[0] = gain.min()
    shares = a_optimal(covariance, contrasts, gain.softmax(0) / doubt, noise / runs)
    counted = doubt[0] * (tuning.ROUND * (gain - gain.max()).exp()).clamp(1 / tuning.ROUND, 1)
    return shares, counted / (counted + noise[0])


def a_optimal(covariance: Tensor, contrasts: Tensor, worth: Tensor, noise: Tensor) -> Tensor:
    """Shares (`n`) of the runs that minimise a weighted sum of posterior variances.

    Args:
        covariance: `k x n x n` among the designs, for `k` independent outcomes.
        contrasts: `k x n x c` covariances of the designs with the quantities of interest.
        worth: `k x c` weights of those.
        noise: `k x n` variances of a design's mean, were it to get all the runs.
    """
    shares = torch.full_like(noise[0], 1 / noise.shape[1])
    noise = noise.maximum(1e-9 * covariance.diagonal(dim1=1, dim2=2).amax(-1, keepdim=True))
    for _ in range(_STEPS):
        factor = torch.linalg.cholesky_ex(covariance + torch.diag_embed(noise / shares))[0]
        kriging = torch.cholesky_solve(contrasts, factor)
        slope = ((kriging.square() @ worth[..., None])[..., 0] * noise).sum(0) / shares.square()
        shares = shares * slope.clamp_min(1e-300) ** _POWER
        shares = (shares / shares.sum()).clamp_min(1e-9)
    return shares
