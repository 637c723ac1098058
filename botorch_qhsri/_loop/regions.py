"""Where a step searches, and with which models: the whole space, and the best design's region."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from botorch_qhsri import _tuning as tuning
from botorch_qhsri._loop.region import Region, find_region
from botorch_qhsri._loop.surrogate import Surrogate
from botorch_qhsri._models.posterior import LinearOutputs
from botorch_qhsri._models.posterior.correlation import output_correlations
from botorch_qhsri._options import read_options
from botorch_qhsri._problem.outcomes import Outcomes
from botorch_qhsri._problem.request import Request
from botorch_qhsri._problem.space import Space
from botorch_qhsri._qhsri.warped import latent_model


@dataclass(frozen=True)
class Local:
    """A region, and the models of the runs nearest to it in its own coordinates."""

    region: Region
    surrogate: Surrogate

    def reaches(self, X: Tensor) -> Tensor:
        """Mask of the rows of `X` (`n x d`) that lie no further out than those runs."""
        region, tables = self.region, self.surrogate.tables.values()
        reach = region.distance(torch.cat([table.X for table in tables])).max()
        return region.distance(region.to_local(X.double())) <= reach * (1 + 1e-9)

    def estimate(self, X: Tensor) -> tuple[Tensor, Tensor]:
        return self.surrogate.estimate(self.region.to_local(X.double()))


class Regions:
    """The models of a step. They can be made from the results alone, so a campaign stores no state.

    A front gets no region: on the scoreboard, one to three of them gained nothing.

    Args:
        choices: `N x d` designs, in place of the box.
        weights: `j x m`, if the request is about these sums of the surrogate's outputs.
        earlier: those of an earlier step. If few runs are new, its region and fits are kept.

    Attributes:
        whole: the models of the whole space.
        local: the region around the best design, if it earns a share of the batch.
        fitted: the latest regions that were placed and fitted afresh: these, or `earlier`.
    """

    whole: Surrogate

    @torch.inference_mode(False)
    def __init__(
        self,
        surrogate: Surrogate,
        bounds: Tensor,
        choices: Tensor | None,
        request: Request,
        weights: Tensor | None = None,
        earlier: "Regions | None" = None,
    ) -> None:
        if earlier is not None and not surrogate.follows_closely(earlier.whole):
            earlier = None
        self.whole = surrogate if earlier is None else surrogate.keeping(earlier.whole)
        self.bounds, self.choices, self._weights, self._earlier = bounds, choices, weights, earlier
        self.local: Local | None = None
        self._Y: Tensor | None = None  # the mean results, in a problem that can have a region
        self._space = space = Space(bounds, **request.constraints)
        self._outcomes = Outcomes.read(
            surrogate.num_outputs if weights is None else weights,
            bounds,
            request.posterior_transform,
            request.outcome_constraints,
        )
        is_paper = not read_options(request.options).conditioning
        if choices is not None or is_paper or not space.continuous.any():
            return
        self._X, Y = surrogate.results(space.tolerance)
        if self._outcomes.of(Y[:2])[0].shape[1] == 1:
            self._Y = Y
            self.local = self._placed(Y) if earlier is None else self._kept(earlier.local)

    @property
    def fitted(self) -> "Regions":
        return self._earlier or self

    def model(self, surrogate: Surrogate) -> Any:
        """The model of `surrogate` that the request is about."""
        weights = self._weights
        return surrogate.model if weights is None else LinearOutputs(surrogate.model, weights)

    def estimate(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and deviation (`n x m`) at `X` (`n x d`), by the region where it reaches."""
        mean, deviation = self.whole.estimate(X)
        if self.local is not None and (near := self.local.reaches(X)).any():
            mean[near], deviation[near] = self.local.estimate(X[near])
        return mean, deviation

    def correlation(self, X: Tensor) -> Tensor:
        """Of the errors of `estimate` at a few designs: `m x n x n`. Models err independently."""
        R = output_correlations(latent_model(self.whole.model), X)
        if (local := self.local) is None:
            return R
        near, U = local.reaches(X), local.region.to_local(X.double())
        own = output_correlations(latent_model(local.surrogate.model), U)
        return torch.where(near, own, R) * (near[:, None] == near)

    def unconfirmed(self) -> Tensor:
        """The design with the best results (`1 x d`), if those are a single noisy run.

        It is luck or a discovery. A model cannot tell which, and may come to believe it much later.
        """
        if self._Y is None or not self.whole.is_noisy:
            return self.bounds[:0].double()
        best = self._space.repair(self._X[self._outcomes.rank(self._Y).argmin()[None]])
        runs = [(best[:, None] == table.X).all(-1).sum(-1) for table in self.whole.tables.values()]
        return best[torch.stack(runs).amax(0) == 1]

    def _kept(self, local: Local | None) -> Local | None:
        if local is None or (near := self._within(local.region)) is None:
            return None
        return Local(local.region, near.keeping(local.surrogate))

    def _placed(self, Y: Tensor) -> Local | None:
        """The region of the best designs, whose mean results are `Y` (`n x m`).

        Under noise, its own model sees finer detail than the one that ranked them. It ranks them
        again, for as long as that halves the region.
        """
        inside, is_noisy = self._space.contains(self._X), self.whole.is_noisy
        X, local = self._X[inside], None
        while len(X):
            rank = self._rank_under_noise(X, local) if is_noisy else self._outcomes.rank(Y[inside])
            region = find_region(X[rank.isfinite()], rank[rank.isfinite()], self._space, len(Y))
            region = region and self._along_contours(region, Y)
            if region is None or (local is not None and 2 * region.size > local.region.size):
                break
            if (surrogate := self._within(region)) is None:
                break
            local = Local(region, surrogate)
            if not is_noisy:
                break
            X = X[local.reaches(X)]
        return local if local is not None and local.region.share > 0 else None

    def _rank_under_noise(self, X: Tensor, local: Local | None) -> Tensor:
        """The ranks (`n`) of the designs `X`: infinite within one run's noise of the best.

        Runs say little about differences that small, so those designs must not shrink the region.
        """
        surrogate, outcomes = self.whole if local is None else local.surrogate, self._outcomes
        U = X if local is None else local.region.to_local(X)
        mean, deviation = surrogate.estimate(U)
        rank = outcomes.rank(mean, deviation)
        best = rank.argmin()[None]
        least = outcomes.at_worst(mean[best], tuning.SIGNAL * surrogate.noise(U[best]))
        is_level = (outcomes.of(mean)[0] > least)[:, 0] & outcomes.feasible(mean)
        return rank.masked_fill(is_level.index_fill(0, best, False), torch.inf)

    def _along_contours(self, region: Region, Y: Tensor) -> Region:
        """Contours are no guide near a limit, or to a model of a misfit's residuals."""
        rows, tables = self._nearest(region).indices, self.whole.tables.values()
        is_misfit = any(table.residuals is not None for table in tables)
        if is_misfit or not self._outcomes.feasible(Y[rows]).all():
            return region
        return region.along_contours(self._X[rows], self._outcomes.of(Y[rows])[0][:, 0])

    def _nearest(self, region: Region) -> Any:
        """The distances and rows of the designs that make a region's model."""
        size = min(tuning.REGION_DESIGNS * (self._space.d + 2), len(self._X))
        return region.distance(region.to_local(self._X)).topk(size, largest=False)

    def _within(self, region: Region) -> Surrogate | None:
        reach = self._nearest(region).values[-1] * (1 + 1e-9)
        # Under noise, every run inside the region counts.
        reach = reach.clamp(float(self.whole.is_noisy), tuning.REGION_REACH)
        return self.whole.within(region, float(reach))
