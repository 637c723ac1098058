"""One step of the loop, for every front end: from results to a supply of designs."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from botorch_qhsri import _tuning as tuning
from botorch_qhsri._loop.region import Region, find_region
from botorch_qhsri._loop.surrogate import Surrogate
from botorch_qhsri._models.posterior import LinearOutputs
from botorch_qhsri._options import read_options
from botorch_qhsri._problem.outcomes import is_feasible
from botorch_qhsri._problem.request import Request
from botorch_qhsri._problem.space import Space
from botorch_qhsri._qhsri.batch.spacing import keep_min_distance
from botorch_qhsri._qhsri.portfolio import Cursor, make_portfolio
from botorch_qhsri._qhsri.warped import outcome_sums


class Proposal:
    """The next evaluations within `bounds`, or among `choices` (`N x d`).

    They come from the portfolio of the whole space and, in turn with it, from that of the region
    around the best design, which has a model of its own.

    Args:
        failed: `f x d` designs of the runs that gave no result.
        weights: `j x m`, if the request is about these sums of the surrogate's outputs.
    """

    def __init__(
        self,
        surrogate: Surrogate,
        bounds: Tensor,
        choices: Tensor | None,
        request: Request,
        failed: Tensor,
        weights: Tensor | None = None,
    ) -> None:
        request, self._weights = replace(request, allow_fewer=True), weights
        self._slots, self._share = 0, 0.0
        with torch.inference_mode(False):
            whole, baseline = surrogate, request.X_baseline
            found = None if choices is not None else self._find_region(surrogate, bounds, request)
            if found is not None:
                region, baseline = found
                whole = surrogate.coarse(baseline)
                if region.share > 0:
                    self._refine(region, surrogate, request, failed)
            box = bounds if choices is None else None
            request = replace(request, X_baseline=baseline)
            self._whole = Cursor(make_portfolio(self._model(whole), box, choices, request, failed))
        surrogate.start_from(whole)
        self._problem = self._whole.portfolio._problem
        self._taken = self._problem.example[:0]

    def take(self, count: int) -> Tensor:
        """The next `count x d` evaluations, or all that are left, however they are split up."""
        if self._share == 0:
            return self._whole.take(count)
        problem, start = self._problem, len(self._taken)
        while (missing := start + count - len(self._taken)) > 0:
            due = torch.arange(self._slots, self._slots + missing + 1, device=self._taken.device)
            is_local = (due.double() * self._share).ceil().diff() > 0
            slots = is_local.nonzero()[:, 0], (~is_local).nonzero()[:, 0]
            local = self._region.to_designs(self._local.take(len(slots[0])))
            parts = self._region.space.repair(local), self._whole.take(len(slots[1])).double()
            order = torch.cat([s[: len(X)] for s, X in zip(slots, parts, strict=True)]).argsort()
            X = torch.cat(parts)[order]
            X = X[problem.observed.is_open(X, self._taken)]
            self._taken = torch.cat([self._taken, X[keep_min_distance(X, problem)]])
            self._slots += missing
            if len(parts[1]) < len(slots[1]):
                break
        return self._taken[start:].to(problem.space.dtype)

    def _model(self, surrogate: Surrogate) -> Any:
        weights = self._weights
        return surrogate.model if weights is None else LinearOutputs(surrogate.model, weights)

    def _find_region(
        self, surrogate: Surrogate, bounds: Tensor, request: Request
    ) -> tuple[Region, Tensor] | None:
        """The region, and all evaluated designs from best to worst.

        There is none unless there is one objective, no noise and a continuous column: only
        then is there detail that a model of its own would add.
        """
        outputs = surrogate.outputs() if self._weights is None else self._weights
        sums, space = outcome_sums(outputs, request), Space(bounds, **request.constraints)
        plain = request.replicate or not read_options(request.options).conditioning
        if sums is None or plain or surrogate.is_noisy or not space.continuous.any():
            return None
        rows, _, limits = sums
        if len(rows) > 1 + limits.shape[1]:
            return None
        X, Y = surrogate.results(space.tolerance)
        self._objective, outcomes = rows[0], torch.where(rows != 0, Y[:, None] * rows, 0.0).sum(-1)
        usable = (
            outcomes.isfinite().all(-1) & is_feasible(outcomes[:, 1:], limits) & space.contains(X)
        )
        merit, order = outcomes[:, 0].masked_fill(~usable, -torch.inf).sort(descending=True)
        region = find_region(X[order], merit, space)
        return None if region is None else (region, X[order])

    def _refine(
        self, region: Region, surrogate: Surrogate, request: Request, failed: Tensor
    ) -> None:
        local = surrogate.within(region)
        if local is None:
            return
        if (straight := region.straight) is not None:
            for _ in range(tuning.ALIGNMENTS):
                aligned = region.aligned(local.gradients(self._objective))
                region, local = aligned, local.moved(region, aligned)
            rival = local.moved(region, straight)
            if rival.loss(self._objective) < local.loss(self._objective):
                region, local = straight, rival
            else:
                region = region.stretched(local.lengthscales(self._objective))
        failed = region.to_local(failed.double())
        failed = failed[region.distance(failed) < tuning.REGION_REACH]
        portfolio = make_portfolio(
            self._model(local), region.bounds, None, region.restate(request), failed
        )
        self._region, self._local, self._share = region, Cursor(portfolio), region.share
