"""Our Gaussian processes behind Ax's `Surrogate` interface, one per metric."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from ax.core.search_space import SearchSpaceDigest
from ax.core.types import TCandidateMetadata
from ax.generators.torch.botorch_modular.surrogate import Surrogate
from botorch.cross_validation import loo_cv
from botorch.models import ModelList, ModelListGP, SingleTaskGP
from botorch.models.model import Model
from botorch.utils.datasets import SupervisedDataset
from torch import Tensor

from botorch_qhsri._loop import surrogate as loop
from botorch_qhsri._models import LocalGP, ReplicatedGP
from botorch_qhsri._models.posterior import marginal_moments
from botorch_qhsri._models.posterior.models import training_runs
from botorch_qhsri._models.warp import WarpedGP
from botorch_qhsri._problem.outcomes import Outcomes
from botorch_qhsri._problem.space.rows import first_copies, same_design_tolerance
from botorch_qhsri._qhsri.warped import latent_model
from botorch_qhsri.ax._census import RUNS_KEY
from botorch_qhsri.ax._metrics import metric_sums

_FOLDS = 5  # for models that have no closed form for leaving one design out


class LazySurrogate(Surrogate):
    """Takes the data in `fit`, and fits when a model is first needed.

    Ax asks for the adapter whenever it saves a snapshot, which must not cost a fit.
    """

    def __init__(
        self, *, noisy: bool, seed: int, config: Any, previous: "LazySurrogate | None" = None
    ) -> None:
        """The optimisation `config` says how each metric may be warped. None means not at all."""
        super().__init__()
        self._noisy, self._seed, self._config = noisy, seed, config
        self._warm_starts: Mapping[Hashable, Model] = {} if previous is None else previous._latest

    def clone_reset(self) -> "LazySurrogate":
        return LazySurrogate(noisy=self._noisy, seed=self._seed, config=self._config, previous=self)

    def fit(
        self,
        datasets: Sequence[SupervisedDataset],
        search_space_digest: SearchSpaceDigest,
        candidate_metadata: list[list[TCandidateMetadata]] | None = None,
        state_dict: Mapping[str, Tensor] | None = None,
        refit: bool = True,
        repeat_model_selection_if_dataset_changed: bool = True,
    ) -> None:
        self._training_data = list(datasets)
        self._outcomes = [dataset.outcome_names[0] for dataset in datasets]
        self._last_search_space_digest = self._digest = search_space_digest
        self._metadata = candidate_metadata or [[] for _ in datasets]
        for name in ("fits", "_stock_model", "_held_out"):
            vars(self).pop(name, None)

    @property
    def ranges(self) -> Tensor:
        """The width (`d`) of each column."""
        lower, upper = self.Xs[0].new_tensor(self._digest.bounds).T
        return upper - lower

    @cached_property
    def fits(self) -> loop.Surrogate:
        """The model of each metric, started from that metric's last one."""
        tables: dict[Hashable, loop.Table] = {}
        digest = self._digest
        layout = (tuple(digest.feature_names), tuple(digest.categorical_features))
        directions = [0] * len(self.outcomes)
        linear: list[int] = []
        if self._config is not None:
            weights, limits = metric_sums(self._config, self.outcomes, self.Xs[0])
            outcomes = Outcomes.read(weights, weights, outcome_constraints=limits)
            directions, linear = outcomes.directions, outcomes.summed
        for i, (dataset, metadata) in enumerate(
            zip(self.training_data, self._metadata, strict=True)
        ):
            table = _read_runs(dataset, metadata, self._noisy)
            table = replace(table, directions=[directions[i]], linear=[0] if i in linear else [])
            tables[(*dataset.outcome_names, table.Yvar is None, *layout)] = table
        bounds = self.Xs[0].new_tensor(digest.bounds).T
        return loop.Surrogate(
            tables,
            bounds,
            self._noisy,
            self._seed,
            cat_dims=digest.categorical_features,
            warm_starts=self._warm_starts,
        )

    @property
    def _latest(self) -> Mapping[Hashable, Model]:
        return self.fits.warm_starts if "fits" in vars(self) else self._warm_starts

    @property
    def members(self) -> list[Model]:
        """Each metric's model, in the warped space."""
        return list(map(latent_model, self.fits.fit_all()))

    @property
    def model(self) -> Model:
        return self._stock_model

    @cached_property
    def _stock_model(self) -> Model:
        """The latent posterior in stock BoTorch classes where possible, for Ax's analyses.

        Those that read the model itself, such as sensitivities, see the warped metrics.
        """
        latent = [_latent(member) for member in self.members]
        if len(latent) == 1:
            return latent[0]
        return ModelListGP(*latent) if all(map(_is_exact, latent)) else ModelList(*latent)

    @torch.no_grad()
    def predict(self, X: Tensor, use_posterior_predictive: bool = False) -> tuple[Tensor, Tensor]:
        mean, variance = self.fits.latent_posterior.moments(X)
        return self._as_prediction(X, mean, variance, use_posterior_predictive)

    def predict_left_out(self, X: Tensor, use_posterior_predictive: bool) -> tuple[Tensor, Tensor]:
        """As `predict`, but a training design is predicted without its own runs."""
        columns = []
        for member, (designs, *moments) in zip(self.members, self._held_out, strict=True):
            tolerance = same_design_tolerance(self.ranges)
            index = first_copies(torch.cat([designs, X]), tolerance)[len(designs) :]
            if (index < len(designs)).all():
                columns.append([moment[index] for moment in moments])
            else:  # this metric was not measured there
                columns.append(list(marginal_moments(member, X)))
        mean, variance = (torch.cat(parts, -1) for parts in zip(*columns, strict=True))
        return self._as_prediction(X, mean, variance, use_posterior_predictive)

    def _as_prediction(
        self, X: Tensor, mean: Tensor, variance: Tensor, with_noise: bool
    ) -> tuple[Tensor, Tensor]:
        if with_noise:
            variance = variance + torch.cat([_noise(member, X) for member in self.members], -1)
        mean, variance = self.fits.in_own_units(X, mean, variance)
        return mean.cpu(), torch.diag_embed(variance.clamp_min(0)).cpu()

    @cached_property
    def _held_out(self) -> list[tuple[Tensor, Tensor, Tensor]]:
        """Per metric: designs (`n x d`), and their held-out means and variances (`n x 1`)."""
        return list(map(self._hold_out, self.fits.fit_all(), self.fits.tables.values()))

    @torch.no_grad()
    def _hold_out(self, member: Model, runs: loop.Table) -> tuple[Tensor, Tensor, Tensor]:
        if isinstance(member, WarpedGP):  # the folds keep its warp
            runs = runs.rows(~member.penalised) if len(member.penalised) else runs
            runs, member = replace(runs, Y=member.outcome_transform.warp(runs.Y)), member.latent
        runs, latent = replace(runs, directions=()), _latent(member)
        if _is_exact(latent):
            posterior: Any = loo_cv(latent.eval(), observation_noise=False).posterior
            ((designs, _),) = training_runs(latent, runs.X.shape[1], "X")
            return designs, posterior.mean.reshape(-1, 1), posterior.variance.reshape(-1, 1)
        designs, index = runs.X.unique(dim=0, return_inverse=True)
        mean, variance = designs.new_empty(2, len(designs), 1)
        for fold in range(_FOLDS):
            with torch.enable_grad():
                model = self.fits.fit(runs.rows(index % _FOLDS != fold), member)
            held = slice(fold, None, _FOLDS)
            mean[held], variance[held] = marginal_moments(model, designs[held])
        return designs, mean, variance


def _read_runs(
    dataset: SupervisedDataset, metadata: Sequence[TCandidateMetadata], noisy: bool
) -> loop.Table:
    (name,), X, Y, Yvar = dataset.outcome_names, dataset.X, dataset.Y, dataset.Yvar
    if not Y.isfinite().all():
        assert dataset.group_indices is not None  # Ax's trial indices
        row = int((~Y.isfinite()).nonzero()[0, 0])
        raise ValueError(
            f"Metric {name!r} is {Y[row].item()} in trial {int(dataset.group_indices[row])}. "
            "Attach a finite value to that trial."
        )
    if Yvar is not None and not noisy and not Yvar.any():
        Yvar = None  # a SEM of 0 says that the metric is deterministic
    if Yvar is None or not metadata:
        return loop.Table(X, Y, Yvar)
    # A batch arm's SEM is that of its mean. Spread over its runs, it gives the same posterior
    # and the right noise for one more run.
    counts = torch.tensor([(entry or {}).get(RUNS_KEY, 1) for entry in metadata], device=X.device)
    return loop.Table(X, Y, Yvar * counts[:, None]).rows(torch.repeat_interleave(counts))


def _latent(member: Any) -> Any:
    return member.latent_models[0] if isinstance(member, ReplicatedGP) else member


def _is_exact(model: Model) -> bool:
    return isinstance(model, SingleTaskGP)


@torch.no_grad()
def _noise(member: Any, X: Tensor) -> Tensor:
    if isinstance(member, ReplicatedGP | LocalGP):
        return member.noise_variance(X)
    noisy, latent = (member.posterior(X[:1], observation_noise=flag) for flag in (True, False))
    return (noisy.variance - latent.variance).expand(len(X), 1)
