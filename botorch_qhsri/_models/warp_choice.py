"""Choosing from the data which runs are penalties, and a warp for each output."""

from collections.abc import Callable, Collection, Sequence
from typing import Any

import torch
from botorch.models.model import Model
from torch import Tensor

from botorch_qhsri import _tuning as tuning
from botorch_qhsri._checks import show
from botorch_qhsri._models.blocks import shuffled
from botorch_qhsri._models.data import Runs, group_rows, pool, to_unit_cube
from botorch_qhsri._models.estimate import EXACT_PRIOR
from botorch_qhsri._models.kernel import Hyperparameters, inverse_of
from botorch_qhsri._models.likelihood import JITTER, Likelihood, Observations
from botorch_qhsri._models.warp import OutcomeWarp, WarpedGP

_SMOOTHED = 512  # designs in the GP that names the leading ones
_FEWEST = 8  # designs, below which leaving one out says nothing
# Sizes of outcomes whose variances and precisions a float holds with room to spare.
_ORDINARY = {torch.float64: (1e-50, 1e100), torch.float32: (1e-15, 1e17)}


def read_warp(warp: Any) -> bool:
    """Whether `warp` asks for warps."""
    if warp is not False and not (isinstance(warp, str) and warp == "auto"):
        raise ValueError(f"warp must be 'auto' or False, got warp={show(warp)}.")
    return warp is not False


def fit_warped(
    fit: Callable[..., Model],
    runs: Runs,
    noisy: bool,
    directions: Sequence[int],
    linear: Collection[int] = (),
    warp: OutcomeWarp | None = None,
) -> Model:
    """`fit`, which is `fit_gp` with its options set, on warped outcomes, less the penalised runs.

    Each of `directions` is 1 if its output is better high, -1 if low, and 0 to leave it alone.
    The `linear` outputs are not warped. A given `warp` spares the choice.
    """
    X, Y, Yvar = runs.designs[runs.group], runs.Y, runs.Yvar
    used = [(output, sign) for output, sign in enumerate(directions) if sign]
    U, penalised = to_unit_cube(X, runs.bounds), penalised_runs(runs, noisy, used)
    if not Y[~penalised].isfinite().any(0).all():  # each run is penalised in one output or another
        penalised = torch.zeros_like(penalised)
    kept = ~penalised
    if warp is None:
        parameters = Y.new_tensor([0.0, 1.0, 0.0]).repeat(Y.shape[1], 1)
        for output, sign in [pair for pair in used if pair[0] not in linear]:
            rows = Y[:, output].isfinite() & kept
            y, cat_dims = sign * Y[rows, output], runs.cat_dims
            chosen = _choose(U[rows], y, cat_dims, noisy)
            parameters[output] = chosen * Y.new_tensor([sign, 1, sign])
        knot, unit, side = parameters.T.contiguous()
        warp = OutcomeWarp(knot, torch.where(side == 0, units_of(Y[kept], X.dtype), unit), side)
    if not warp.side.any() and (warp.unit == 1).all() and kept.all():
        return fit(X, Y, runs.bounds, Yvar=Yvar, cat_dims=runs.cat_dims)
    Z, Zvar = warp(Y[kept], None if Yvar is None else Yvar[kept])
    latent = fit(X[kept], Z, runs.bounds, Yvar=Zvar, cat_dims=runs.cat_dims)
    return WarpedGP(latent, warp, X, Y, penalised, runs.bounds)


def units_of(Y: Tensor, dtype: torch.dtype) -> Tensor:
    """The unit (`m`) in which to model each column of `Y` (`n x m`): 1, unless it is extreme."""
    size, (least, most) = Y.abs().masked_fill(Y == 0, torch.nan), _ORDINARY[dtype]
    largest, usual = size.nan_to_num().amax(0), size.nanmedian(0).values
    return torch.where(((largest < least) & (largest > 0)) | (usual > most), largest, 1.0)


def penalised_runs(runs: Runs, noisy: bool, used: Sequence[tuple[int, int]]) -> Tensor:
    """Mask (`N`) of the runs with a penalty in any of the `used` outputs, given with directions."""
    U, Y = to_unit_cube(runs.designs[runs.group], runs.bounds), runs.Y
    penalised = torch.zeros_like(runs.group, dtype=torch.bool)
    for output, sign in used:
        rows = Y[:, output].isfinite().nonzero()[:, 0]
        flags = find_penalties(U[rows], sign * Y[rows, output])
        if flags.any() and (not noisy or _is_no_luck(runs, rows, flags, output)):
            penalised[rows[flags]] = True
    return penalised


def find_penalties(U: Tensor, y: Tensor) -> Tensor:
    """Mask (`n`) of the values `y`, at `U` (`n x d`), that stand for a crash or are stray.

    They lie far below all the others, and are either alike or few. No increasing map would make a
    function smooth across them.
    """
    values, order = y.sort(descending=True)
    gaps, n = values[0] / 2 - values / 2, len(y)
    is_jump = (gaps[1:] > tuning.PENALTY_JUMP * gaps[:-1]) & ((gaps.diff() > 0).cumsum(0) > 2)
    distance, ordinary = (U[order] - U[order[0]]).norm(dim=-1), n
    for start in reversed((is_jump.nonzero()[:, 0] + 1).tolist()):
        alike = gaps[ordinary - 1] < 1.1 * gaps[start]
        few = n - start <= max(2, tuning.STRAY_SHARE * n)
        # Around an optimum that is being refined, it is the best values that stand apart.
        among_others = 2 * distance[:start].max() > distance[start:ordinary].median()
        if not ((alike or few) and among_others):
            break
        ordinary = start
    return y < values[ordinary - 1]


def _is_no_luck(runs: Runs, rows: Tensor, flags: Tensor, output: int) -> bool:
    """Under noise: are these penalties a property of their designs, and not rare losses?"""
    y, group, n = runs.Y[rows, output], runs.group[rows], len(runs.designs)
    flagged, others = (group[mask].bincount(minlength=n) for mask in (flags, ~flags))
    excess = (y[flags] - y[~flags].median()).abs().min() / (y[~flags].max() - y[~flags].min())
    stated = runs.Yvar is not None and bool(runs.Yvar[rows[flags], output].isfinite().all())
    repeats = stated or flagged.max() > 2 or excess > tuning.PENALTY_BEYOND_LOSSES
    return bool(excess > 1e100 or (repeats and not (flagged * others).any()))


def _candidates(y: Tensor) -> Tensor:
    """Rows of knot, unit and side for values that are better high. The first is no warp."""
    best, worst, median = y.max(), y.min(), y.median()
    gaps, rises = (steps[steps > 0].sort().values for steps in (best - y, y - worst))
    typical, one = gaps[len(gaps) // 2], torch.ones_like(best)
    rows = [
        (0 * one, one, 0 * one),
        (best, typical, one),  # a shifted logarithm, for losses that span decades
        (best, gaps[len(gaps) // 20], one),  # the same, reaching down to the best few
        (median, typical / 2, one),  # only the worse half is compressed
        (worst, rises[len(rises) // 2], -one),  # a sharp peak on a plateau
    ]
    return torch.stack([torch.stack(row) for row in rows])


def _choose(U: Tensor, y: Tensor, cat_dims: tuple[int, ...], noisy: bool) -> Tensor:
    """The knot, unit and side for the runs `y` (`n`) at `U` (`n x d`), which are better high."""
    none = y.new_tensor([0.0, 1.0, 0.0])
    if len(y.unique()) < _FEWEST:
        return none if y.abs().max() < 1e100 else y.new_tensor([0.0, y.abs().max().item(), 1.0])
    if not noisy:
        return _best_of(_candidates(y), U, y, cat_dims)
    designs, group = group_rows(U)
    if len(designs) < _FEWEST or (warp := _keeping_the_mean(designs, group, y, cat_dims)) is None:
        return none
    means = pool(group, y, torch.ones_like(y))[3]
    return _best_of(torch.stack([none, warp]), designs, means, cat_dims)


def _best_of(candidates: Tensor, U: Tensor, y: Tensor, cat_dims: tuple[int, ...]) -> Tensor:
    """The candidate whose GP best orders the designs, each left out in turn."""
    size = min(len(y), max(tuning.WARP_DESIGNS, 4 * U.shape[1]))
    picks = torch.arange(size, device=y.device) * (len(y) - 1) // (size - 1)
    rows = y.argsort(descending=True, stable=True)[picks]
    U, y = U[rows], y[rows]
    Z = OutcomeWarp(*candidates.T).warp(y[:, None])
    Z = Z / Z.abs().amax(0)  # or the squares of extreme outcomes would overflow
    Z = (Z - Z.mean(0)) / Z.std(0)
    one_pair = 4 / (size * (size - 1))  # what swapping two designs changes: that is chance

    def score(i: int, fitted: Hyperparameters) -> Tensor:
        return _concordance(_left_out_means(U, Z[:, i], fitted), y) + 1.5 * one_pair * (i == 0)

    usable = (Z.isfinite().all(0) & Z.any(0)).nonzero()[:, 0].tolist()
    # Most limits are so smooth that a fit is not even needed to see that no warp can win.
    if 0 in usable and score(0, _likelihood(U, Z[:, 0], cat_dims).fresh_starts("rbf")[-1]) >= 1:
        return candidates[0]
    scores, start = torch.full_like(Z[0], -torch.inf), None
    for i in (1, 0, 3, 2, 4):  # the first is the nearest to all the others, which start from it
        if i in usable and scores[0] < 1:
            fitted = _rough_fit(U, Z[:, i], cat_dims, start)
            scores[i], start = score(i, fitted), start or fitted
    return candidates[scores.argmax()]


def _keeping_the_mean(
    designs: Tensor, group: Tensor, y: Tensor, cat_dims: tuple[int, ...]
) -> Tensor | None:
    """A warp of noisy runs that is linear over all those of the leading designs, if others remain.

    So their means, rare losses included, are what they were. A GP on ranks names those that are
    surely good, and any design with a run as good as their median joins them. The warp is also
    linear as far below their mean as the best run lies above it, or else designs with much noise
    would pass for good ones.
    """
    _, place, ties = y.unique(return_inverse=True, return_counts=True)
    scores = torch.special.ndtri((ties.cumsum(0) - ties.double() / 2) / len(y))[place]
    _, count, _, z, _ = pool(group, scores, torch.ones_like(y))
    rows = shuffled(len(z), 0, z.device)[:_SMOOTHED]
    V, z, count = designs[rows], (z[rows] - z.mean()) / z.std().clamp_min(1e-12), count[rows]
    size = max(tuning.WARP_DESIGNS, 4 * V.shape[1])
    fitted = _rough_fit(V[:size], z[:size], cat_dims, None)
    covariance = fitted.covariance(V, V)
    covariance.diagonal().add_(
        fitted.noise_factor * count.median() / count + 1e-6 * fitted.variance
    )
    inverse = inverse_of(covariance)
    weights = inverse @ (z - fitted.mean)
    cross = fitted.covariance(designs, V)
    smooth = fitted.mean + cross @ weights
    variance = fitted.variance - ((cross @ inverse) * cross).sum(-1)
    smooth[rows] = z - weights / inverse.diagonal()  # a loss must not disqualify its own design
    variance[rows] = 1 / inverse.diagonal() - covariance.diagonal() + fitted.variance
    smooth -= tuning.CAUTION * variance.clamp_min(0).sqrt()
    leads = smooth >= smooth.quantile(1 - tuning.LEADERS)
    leads[group[y >= y[leads[group]].median()]] = True
    leading = y[leads[group]]
    level = leading.mean()
    reach = (level - leading.min()).maximum(y.max() - level)
    is_idle = reach <= 0 or y.min() >= level - 2 * reach
    return None if is_idle else torch.stack([level - reach, reach, torch.ones_like(reach)])


def _likelihood(U: Tensor, z: Tensor, cat_dims: tuple[int, ...]) -> Likelihood:
    data = Observations(U[None], z[None], torch.zeros_like(z)[None], torch.ones_like(z)[None])
    return Likelihood(data, EXACT_PRIOR, cat_dims, JITTER[torch.float64]).rough()


def _rough_fit(
    U: Tensor, z: Tensor, cat_dims: tuple[int, ...], start: Hyperparameters | None
) -> Hyperparameters:
    likelihood = _likelihood(U, z, cat_dims)
    starts = [start] if start else likelihood.fresh_starts("matern52")
    return likelihood.minimise_from_best(starts)[0]


def _left_out_means(U: Tensor, z: Tensor, fitted: Hyperparameters) -> Tensor:
    covariance = fitted.covariance(U, U)
    covariance.diagonal().add_(fitted.noise_factor + 2 * JITTER[U.dtype] * fitted.variance)
    inverse = inverse_of(covariance)
    return z - inverse @ (z - fitted.mean) / inverse.diagonal()


def _concordance(a: Tensor, b: Tensor) -> Tensor:
    """Kendall's tau-a, on any device."""
    agreement = (a[:, None] - a).sign() * (b[:, None] - b).sign()
    return agreement.sum() / (len(a) * (len(a) - 1))
