"""The entry points: drop-ins for `optimize_acqf`, its discrete form, and Thompson sampling."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import torch
from botorch.acquisition.objective import MCAcquisitionObjective, PosteriorTransform
from botorch.generation.sampling import SamplingStrategy
from botorch.models.model import Model
from torch import Tensor

from botorch_qhsri._checks import as_finite, as_flag
from botorch_qhsri._models.posterior.models import evaluating, model_tensor, unwrap
from botorch_qhsri._options import QHSRIOptions
from botorch_qhsri._problem.outcomes import OutcomeConstraints
from botorch_qhsri._problem.request import Request
from botorch_qhsri._problem.space.levels import LevelsByColumn
from botorch_qhsri._problem.space.linear import LinearTerms
from botorch_qhsri._problem.space.nonlinear import NonlinearTerms
from botorch_qhsri._qhsri.leftovers import explaining_leftovers
from botorch_qhsri._qhsri.portfolio import LISTED, Portfolio, as_batch_size, make_portfolio
from botorch_qhsri._qhsri.warped import warn_of_extremes

Bounds = Tensor | Sequence[Sequence[float]]


def build_portfolio(
    model: Model,
    bounds: Bounds | None = None,
    *,
    choices: Tensor | None = None,
    replicate: bool = False,
    min_replicates: int = 1,
    max_replicates: int | Tensor | Sequence[int] | None = None,
    allow_fewer: bool = False,
    posterior_transform: PosteriorTransform | None = None,
    ref_point: Tensor | Sequence[float] | None = None,
    outcome_constraints: OutcomeConstraints | None = None,
    X_pending: Tensor | None = None,
    X_avoid: Tensor | None = None,
    X_baseline: Tensor | None = None,
    inequality_constraints: LinearTerms | None = None,
    equality_constraints: LinearTerms | None = None,
    nonlinear_inequality_constraints: NonlinearTerms | None = None,
    fixed_features: Mapping[int, float] | None = None,
    post_processing_func: Callable[[Tensor], Tensor] | None = None,
    discrete_dims: LevelsByColumn | None = None,
    cat_dims: LevelsByColumn | None = None,
    seed: int | None = None,
    options: QHSRIOptions | None = None,
    objective: MCAcquisitionObjective | None = None,
) -> Portfolio:
    """Find the front of the posterior's mean and deviation, and weight it by Sharpe ratio.

    Everything is maximised. The portfolio lists designs for any batch of up to 1,024
    evaluations at once, so for one small batch of distinct designs `optimize_qhsri` is faster.

    Args:
        model: a fitted BoTorch model without a batch shape. It is left as it was.
        bounds: `2 x d` lower and upper bounds.
        choices: `N x d` candidates, in place of `bounds`. Constraints, `fixed_features` and
            discrete columns then rule rows out.
        replicate: False for distinct designs that are not yet evaluated. True lets a batch
            repeat designs, evaluated ones included.
        min_replicates: the fewest runs, pending ones included, of a design in a batch.
        max_replicates: the most runs of a design, pending ones included and finished ones not:
            an int, or `N` of them for the rows of `choices`.
        allow_fewer: return a shorter batch, in place of an error, when designs or replicates
            run out.
        posterior_transform: defines the objectives. Without one, each output that is not
            constrained is an objective.
        ref_point: with `p > 1` objectives, the `p` worst outcomes of interest. By default it is
            inferred from the evaluated designs.
        outcome_constraints: `{output index: (lower, upper)}`; either limit may be None.
        X_pending: `n x d` designs that are running, one row per run.
        X_avoid: `n x d` designs never to propose.
        X_baseline: `n x d` evaluated designs; by default the model's training inputs.
        inequality_constraints: `(indices, coefficients, rhs)` tuples, each meaning
            `(x[indices] * coefficients).sum() >= rhs`.
        equality_constraints: the same, with `==`.
        nonlinear_inequality_constraints: `(callable, True)` tuples, each meaning
            `callable(x) >= 0` for one design `x` of shape `d`.
        fixed_features: `{column: value}`.
        post_processing_func: maps `n x 1 x d` candidates to the designs that would be run.
            The posterior and the constraints are evaluated on its results.
        discrete_dims: `{column: allowed values}` for ordered variables.
        cat_dims: `{column: allowed values}` for unordered variables.
        seed: makes the result repeatable and leaves the global generator alone. With None the
            result follows `torch.manual_seed`.
        options: settings of the algorithm.
        objective: any function of the outputs, after `posterior_transform`. Each design gets its
            mean and deviation from 128 samples. Outcome constraints count as independent of it.

    Returns:
        The portfolio. Its tensors have the dtype of `choices`, or the wider of those of
        `bounds` and `model`.

    Example:
        >>> from botorch.models import SingleTaskGP
        >>> X = torch.rand(12, 2, dtype=torch.float64)
        >>> model = SingleTaskGP(X, -(X - 0.3).square().sum(-1, keepdim=True))
        >>> portfolio = build_portfolio(model, [[0, 0], [1, 1]], replicate=True)
        >>> portfolio.asset_names
        ('mean', 'deviation', 'variance reduction')
        >>> portfolio.batch(1000).shape
        torch.Size([1000, 2])
    """
    request = Request(
        replicate, min_replicates, max_replicates, allow_fewer, posterior_transform, ref_point,
        outcome_constraints, X_pending, X_avoid, X_baseline, inequality_constraints,
        equality_constraints, nonlinear_inequality_constraints, fixed_features,
        post_processing_func, discrete_dims, cat_dims, seed, options, objective,
    )  # fmt: skip
    with evaluating(unwrap(model)):  # once for both steps, so that the model keeps its caches
        portfolio = make_portfolio(model, bounds, choices, request)
        warn_of_extremes(unwrap(model))
        portfolio._search_until(LISTED)
    return portfolio


@explaining_leftovers
def optimize_qhsri(
    model: Model,
    bounds: Bounds,
    q: int,
    *,
    replicate: bool = False,
    min_replicates: int = 1,
    max_replicates: int | Tensor | Sequence[int] | None = None,
    allow_fewer: bool = False,
    posterior_transform: PosteriorTransform | None = None,
    ref_point: Tensor | Sequence[float] | None = None,
    outcome_constraints: OutcomeConstraints | None = None,
    X_pending: Tensor | None = None,
    X_avoid: Tensor | None = None,
    X_baseline: Tensor | None = None,
    inequality_constraints: LinearTerms | None = None,
    equality_constraints: LinearTerms | None = None,
    nonlinear_inequality_constraints: NonlinearTerms | None = None,
    fixed_features: Mapping[int, float] | None = None,
    post_processing_func: Callable[[Tensor], Tensor] | None = None,
    discrete_dims: LevelsByColumn | None = None,
    cat_dims: LevelsByColumn | None = None,
    seed: int | None = None,
    options: QHSRIOptions | None = None,
    objective: MCAcquisitionObjective | None = None,
) -> tuple[Tensor, Tensor]:
    """Choose `q` evaluations within `bounds`, in place of `optimize_acqf`.

    Args:
        model: a fitted BoTorch model, whose outputs are maximised.
        bounds: `2 x d` lower and upper bounds.
        q: the batch size, up to 10,000,000. The keywords are those of `build_portfolio`.

    Returns:
        `q x d` candidates, and their portfolio's Sharpe ratio as a scalar tensor.

    Example:
        >>> from botorch.models import SingleTaskGP
        >>> X = torch.rand(12, 2, dtype=torch.float64)
        >>> model = SingleTaskGP(X, -(X - 0.3).square().sum(-1, keepdim=True))
        >>> candidates, sharpe_ratio = optimize_qhsri(model, [[0, 0], [1, 1]], q=200)
        >>> candidates.unique(dim=0).shape
        torch.Size([200, 2])
    """
    request = Request(
        replicate, min_replicates, max_replicates, allow_fewer, posterior_transform, ref_point,
        outcome_constraints, X_pending, X_avoid, X_baseline, inequality_constraints,
        equality_constraints, nonlinear_inequality_constraints, fixed_features,
        post_processing_func, discrete_dims, cat_dims, seed, options, objective,
    )  # fmt: skip
    return _choose(model, bounds, None, as_batch_size(q), request)


@explaining_leftovers
def optimize_qhsri_discrete(
    model: Model,
    choices: Tensor,
    q: int,
    *,
    replicate: bool = False,
    min_replicates: int = 1,
    max_replicates: int | Tensor | Sequence[int] | None = None,
    allow_fewer: bool = False,
    posterior_transform: PosteriorTransform | None = None,
    ref_point: Tensor | Sequence[float] | None = None,
    outcome_constraints: OutcomeConstraints | None = None,
    X_pending: Tensor | None = None,
    X_avoid: Tensor | None = None,
    X_baseline: Tensor | None = None,
    inequality_constraints: LinearTerms | None = None,
    equality_constraints: LinearTerms | None = None,
    nonlinear_inequality_constraints: NonlinearTerms | None = None,
    fixed_features: Mapping[int, float] | None = None,
    post_processing_func: Callable[[Tensor], Tensor] | None = None,
    discrete_dims: LevelsByColumn | None = None,
    cat_dims: LevelsByColumn | None = None,
    seed: int | None = None,
    options: QHSRIOptions | None = None,
    objective: MCAcquisitionObjective | None = None,
) -> tuple[Tensor, Tensor]:
    """Choose `q` evaluations among `choices`, in place of `optimize_acqf_discrete`.

    Args:
        model: a fitted BoTorch model, whose outputs are maximised.
        choices: `N x d` candidates.
        q: the batch size, up to 10,000,000. The keywords are those of `build_portfolio`.

    Returns:
        `q x d` rows of `choices`, and their portfolio's Sharpe ratio as a scalar tensor.

    Example:
        >>> from botorch.models import SingleTaskGP
        >>> X = torch.rand(12, 2, dtype=torch.float64)
        >>> model = SingleTaskGP(X, -(X - 0.3).square().sum(-1, keepdim=True))
        >>> choices = torch.rand(50, 2, dtype=torch.float64)
        >>> optimize_qhsri_discrete(model, choices, q=200, replicate=True)[0].shape
        torch.Size([200, 2])
    """
    request = Request(
        replicate, min_replicates, max_replicates, allow_fewer, posterior_transform, ref_point,
        outcome_constraints, X_pending, X_avoid, X_baseline, inequality_constraints,
        equality_constraints, nonlinear_inequality_constraints, fixed_features,
        post_processing_func, discrete_dims, cat_dims, seed, options, objective,
    )  # fmt: skip
    return _choose(model, None, choices, as_batch_size(q), request)


class HSRISampling(SamplingStrategy):
    """Pick from candidate sets by qHSRI, in place of `MaxPosteriorSampling`.

    Args:
        model: a fitted BoTorch model. The keywords are those of `build_portfolio`.
        replacement: `MaxPosteriorSampling`'s name for `replicate`.

    Example:
        >>> from botorch.models import SingleTaskGP
        >>> X = torch.rand(12, 2, dtype=torch.float64)
        >>> model = SingleTaskGP(X, -(X - 0.3).square().sum(-1, keepdim=True))
        >>> HSRISampling(model)(torch.rand(3, 500, 2, dtype=torch.float64), num_samples=20).shape
        torch.Size([3, 20, 2])
    """

    def __init__(
        self,
        model: Model,
        *,
        replacement: bool | None = None,
        replicate: bool = False,
        min_replicates: int = 1,
        max_replicates: int | Tensor | Sequence[int] | None = None,
        allow_fewer: bool = False,
        posterior_transform: PosteriorTransform | None = None,
        ref_point: Tensor | Sequence[float] | None = None,
        outcome_constraints: OutcomeConstraints | None = None,
        X_pending: Tensor | None = None,
        X_avoid: Tensor | None = None,
        X_baseline: Tensor | None = None,
        inequality_constraints: LinearTerms | None = None,
        equality_constraints: LinearTerms | None = None,
        nonlinear_inequality_constraints: NonlinearTerms | None = None,
        fixed_features: Mapping[int, float] | None = None,
        post_processing_func: Callable[[Tensor], Tensor] | None = None,
        discrete_dims: LevelsByColumn | None = None,
        cat_dims: LevelsByColumn | None = None,
        seed: int | None = None,
        options: QHSRIOptions | None = None,
        objective: MCAcquisitionObjective | None = None,
    ) -> None:
        super().__init__()
        if replacement is not None:
            if replicate and not replacement:
                raise ValueError("replicate=True contradicts replacement=False.")
            replicate = as_flag("replacement", replacement)
        unwrap(model)
        self.model = model
        self._request = Request(
            replicate, min_replicates, max_replicates, allow_fewer, posterior_transform, ref_point,
            outcome_constraints, X_pending, X_avoid, X_baseline, inequality_constraints,
            equality_constraints, nonlinear_inequality_constraints, fixed_features,
            post_processing_func, discrete_dims, cat_dims, seed, options, objective,
        )  # fmt: skip

    def forward(self, X: Tensor, num_samples: int = 1) -> Tensor:
        """Pick `batch_shape x num_samples x d` rows from `X` (`batch_shape x N x d`)."""
        q = as_batch_size(num_samples, "num_samples")
        X = as_finite("X", X, model_tensor(unwrap(self.model)))
        if X.ndim < 2 or X.numel() == 0:
            raise ValueError(f"X must have shape batch_shape x N x d, got shape {tuple(X.shape)}.")
        request, pools = self._request, X.reshape(-1, *X.shape[-2:])
        caps = request.max_replicates
        if isinstance(caps, Tensor) and caps.shape == X.shape[:-1]:
            requests = [replace(request, max_replicates=c) for c in caps.reshape(len(pools), -1)]
        else:
            requests = [request] * len(pools)
        picks = [
            _choose(self.model, None, x, q, r)[0] for x, r in zip(pools, requests, strict=True)
        ]
        if len(sizes := {len(rows) for rows in picks}) > 1:
            raise ValueError(
                f"allow_fewer=True left batches of sizes {sorted(sizes)}, which do not stack. "
                "Pass one candidate set at a time."
            )
        return torch.stack(picks).reshape(*X.shape[:-2], *picks[0].shape)


def _choose(
    model: Model, bounds: Bounds | None, choices: Tensor | None, q: int, request: Request
) -> tuple[Tensor, Tensor]:
    with evaluating(unwrap(model)):  # once for both steps, so that the model keeps its caches
        portfolio = make_portfolio(model, bounds, choices, request)
        warn_of_extremes(unwrap(model))
        return portfolio._whole_batch(q), portfolio.sharpe_ratio
