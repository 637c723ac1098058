"""The region around the best design, in coordinates of its own scale and orientation."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from botorch_qhsri import _tuning as tuning
from botorch_qhsri._options import read_options
from botorch_qhsri._problem.request import Request
from botorch_qhsri._problem.space import Space


@dataclass(frozen=True)
class Region:
    """Designs are `origin + axes @ u`, for local coordinates `u` within `bounds` (`2 x d`).

    Columns that are not continuous keep their values. All tensors are float64.

    Attributes:
        centre: the best design (`d`).
        radius: `d` half-widths of the box around the region, in the designs' units.
        turns: `d` flags for the columns whose axes need not follow the variables.
    """

    space: Space
    centre: Tensor
    radius: Tensor
    origin: Tensor
    axes: Tensor
    bounds: Tensor
    turns: Tensor

    @property
    def share(self) -> float:
        """Of a batch, until its designs can no longer be told apart."""
        is_open = (self.radius > tuning.CONVERGED * self.space.tolerance)[self.space.continuous]
        return tuning.REGION_SHARE * bool(is_open.any())

    @property
    def size(self) -> float:
        """The geometric mean of its continuous half-widths."""
        return float((self.axes.slogdet().logabsdet / self.space.continuous.sum()).exp())

    def to_local(self, X: Tensor) -> Tensor:
        return torch.where(
            self.space.continuous, torch.linalg.solve(self.axes, (X - self.origin).T).T, X
        )

    def to_designs(self, U: Tensor) -> Tensor:
        return self.origin + U @ self.axes.T

    def distance(self, U: Tensor) -> Tensor:
        """From the centre to `U` (`n x d`), in half-widths; another category counts as one."""
        step, ordered = U - self.to_local(self.centre[None]), self.space.ordered
        widths = torch.where(self.space.continuous, 1.0, self.radius.clamp_min(1e-300))
        return torch.where(ordered, step / widths, step.sign()).norm(dim=-1)

    def along_contours(self, X: Tensor, values: Tensor) -> "Region":
        """The region in the shape of a contour of a quadratic fit to `values` (`n`) at `X`.

        The best designs take many batches to spread along a valley, and the values show it at once.
        Curvature counts only beyond the fit's slope and error, so a poor fit leaves the shape.
        """
        k, gaps = int(self.turns.sum()), values.max() - values
        if k < 2 or 4 * len(X) < 3 * (k + 1) * (k + 2) or not 0 < gaps.median() < math.inf:
            return self
        U = self.to_local(X)
        T, (i, j) = U[:, self.turns], torch.triu_indices(k, k, device=U.device)
        terms = torch.cat([T[:, i] * T[:, j], U, torch.ones_like(U[:, :1])], -1)
        weights = 1 / (1 + gaps / gaps.median())  # so that errors count as shares of the gaps
        terms, target = terms * weights[:, None], 1 - weights
        fit = torch.linalg.pinv(terms) @ target
        upper = U.new_zeros(k, k).index_put_((i, j), fit[: len(i)])
        curvature, directions = torch.linalg.eigh(upper + upper.T)
        error = (terms @ fit - target).norm() / weights.norm()
        curvature = curvature.abs() + fit[len(i) : -1][self.turns].norm() + error
        stretch = (curvature.mean() / curvature).sqrt().clamp_max(tuning.THINNEST**-0.5)
        axes = self.axes.clone()
        axes[:, self.turns] = axes[:, self.turns] @ (directions * stretch)
        return replace(self, axes=axes, radius=self.radius.where(~self.turns, axes.abs().sum(-1)))

    def restate(self, request: Request) -> Request:
        """`request` in local coordinates. Its caller keeps `X_avoid` and `min_distance`."""
        space, linear = self.space, self.space.linear
        terms: tuple[list, list] = [], []
        if linear is not None:
            columns = torch.arange(space.d, device=self.axes.device)
            rows = zip(linear.A @ self.axes, linear.b - linear.A @ self.origin, strict=True)
            for (row, rhs), is_equality in zip(rows, linear.is_equality.tolist(), strict=True):
                terms[is_equality].append((columns, row, float(rhs)))

        def clamped(U: Tensor) -> Tensor:
            return self.to_designs(U).clamp(space.lower, space.upper)

        def final(U: Tensor) -> Tensor:
            return self.to_local(space.post_process(clamped(U[:, 0])))[:, None]

        functions = space.nonlinear.functions if space.nonlinear else []
        nonlinear = [lambda u, g=g: g(clamped(u[None]).to(space.dtype))[0] for g, _ in functions]
        middle = self.to_designs(self.bounds.mean(0))
        reach = self.axes.abs() @ self.bounds.diff(dim=0)[0] / 2 - space.tolerance
        sticks_out = ((middle - reach < space.lower) | (middle + reach > space.upper)).any()
        pending = None if request.X_pending is None else self.to_local(request.X_pending.double())
        if pending is not None:
            pending = pending[self.distance(pending) < tuning.REGION_REACH]
        return replace(
            request,
            inequality_constraints=terms[0],
            equality_constraints=terms[1],
            nonlinear_inequality_constraints=nonlinear,
            fixed_features=None,
            post_processing_func=final if sticks_out or request.post_processing_func else None,
            discrete_dims=space.level_keyword(ordered=True),
            cat_dims=space.level_keyword(ordered=False),
            X_pending=pending,
            X_avoid=None,
            options=replace(read_options(request.options), min_distance=None),
        )


def find_region(X: Tensor, rank: Tensor, space: Space, count: int) -> Region | None:
    """The region that the best designs near the very best span, if there are enough of them.

    `X` (`n x d`) are some of `count` evaluated designs, with their `rank` (`n`).
    """
    d = int(space.ordered.sum())
    size = tuning.ELITE_PER_VARIABLE * (d + 2)
    if len(X) < 2 * size:
        return None
    centre = space.project(X[rank.argmin()[None]])[0]
    steps = (X - centre) / space.scale
    near = steps.norm(dim=-1).argsort()[: 2 * tuning.REGION_DESIGNS * (d + 2)]
    best, order = rank[near].sort(stable=True)
    if best[0] == best[size - 1]:
        return None  # a plateau has nothing to refine
    covariance = _second_moment(steps[near[order[:size]]])

    # A column stays an axis if the best design lies at its bound, so that the search can too.
    inside = (centre > space.lower + space.tolerance) & (centre < space.upper - space.tolerance)
    turns = space.continuous & inside
    turning, (base, each) = int(turns.sum()), tuning.REGION_TURNING
    may_turn = turning > 1 and count >= base + each * turning * (turning + 1) / 2
    return _region(space, centre, covariance, turns & may_turn)


def _region(space: Space, centre: Tensor, covariance: Tensor, turns: Tensor) -> Region:
    """The region that `covariance` (`d x d`, in the unit cube) spans around `centre`."""
    least = (tuning.THINNEST**2 * covariance.diagonal()[space.continuous].max()).clamp_min(1e-24)
    variance = covariance.diagonal().clamp_min(least)
    covariance = covariance * (turns[:, None] & turns)
    covariance.diagonal().copy_(variance)
    values, vectors = torch.linalg.eigh(covariance)
    root = (vectors * values.clamp_min(least).sqrt()) @ vectors.T  # it keeps the axes it can
    root = torch.where(turns[:, None] & turns, root, torch.diag(variance.sqrt()))
    axes = tuning.REGION_WIDTH * space.scale[:, None] * root
    radius = axes.abs().sum(-1)

    low, high = space.lower - centre, space.upper - centre
    bounds = torch.stack([(low / radius).clamp_min(-1), (high / radius).clamp_max(1)])
    bounds = torch.where(turns, bounds.new_tensor([[-1.0], [1.0]]), bounds)
    if space.levels:  # the neighbouring levels stay within reach
        radius = radius.maximum(space.levels.step_at(centre))
    around = torch.stack([centre - radius, centre + radius]).clamp(space.lower, space.upper)
    around = torch.where(space.ordered, around, torch.stack([space.lower, space.upper]))
    axes = torch.where(space.continuous, axes, torch.diag(torch.ones_like(centre)))
    origin = centre * space.continuous
    bounds = torch.where(space.continuous, bounds, around)
    return Region(space, centre, radius, origin, axes, bounds, turns)


def _second_moment(steps: Tensor) -> Tensor:
    """That (`d x d`) of `steps` (`n x d`) from best to worst, weighted as in CMA-ES."""
    ranks = torch.arange(1, len(steps) + 1, dtype=steps.dtype, device=steps.device)
    weights = math.log(len(steps) + 0.5) - ranks.log()
    return steps.T @ (steps * (weights / weights.sum())[:, None])
