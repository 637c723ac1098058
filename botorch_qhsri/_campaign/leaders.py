"""The best evaluated designs, and how sure the model is of them."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.special import stdtrit
from torch import Tensor

from botorch_qhsri import _tuning as tuning
from botorch_qhsri._core.dominance import pareto_rank
from botorch_qhsri._core.random import make_generator, normal
from botorch_qhsri._errors import NoResultError
from botorch_qhsri._loop.planner import Planner
from botorch_qhsri._loop.state import Snapshot
from botorch_qhsri._models.estimate import AGREEING_RUNS
from botorch_qhsri._models.warp_choice import units_of
from botorch_qhsri._problem.named import NamedSpace
from botorch_qhsri._problem.objectives import Objectives

_DRAWS = 2048  # joint ones: a probability then has a standard error of 0.011 at most
_MARGINAL_DRAWS = 32  # for the deviations of the objectives, which only screen designs
_BLOCK, _RIVALS = 128, 256  # designs in one joint draw: leaders, and those likeliest to beat them
_BEYOND_DOUBT = 0.9999
_NEGLIGIBLE_TRADE = 1e-3  # giving up less than this for a gain of one is no trade-off


@dataclass(frozen=True)
class Leaders:
    """The `k` designs of `Optimizer.best`, and how far to trust them.

    Attributes:
        X: `k x d` designs.
        Y: `k x m` estimates of their mean outputs.
        lower, upper: `k x m` ends of the intervals for those means, not for single runs.
        probability: `k` chances of being feasible and the best of the evaluated designs or, with
            several objectives, on their front.
        runs: `k` counts of successful runs.
        tied: whether the data leave the winner open: the best design, or a design on the front,
            has a `probability` below the intervals' level.
    """

    X: Tensor
    Y: Tensor
    lower: Tensor
    upper: Tensor
    probability: Tensor
    runs: Tensor
    tied: bool


class Standings:
    """The `n` evaluated designs within the search space, with estimates of their outputs.

    Attributes:
        X, Y, deviation, runs: `n x d` designs, `n x m` estimates and the model's deviations,
            and `n` counts. An output's errors are those deviations times a multivariate Student t.
    """

    def __init__(self, planner: Planner, state: Snapshot, named: NamedSpace | None = None) -> None:
        self._planner, self._state, self._objectives = planner, state, planner.objectives
        domain = planner.domain
        designs, first, group, runs = np.unique(
            state.X, axis=0, return_index=True, return_inverse=True, return_counts=True
        )
        scored = self._objectives.scored(state.Y)
        excess, total = scored - scored[first][group.ravel()], np.zeros_like(scored[first])
        np.add.at(total, group.ravel(), excess)
        X, Y = domain.tensor(designs), domain.tensor(scored[first] + total / runs[:, None])
        deviation = torch.zeros_like(Y)
        if planner.settings.noisy:
            agree = (excess == 0).all(0) & (len(state.X) - len(designs) >= AGREEING_RUNS)
            is_exact = torch.from_numpy(agree).to(Y.device)
            mean, deviation = planner.estimate(state, X)
            own, said = (each.double().cpu().numpy() for each in (Y, mean))
            mean = domain.tensor(_supported(said, own, scored, group.ravel(), self._objectives))
            Y, deviation = (
                torch.where(is_exact, Y, mean),
                tuning.ERROR_SCALE * deviation * ~is_exact,
            )
        inside = domain.space.contains(X)
        if named is not None and named.constraints:  # a study's values may have been rounded
            missed = named.decode(designs[~inside.cpu().numpy()], snap=False)
            inside = inside.masked_scatter(~inside, inside.new_tensor([*map(named.admits, missed)]))
        if not (self._objectives.feasible(Y) & inside).any():
            raise NoResultError(
                f"None of the {len(X)} evaluated designs meets the bounds and constraints."
            )
        self.X, self.Y, self.deviation = X[inside], Y[inside], deviation[inside]
        self.runs = torch.from_numpy(runs).to(X.device)[inside]
        self._generator = make_generator(0, X.device)
        gains = self._objectives.gains(self.Y)
        self._units = units_of(gains, gains.dtype)  # so that their variances can be held
        self._gains = gains / self._units
        self._gain_variance, self._feasibility = self._screen()

    def best(self, top: int) -> tuple[Tensor, Tensor]:
        """The rows of the first `top` ranks, by the first objective; and the rank of each."""
        rows = self._objectives.feasible(self.Y).nonzero()[:, 0]
        merit = self._gains[:, 0]
        if self._gains.shape[1] == 1:
            merit = merit - tuning.CAUTION / tuning.ERROR_SCALE * self._gain_variance[:, 0].sqrt()
        rows = rows[merit[rows].argsort(descending=True, stable=True)]
        rank = torch.arange(len(rows), device=rows.device)
        if self._gains.shape[1] > 1:
            rank = pareto_rank(self._gains[rows])
            if self.deviation.any():
                front = rank == 0
                rank[front] = self._is_clearly_dominated(rows[front]).long()
        return rows[rank < top], rank[rank < top]

    def leaders(self, top: int, level: float) -> Leaders:
        rows, rank = self.best(top)
        if self.deviation.any():
            probability = torch.cat([self._probability(block) for block in rows.split(_BLOCK)])
        elif self._gains.shape[1] > 1:
            probability = (rank == 0).double()
        else:
            equal = (self._gains[:, 0] == self._gains[rows[0], 0]) & (self._feasibility > 0)
            probability = equal[rows].double() / equal.sum()
        quantile = float(stdtrit(tuning.ERROR_DOF, (1 + level) / 2))
        Y, margin = self.Y[rows], quantile * self.deviation[rows]
        tied = bool((probability[rank == 0] < level).any())
        return Leaders(
            self.X[rows], Y, Y - margin, Y + margin, probability.to(Y), self.runs[rows], tied
        )

    def _screen(self) -> tuple[Tensor, Tensor]:
        """Rough variances (`n x p`) of the objectives, and chances (`n`) of feasibility."""
        if not self.deviation.any():
            return torch.zeros_like(self._gains), self._objectives.feasible(self.Y).double()
        errors = normal(self._generator, _MARGINAL_DRAWS, 1, self.Y.shape[1]).to(self.Y)
        errors = (errors - errors.mean(0)) / errors.std(0)
        gains, feasible = self._judge(self.Y + self.deviation * errors)
        return gains.var(0), feasible.double().mean(0)

    def _judge(self, draws: Tensor) -> tuple[Tensor, Tensor]:
        """The objectives (`s x n x p`) and the feasibility (`s x n`) of `s x n x m` outputs."""
        rows, shape = draws.flatten(0, 1), draws.shape[:2]
        gains, feasible = (
            self._objectives.gains(rows) / self._units,
            self._objectives.feasible(rows),
        )
        return gains.unflatten(0, shape), feasible.view(shape)

    def _is_clearly_dominated(self, front: Tensor) -> Tensor:
        """Mask of the rows of `front` that owe their place to a minute error of the model.

        Another design is far better in one objective, and in the rest behind by next to nothing
        and by less than the model can tell.
        """
        gains, variance = self._gains[front], self._gain_variance[front]
        spread = self._gains.std(0, correction=0).clamp_min(torch.finfo(gains.dtype).tiny)
        masks = []
        for own, own_variance in zip(gains.split(_BLOCK), variance.split(_BLOCK), strict=True):
            lead = own[:, None] - gains
            is_unsure = (lead <= 3 * (own_variance[:, None] + variance).sqrt()).all(-1)
            ahead, behind = ((side.clamp_min(0) / spread).sum(-1) for side in (lead, -lead))
            masks.append((is_unsure & (ahead < _NEGLIGIBLE_TRADE * behind)).any(-1))
        return torch.cat(masks)

    def _probability(self, rows: Tensor) -> Tensor:
        """The share of joint draws in which each of `rows` is feasible and not dominated."""
        listed = torch.cat([rows, self._rivals(rows)])
        correlation = self._planner.regions(self._state).correlation(self.X[listed])
        values, vectors = torch.linalg.eigh(correlation)
        root = vectors * values.clamp_min(0).sqrt()[:, None]
        errors = (root @ normal(self._generator, len(root), len(listed), _DRAWS)).permute(2, 1, 0)
        errors /= (
            normal(self._generator, _DRAWS, 1, len(root), tuning.ERROR_DOF).square().mean(-1).sqrt()
        )
        gains, feasible = self._judge(self.Y[listed] + self.deviation[listed] * errors.to(self.Y))
        gains = gains.masked_fill(~feasible[..., None], -torch.inf)
        k = len(rows)
        if gains.shape[-1] == 1:  # equal designs share a win
            wins = (gains[..., 0] == gains.amax(1)) & feasible
            return (wins[:, :k].double() / wins.sum(1, keepdim=True).clamp_min(1)).mean(0)
        beaten = torch.cat([_is_dominated(part, k) for part in gains.split(32)])
        return (feasible[:, :k] & ~beaten).double().mean(0)

    def _rivals(self, rows: Tensor) -> Tensor:
        """Other rows: for each of `rows` in turn, the next likeliest to dominate it."""
        variance = self._gain_variance[rows, None] + self._gain_variance
        lead = (self._gains - self._gains[rows, None]).double()
        z = torch.where(lead == 0, 0.0, lead / variance.sqrt()).clamp(-1e3, 1e3)
        score = torch.special.log_ndtr(z).sum(-1) + self._feasibility.clamp_min(1e-3).log()
        count = min(_RIVALS, len(self.X) - len(rows))
        likeliest = score.index_fill(1, rows, -torch.inf).topk(count).indices
        turn = torch.arange(count, device=rows.device).expand_as(likeliest)
        earliest = rows.new_full((len(self.X),), count)
        earliest.scatter_reduce_(0, likeliest.flatten(), turn.flatten(), "amin")
        return earliest.topk(count, largest=False).indices


def _supported(
    estimate: np.ndarray, mean: np.ndarray, Y: np.ndarray, group: np.ndarray, objectives: Objectives
) -> np.ndarray:
    """Each design's `estimate` (`n x m`), or its own `mean` where the runs `Y` contradict that.

    They do if it is better than every run, or better than that mean beyond doubt. A worse one
    stands, since a design may have escaped rare losses so far.
    """
    runs, size = np.bincount(group)[:, None], np.abs(Y).max(0).clip(min=1e-300)
    squares = np.zeros_like(mean)
    np.add.at(squares, group, np.square((Y - mean[group]) / size))
    dof = (runs - 1).clip(min=1)
    doubt = stdtrit(dof, _BEYOND_DOUBT) * size * np.sqrt(squares / dof / runs)
    doubt[squares == 0] = np.inf  # a single run, or counts that tie by chance
    better = objectives.signs.cpu().numpy() * objectives.outcomes.directions
    flatters = (better * (estimate - mean) > doubt) | (better * estimate > (better * Y).max(0))
    return np.where(flatters, mean, estimate)


def _is_dominated(gains: Tensor, k: int) -> Tensor:
    """Mask (`s x k`) of the first `k` designs that another dominates, in `s x n x p` draws."""
    first, *others = gains.permute(2, 0, 1).contiguous()
    no_worse, better = first[:, None] >= first[:, :k, None], first[:, None] > first[:, :k, None]
    for column in others:
        no_worse &= column[:, None] >= column[:, :k, None]
        better |= column[:, None] > column[:, :k, None]
    return (no_worse & better).any(-1)
