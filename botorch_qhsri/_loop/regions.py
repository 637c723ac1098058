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
        baseline: the evaluated designs (`n x d`), if `whole` may lack some.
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
        self._surrogate, self._earlier = surrogate, None
        if earlier is not None and surrogate.follows_closely(earlier._surrogate):
            self._earlier, surrogate = earlier, surrogate.keeping(earlier.whole)
        self.bounds, self.choices, self._weights = bounds, choices, weights
        self.whole, self.baseline = surrogate, request.X_baseline
        self.local: Local | None = None
        self._space = space = Space(bounds, **request.constraints)
        self._outcomes = outcomes = Outcomes.read(
            surrogate.num_outputs if weights is None else weights,
            bounds,
            request.posterior_transform,
            request.outcome_constraints,
        )
        is_paper = not read_options(request.options).conditioning
        if choices is not None or is_paper or not space.continuous.any():
            return
        self._X, Y = surrogate.results(space.tolerance)
        if outcomes.of(Y[:2])[0].shape[1] > 1:
            return
        if (earlier := self._earlier) is not None:
            if (local := earlier.local) and (near := self._within(local.region)):
                self.local = Local(local.region, near.keeping(local.surrogate))
            if earlier.whole is earlier._surrogate:  # it was not coarse
                return
        rank = outcomes.rank(*(surrogate.estimate(self._X) if surrogate.is_noisy else [Y]))
        rank = rank.masked_fill(~space.contains(self._X), torch.inf)
        if earlier is None:
            if (local := self._place(self._X[rank.isfinite()], rank[rank.isfinite()])) is None:
                return
            self.local = self._aligned(local) if local.region.share > 0 else None
        if not surrogate.is_noisy:
            self.baseline = self._X[rank.argsort(stable=True)]
            self.whole = surrogate.coarse(self.baseline)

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

    def _place(self, X: Tensor, rank: Tensor) -> Local | None:
        """The region of the best of the designs `X`.

        Under noise, its own model sees finer detail than the one that ranked them. It ranks them
        again, for as long as that halves the region.
        """
        space, local = self._space, None
        while True:
            region = find_region(X, rank, space, len(self._X))
            if region is None or (local is not None and 2 * region.size > local.region.size):
                return local
            if (surrogate := self._within(region)) is None:
                return local
            local = Local(region, surrogate)
            if not surrogate.is_noisy:
                return local
            X = X[local.reaches(X)]
            rank = self._outcomes.rank(*local.estimate(X))

    def _within(self, region: Region) -> Surrogate | None:
        size = max(tuning.REGION_DESIGNS, tuning.REGION_DESIGNS_PER_VARIABLE * self._space.d)
        reach = region.distance(region.to_local(self._X)).sort().values[:size][-1] * (1 + 1e-9)
        # Under noise, every run inside the region counts.
        reach = reach.clamp(float(self.whole.is_noisy), tuning.REGION_REACH)
        return self.whole.within(region, float(reach))

    def _aligned(self, local: Local) -> Local:
        """`local` with its axes along its models' gradients, or along the variables if likelier."""
        # The valleys of a misfit are not those of its residuals, and noise hides those of a model.
        straight, surrogate = local.region.straight, local.surrogate
        if straight is None or not surrogate.is_quiet or surrogate.models_residuals:
            return local
        region, guide = local.region, local.surrogate.only(self._outcomes.objective_outputs)
        for _ in range(tuning.ALIGNMENTS):
            aligned = region.aligned(guide.gradients())
            region, guide = aligned, guide.moved(region, aligned, exact=True)
        if (rival := guide.moved(region, straight, exact=True)).loss() < guide.loss():
            region, guide = straight, rival
        is_final = not self.whole.is_noisy and guide.num_outputs == self.whole.num_outputs
        return Local(region, guide if is_final else local.surrogate.moved(local.region, region))
