"""One step of the loop, for every front end: from regions to a supply of designs."""

from dataclasses import replace

import torch
from torch import Tensor

from botorch_qhsri import _tuning as tuning
from botorch_qhsri._loop.regions import Local, Regions
from botorch_qhsri._problem.request import Request
from botorch_qhsri._problem.space.rows import first_copies, rows_once_appended
from botorch_qhsri._qhsri.batch.spacing import keep_min_distance
from botorch_qhsri._qhsri.portfolio import Cursor


class Proposal:
    """The next evaluations: from the portfolios of the whole space and of the region, in turn.

    Args:
        failed: `f x d` designs of the runs that gave no result.
    """

    @torch.inference_mode(False)
    def __init__(self, regions: Regions, request: Request, failed: Tensor) -> None:
        request, choices = replace(request, allow_fewer=True), regions.choices
        self._repeat = _to_repeat(regions, request, failed)
        if len(self._repeat):
            running = [] if request.X_pending is None else [request.X_pending.double()]
            request = replace(request, X_pending=torch.cat([*running, self._repeat]))
        model, box = regions.model(regions.whole), regions.bounds if choices is None else None
        self._whole = Cursor(model, box, choices, request, failed)
        self._problem, self._region = self._whole.problem, None
        if regions.local is not None:
            self._region = regions.local.region
            self._local = _portfolio_within(regions, regions.local, request, failed)
        # Steps of a design or two would all go to the region, if it always had the first turn.
        self._first_turn = (request.seed or 0) % 1000
        # Each design that either has offered, and the runs that it may still get: -1 if refused.
        self._slots, self._designs = 0, self._problem.example[:0]
        self._room = self._designs.new_zeros(0, dtype=torch.long)

    def take(self, count: int) -> Tensor:
        """The next `count x d` evaluations, or all that are left, however they are split up."""
        first, self._repeat = self._repeat[:count], self._repeat[count:]
        rest = self._take_in_turn(count - len(first))
        return torch.cat([first.to(rest), rest])

    def _take_in_turn(self, count: int) -> Tensor:
        if (region := self._region) is None:
            return self._whole.take(count)
        taken, least = self._designs[:0], self._problem.domain.replication.least
        while (missing := count - len(taken)) > 0:
            due = torch.arange(self._slots, self._slots + missing, device=taken.device)
            turn = (due // least + self._first_turn).double()
            is_local = (region.share * (turn + 1)).ceil() > (region.share * turn).ceil()
            slots = is_local.nonzero()[:, 0], (~is_local).nonzero()[:, 0]
            local = region.to_designs(self._local.take(len(slots[0])))
            parts = region.space.repair(local), self._whole.take(len(slots[1])).double()
            order = torch.cat([s[: len(X)] for s, X in zip(slots, parts, strict=True)]).argsort()
            taken = torch.cat([taken, self._admit(torch.cat(parts)[order])])
            self._slots += missing
            if len(parts[1]) < len(slots[1]):
                break
        return taken.to(self._problem.space.dtype)

    def _admit(self, X: Tensor) -> Tensor:
        """The rows of `X` that are allowed after those so far, with copies made exact.

        The region's portfolio knows neither the other one nor the designs to avoid.
        """
        problem, observed = self._problem, self._problem.observed
        design, is_new = rows_once_appended(self._designs, X, problem.space.tolerance)
        known = torch.cat([observed.known, X[is_new]])
        new = known[first_copies(known, problem.space.tolerance)[len(observed.known) :]]
        allowed = observed.is_open(new, self._designs[self._room >= 0]).nonzero()[:, 0]
        allowed = allowed[keep_min_distance(new[allowed], problem)]
        room = design.new_full((len(new),), -1)
        room[allowed] = (problem.domain.caps(new) - observed.pending.at(new))[allowed]
        self._designs, self._room = torch.cat([self._designs, new]), torch.cat([self._room, room])

        ordered, order = design.sort(stable=True)
        earlier = torch.arange(len(X), device=X.device) - torch.searchsorted(ordered, ordered)
        design = design[earlier[order.argsort()] < self._room[design]]
        self._room -= design.bincount(minlength=len(self._room))
        return self._designs[design]


def _to_repeat(regions: Regions, request: Request, failed: Tensor) -> Tensor:
    """`Regions.unconfirmed`, if one more run of it is allowed and none is under way."""
    X = regions.unconfirmed()
    if not request.replicate or request.min_replicates > 1 or len(X) == 0:
        return X[:0]
    barred = [each for each in (request.X_pending, request.X_avoid, failed) if each is not None]
    return X[~(X[:, None] == torch.cat(barred).to(X)).all(-1).any(-1)]


def _portfolio_within(regions: Regions, local: Local, request: Request, failed: Tensor) -> Cursor:
    region, model = local.region, regions.model(local.surrogate)
    failed = region.to_local(failed.double())
    failed = failed[region.distance(failed) < tuning.REGION_REACH]
    return Cursor(model, region.bounds, None, region.restate(request), failed)
