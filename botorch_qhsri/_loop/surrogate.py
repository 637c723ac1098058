"""From a campaign's results to its models."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import torch
from botorch.models import ModelList
from botorch.models.model import Model
from torch import Tensor

from botorch_qhsri import _tuning as tuning
from botorch_qhsri._loop.region import Region
from botorch_qhsri._models import fit_gp
from botorch_qhsri._models.data import group_rows, read_runs
from botorch_qhsri._models.estimate import Kept
from botorch_qhsri._models.misfit import MisfitGP, fit_misfit
from botorch_qhsri._models.posterior import MarginalPosterior, read_posterior
from botorch_qhsri._models.posterior.models import evaluating
from botorch_qhsri._models.warp import WarpedGP, warp_of
from botorch_qhsri._models.warp_choice import fit_warped
from botorch_qhsri._problem.space.rows import first_copies
from botorch_qhsri._qhsri.warped import latent_model


def results_worth_a_fit(known: int) -> int:
    """With fewer new results than this after `known` ones, a fit would change little."""
    return min(int(tuning.REFIT_KNOWN * known), tuning.REFIT_MOST)


@dataclass(frozen=True)
class Table:
    """Runs of some outputs: `X` is `n x d`; `Y` and `Yvar` (NaN where unknown) are `n x m`.

    The other fields are those of `fit_warped`; without directions nothing is warped. If `Y` is
    minus a misfit, it is the squared norm of the `residuals` (`n x k`), which are modelled instead.
    """

    X: Tensor
    Y: Tensor
    Yvar: Tensor | None = None
    directions: Sequence[int] = ()
    linear: Collection[int] = ()
    warp: Any = None
    residuals: Tensor | None = None

    def rows(self, index: Tensor) -> "Table":
        Yvar = None if self.Yvar is None else self.Yvar[index]
        residuals = None if self.residuals is None else self.residuals[index]
        return replace(self, X=self.X[index], Y=self.Y[index], Yvar=Yvar, residuals=residuals)

    def columns(self, outputs: list[int]) -> "Table":
        Yvar = None if self.Yvar is None else self.Yvar[:, outputs]
        directions = [self.directions[output] for output in outputs if self.directions]
        linear = [i for i, output in enumerate(outputs) if output in self.linear]
        return Table(self.X, self.Y[:, outputs], Yvar, directions, linear, None, self.residuals)


@dataclass(eq=False)
class Surrogate:
    """A model for each table, fitted when first needed. The other fields are those of `fit_gp`.

    Attributes:
        warm_starts: the latest model of each table, by its key.
        keeps: whether those keep their warps, lengthscales and noise, which spares the fits.
    """

    tables: Mapping[Hashable, Table]
    bounds: Tensor
    noisy: bool
    seed: int
    kernel: str = "auto"
    cat_dims: Collection[int] = ()
    warm_starts: Mapping[Hashable, Model] = field(default_factory=dict)
    keeps: bool = False
    _is_fitted: bool = field(default=False, init=False)

    def fit_all(self) -> list[Model]:
        if not self._is_fitted:
            tables, earlier = self.tables, self.warm_starts
            self.warm_starts = {key: self.fit(tables[key], earlier.get(key)) for key in tables}
            self._is_fitted = True
        return list(self.warm_starts.values())

    @property
    def model(self) -> Model:
        """The outputs of all the tables, in order."""
        members = self.fit_all()
        return members[0] if len(members) == 1 else ModelList(*members)

    @property
    def num_outputs(self) -> int:
        return sum(table.Y.shape[1] for table in self.tables.values())

    @property
    def is_noisy(self) -> bool:
        return self.noisy or any(table.Yvar is not None for table in self.tables.values())

    def fit(self, table: Table, warm_start: Model | None) -> Model:
        if table.residuals is not None:
            runs = read_runs(table.X, table.Y, None, self.bounds, self.cat_dims)
            if model := fit_misfit(runs, table.residuals, self.noisy, self.kernel):
                return model
        start: Any = warm_start.latent if isinstance(warm_start, WarpedGP) else warm_start
        start = None if isinstance(start, MisfitGP) else start
        if self.keeps and start is not None:
            start, table = Kept(start), replace(table, warp=warp_of(warm_start, table.Y))
        fit = partial(
            fit_gp, noisy=self.noisy, kernel=self.kernel, warm_start=start, seed=self.seed
        )
        if not any(table.directions):
            return fit(table.X, table.Y, self.bounds, Yvar=table.Yvar, cat_dims=self.cat_dims)
        runs = read_runs(table.X, table.Y, table.Yvar, self.bounds, self.cat_dims)
        is_noisy = self.noisy or table.Yvar is not None
        return fit_warped(fit, runs, is_noisy, table.directions, table.linear, table.warp)

    def follows_closely(self, earlier: "Surrogate") -> bool:
        """Whether the runs are those of `earlier`, and too few more to be worth a fit."""

        def follows(table: Table, before: Table) -> bool:
            n = len(before.X)
            is_alike = table.residuals is None and (table.Yvar is None) == (before.Yvar is None)
            is_close = is_alike and len(table.X) - n < results_worth_a_fit(n)
            return is_close and before.X.equal(table.X[:n]) and before.Y.equal(table.Y[:n])

        tables = self.tables.values(), earlier.tables.values()
        return self.tables.keys() == earlier.tables.keys() and all(map(follows, *tables))

    def keeping(self, earlier: "Surrogate") -> "Surrogate":
        """Models of these runs with what `earlier` has learnt, in the same coordinates."""
        earlier.fit_all()
        return replace(self, warm_starts=earlier.warm_starts, keeps=True)

    @cached_property
    def latent_posterior(self) -> MarginalPosterior:
        """That of all outputs in the warped space. It keeps its factors between predictions."""
        X, model = next(iter(self.tables.values())).X.double(), latent_model(self.model)
        ranges = (self.bounds[1] - self.bounds[0]).double()
        with evaluating(model):
            return read_posterior(model, X[[0, -1]], X, ranges.masked_fill(ranges == 0, 1))[0]

    def in_own_units(self, X: Tensor, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """Moments (`n x m`) at `X` in the outputs' own units, from those in the warped space."""
        models = self.fit_all()
        sizes = [model.num_outputs for model in models]
        pairs = [
            model.moments(X, *pair) if isinstance(model, WarpedGP) else pair
            for model, *pair in zip(
                models, mean.split(sizes, -1), variance.split(sizes, -1), strict=True
            )
        ]
        return torch.cat([m for m, _ in pairs], -1), torch.cat([v for _, v in pairs], -1)

    @torch.no_grad()
    def estimate(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and deviation (`n x m`) without noise at `X` (`n x d`), in float64."""
        mean, variance = self.latent_posterior.moments(X.double())
        return self.in_own_units(X, mean, variance)[0], self._deviation(mean, variance)

    @torch.no_grad()
    def noise(self, X: Tensor) -> Tensor:
        """The deviation (`n x m`) of one run at `X` (`n x d`)."""
        return self._deviation(self.latent_posterior.mean(X), self.latent_posterior.noise(X))

    def _deviation(self, mean: Tensor, variance: Tensor) -> Tensor:
        """In the outputs' own units, from moments in the warped space."""
        deviation, stop = variance.sqrt(), 0
        for model in self.fit_all():
            own = slice(stop, stop := stop + model.num_outputs)
            if isinstance(model, WarpedGP):
                deviation[:, own] = model.outcome_transform.spread(mean[:, own], variance[:, own])
        return deviation

    def results(self, tolerance: Tensor) -> tuple[Tensor, Tensor]:
        """The distinct designs (`n x d`), and each output's mean result there (`n x m`) or NaN."""
        tables = self.tables.values()
        X = torch.cat([table.X for table in tables]).double()
        heads, group = first_copies(X, tolerance).unique(return_inverse=True)
        columns = []
        for table, rows in zip(tables, group.split([len(t.X) for t in tables]), strict=True):
            runs = rows.bincount(minlength=len(heads))[:, None]
            mean = X.new_zeros(len(heads), table.Y.shape[1])
            mean.index_put_((rows,), table.Y.double() / runs[rows], accumulate=True)
            columns.append(mean.masked_fill(runs == 0, torch.nan))
        return X[heads], torch.cat(columns, -1)

    def within(self, region: Region, reach: float) -> "Surrogate | None":
        """Models of the runs within `reach` of `region`, in its coordinates, if each has some."""
        tables = {}
        for key, table in self.tables.items():
            designs, group = group_rows(table.X.double())
            U = region.to_local(designs)
            tables[key] = replace(table, X=U[group]).rows((region.distance(U) <= reach)[group])
        if not all(len(table.X) for table in tables.values()):
            return None
        return replace(self, tables=tables, bounds=region.bounds, warm_starts={})
