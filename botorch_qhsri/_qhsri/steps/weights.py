"""The weights with the highest Sharpe ratio."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from botorch_qhsri._core.qp import solve_qp
from botorch_qhsri._core.sharpe import sharpe_ratio, solve_weights
from botorch_qhsri._qhsri.problem import Problem
from botorch_qhsri._qhsri.steps.front import Front

_RIDGE = 1e-6  # sampled volumes, and assets that add the same volume, make P singular


@dataclass(frozen=True)
class Returns:
    """`P` (`l x l`) holds the volume that two assets share; its diagonal is the paper's r.

    The paper's Q is P - rr'. `gains` (`l x s`) are the corners of those volumes, if they are boxes.
    """

    P: Tensor
    gains: Tensor | None = None


@dataclass(frozen=True)
class Weighted:
    """A portfolio of `l` candidates.

    Attributes:
        rows: `l` positions among the candidates.
        shares: `l` claims on the batch, summing to one: the Sharpe weights, or on hypervolume
            improvement each asset's share of the portfolio's return.
        P, weights: the shared volumes and Sharpe weights of the assets that were weighed.
        lead: the row that gets the batch's first run whatever its share, as a tensor of one
            entry or none. With one objective, it is the asset with the best mean.
    """

    rows: Tensor
    shares: Tensor
    P: Tensor
    weights: Tensor
    lead: Tensor

    @property
    def sharpe_ratio(self) -> Tensor:
        return sharpe_ratio(self.P, self.weights)

    def support(self, with_lead: bool = True) -> Tensor:
        """The rows that have a share, largest first, after the lead if `with_lead`."""
        shares = self.shares
        if with_lead and len(self.lead):
            shares = shares.masked_fill(self.rows == self.lead, 2)
        _, held, with_its_lead = self._summary
        order = shares.argsort(descending=True, stable=True)
        return self.rows[order[: with_its_lead if with_lead else held]]

    @property
    def is_finite(self) -> bool:
        return self._summary[0] == len(self.rows)

    @cached_property
    def _summary(self) -> list[int]:
        """In one host sync, the rows that are finite, have a share, and have one or lead."""
        held = self.shares > 1e-9
        leads = held | (self.rows == self.lead) if len(self.lead) else held
        return torch.stack([self.shares.isfinite(), held, leads]).sum(-1).tolist()


def sharpe_weights(front: Front, returns: Returns, problem: Problem) -> Weighted:
    rows, lead, P, solver = front.rows, front.rows[:0], returns.P, problem.options.solver
    if len(rows) == 0:
        return Weighted(rows, P.diagonal(), P, P.diagonal(), lead)
    if returns.gains is None:
        weights = solve_qp(P[None], solver, _RIDGE)[0]
        shares, weights = weights * P.diagonal() / (weights @ P.diagonal()), weights / weights.sum()
    else:
        shares = weights = solve_weights(returns.gains[None], solver)[0]
        if problem.p == 1 and problem.options.conditioning:
            lead = rows[returns.gains[:, 0].argmax()[None]]
    portfolio = Weighted(rows, shares, P, weights, lead)
    if not portfolio.is_finite:
        raise ValueError(
            f"The weights of {len(rows)} assets are not finite. The model's means reach "
            f"{float(front.members.mean.abs().max()):g}: rescale its outcomes."
        )
    return portfolio
