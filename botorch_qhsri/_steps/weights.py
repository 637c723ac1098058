"""From candidates to Sharpe weights: the middle of the paper's Algorithm 2."""

from dataclasses import dataclass

import torch
from torch import Tensor

from botorch_qhsri._core.dominance import non_dominated
from botorch_qhsri._core.qp import solve_qp
from botorch_qhsri._core.sharpe import shared_volume, sharpe_ratio, solve_weights, unit_gains
from botorch_qhsri._posterior import MarginalPosterior
from botorch_qhsri._posterior.candidates import Candidates
from botorch_qhsri._problem.problem import Problem
from botorch_qhsri._steps.assets import front_coordinates, variance_reduction
from botorch_qhsri._steps.filter import is_likely
from botorch_qhsri._steps.incumbent import Incumbent
from botorch_qhsri._steps.returns import shared_improvement

_MIN_PROBABILITY = 1 / 3
_MIN_PROBABILITY_REPLICATING = 0.1  # under noise a higher bar lets the search only creep
_MAX_ASSETS = 512  # a longer front is thinned
_MAX_IMPROVERS = 128
_MAX_IMPROVERS_BEYOND_TWO = 400  # the boxes that pick them overstate what many of them add
_RIDGE = 1e-6  # sampled volumes, and assets that add the same volume, make P singular


@dataclass(frozen=True)
class Weighed:
    """A portfolio of `l` candidates.

    Attributes:
        rows: `l` positions among the candidates.
        shares: `l` claims on the batch, summing to one: the Sharpe weights, or on hypervolume
            improvement each asset's share of the portfolio's return.
        sharpe_ratio: a scalar.
        lead: the row that gets the batch's first run whatever its share, as a tensor of one
            entry or none. With one objective, it is the asset with the best mean.
    """

    rows: Tensor
    shares: Tensor
    sharpe_ratio: Tensor
    lead: Tensor

    def support(self, with_lead: bool = True) -> Tensor:
        """The rows that have a share, largest first, after the lead if `with_lead`."""
        shares = self.shares + (self.rows[:, None] == self.lead).any(-1) * 2 * with_lead
        shares, order = shares.sort(descending=True, stable=True)
        return self.rows[order[shares > 1e-9]]


def weigh(
    candidates: Candidates,
    posterior: MarginalPosterior,
    incumbent: Incumbent,
    problem: Problem,
    replicate: bool = False,
) -> Weighed:
    """The best portfolio of `candidates`."""
    if len(candidates) == 0:
        none = candidates.X.new_zeros(0)
        return Weighed(none.long(), none, none.sum(), none.long())
    if incumbent.p > 1 and problem.options.returns == "improvement":
        weighed = _weigh_improvements(candidates, posterior, incumbent, problem, replicate)
        if weighed is not None:
            return weighed
    return _weigh_front(candidates, posterior, incumbent, problem, replicate)


def _weigh_front(
    candidates: Candidates,
    posterior: MarginalPosterior,
    incumbent: Incumbent,
    problem: Problem,
    replicate: bool,
) -> Weighed:
    coordinates = front_coordinates(candidates, incumbent)
    rows = non_dominated(coordinates).nonzero()[:, 0]
    threshold = problem.options.min_probability
    if threshold is None:
        threshold = _MIN_PROBABILITY_REPLICATING if problem.replicate else _MIN_PROBABILITY
    rows = rows[is_likely(candidates[rows], incumbent, threshold)]
    rows = _thinned(rows, coordinates)
    assets = coordinates[rows]
    if replicate:
        assets = torch.cat([assets, _reduction(candidates[rows], posterior, incumbent)], -1)
    gains = unit_gains(assets)
    weights = solve_weights(gains[None], problem.options.solver)[0]
    lead = rows[assets[:, 0].argmax()[None]] if incumbent.p == 1 else rows[:0]
    return Weighed(rows, weights, sharpe_ratio(shared_volume(gains), weights), lead)


def _weigh_improvements(
    candidates: Candidates,
    posterior: MarginalPosterior,
    incumbent: Incumbent,
    problem: Problem,
    replicate: bool,
) -> Weighed | None:
    """The portfolio on hypervolume improvement, or None if no optimistic asset improves."""
    points = incumbent.ucb(candidates)
    feasibility = incumbent.log_feasibility(candidates.mean, candidates.variance)
    size = (points - incumbent.corners(points)).clamp_min(0).log().sum(-1) + feasibility
    most = _MAX_IMPROVERS if incumbent.p == 2 else _MAX_IMPROVERS_BEYOND_TWO
    size, rows = size.topk(min(most, len(size)))
    rows = rows[size > size[0] - 30]
    if len(rows) == 0:
        return None
    P = shared_improvement(points[rows], incumbent, problem.generator)
    if incumbent.limits.shape[1]:
        probability = (feasibility[rows] - feasibility[rows].max()).exp()
        P = P * shared_volume(probability[:, None])
    if replicate:
        P = P * shared_volume(unit_gains(_reduction(candidates[rows], posterior, incumbent)))
    returns = P.diagonal()
    live = returns > (1e-9 * returns.max()).clamp_min(1e-13 if incumbent.p == 2 else 0)
    if not live.any():
        return None
    y = solve_qp((P * live * live[:, None])[None], problem.options.solver, _RIDGE)[0]
    return Weighed(rows, y * returns / (y @ returns), sharpe_ratio(P, y / y.sum()), rows[:0])


def _reduction(
    candidates: Candidates, posterior: MarginalPosterior, incumbent: Incumbent
) -> Tensor:
    return variance_reduction(candidates, posterior.noise(candidates.X), incumbent)


def _thinned(rows: Tensor, coordinates: Tensor) -> Tensor:
    """At most `_MAX_ASSETS` of `rows`, evenly along the first coordinate, both ends included."""
    if len(rows) <= _MAX_ASSETS:
        return rows
    picks = torch.arange(_MAX_ASSETS, device=rows.device) * (len(rows) - 1) // (_MAX_ASSETS - 1)
    return rows[coordinates[rows, 0].argsort(stable=True)[picks]]
