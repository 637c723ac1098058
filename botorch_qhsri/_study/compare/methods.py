"""Ways to choose a batch (`q x d`) from one shared model."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, cast

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.acquisition.logei import qLogNoisyExpectedImprovement
from botorch.acquisition.multi_objective.logei import qLogNoisyExpectedHypervolumeImprovement
from botorch.acquisition.multi_objective.objective import IdentityMCMultiOutputObjective
from botorch.acquisition.objective import GenericMCObjective
from botorch.fit import fit_gpytorch_mll
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.model import Model
from botorch.models.utils.gpytorch_modules import get_covar_module_with_dim_scaled_prior
from botorch.optim import optimize_acqf, optimize_acqf_discrete
from botorch.sampling import SobolQMCNormalSampler
from botorch.sampling.pathwise import get_matheron_path_model
from botorch.utils.sampling import optimize_posterior_samples, sample_simplex
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor
from torch.quasirandom import SobolEngine

from botorch_qhsri._models import fit_gp
from botorch_qhsri._options import QHSRIOptions
from botorch_qhsri._qhsri.generators import optimize_qhsri, optimize_qhsri_discrete
from botorch_qhsri._study.compare.metrics import best_rows
from botorch_qhsri._study.compare.task import Search

FIT_ITERATIONS = 40
RAW_SAMPLES = 1024  # of Thompson sampling


@dataclass
class Step:
    """What a method may know. Torch's global generator is seeded before each step.

    Attributes:
        model: Fitted to `X` (`n x d`, unit cube) and `Y` (`n x m`, as a `LoopTask` gives them).
        choices: On a pool problem, the designs (`N x d`) not yet run.
        sobol: The sequence that gave the initial design, just after its last used point.
        check: Raises once the method is over its time or memory limit.
    """

    model: Model
    X: Tensor
    Y: Tensor
    q: int
    noisy: bool
    ref_point: Tensor | None
    choices: Tensor | None
    sobol: SobolEngine
    check: Callable[..., None]

    @property
    def bounds(self) -> Tensor:
        return torch.stack([torch.zeros_like(self.X[0]), torch.ones_like(self.X[0])])

    @property
    def num_objectives(self) -> int:
        return 1 if self.ref_point is None else len(self.ref_point)

    @property
    def slacks(self) -> range:
        """The columns of `Y` that must be 0 or more."""
        return range(self.num_objectives, self.Y.shape[1])

    @property
    def latent_model(self) -> Model:
        """The same posterior as stock BoTorch models, so that peers take their fastest paths."""
        parts = getattr(self.model, "latent_models", None)
        if parts is None:
            return self.model
        return parts[0] if len(parts) == 1 else ModelListGP(*parts)


@dataclass(frozen=True)
class Standalone:
    """A method that starts a `kind` of search for each run, with `keywords`."""

    kind: Callable[..., Search]
    keywords: dict = field(default_factory=dict)


Method = Callable[[Step], Tensor] | Standalone


def fit_model(
    X: Tensor, Y: Tensor, noisy: bool = False, previous: Any = None, kernel: str | None = None
) -> Model:
    """The model that methods share: BoTorch's default GP, or `fit_gp`'s under noise."""
    if noisy:
        bounds = torch.stack([torch.zeros_like(X[0]), torch.ones_like(X[0])])
        return fit_gp(X, Y, bounds, noisy=True, warm_start=previous, kernel=kernel or "auto")
    models = []
    for y in Y.split(1, -1):
        covariance = get_covar_module_with_dim_scaled_prior(
            X.shape[1], use_rbf_kernel=kernel != "matern52"
        )
        model = SingleTaskGP(X, y, covar_module=covariance)
        models.append(model)
        fit_gpytorch_mll(
            ExactMarginalLogLikelihood(model.likelihood, model),
            optimizer_kwargs={"options": {"maxiter": FIT_ITERATIONS}},
        )
    return models[0] if len(models) == 1 else ModelListGP(*models)


def generator(step: Step, options: QHSRIOptions | None = None) -> Tensor:
    """The drop-in call, replicating on noisy problems."""
    keywords: dict[str, Any] = {"replicate": step.noisy, "ref_point": step.ref_point}
    keywords["outcome_constraints"] = dict.fromkeys(step.slacks, (0.0, None)) or None
    if step.choices is None:
        return optimize_qhsri(step.model, step.bounds, step.q, options=options, **keywords)[0]
    return optimize_qhsri_discrete(step.model, step.choices, step.q, options=options, **keywords)[0]


def sobol(step: Step) -> Tensor:
    """The next points of the initial design's sequence; on a pool, a uniform pick."""
    if step.choices is not None:
        return step.choices[torch.randperm(len(step.choices))[: step.q]]
    return step.sobol.draw(step.q, dtype=torch.float64).to(step.X)


def thompson(step: Step) -> Tensor:
    """The maximisers of q posterior paths. With one outcome, each has 2 restarts of L-BFGS-B."""
    paths = get_matheron_path_model(step.latent_model, sample_shape=torch.Size([step.q]))
    paths.register_forward_pre_hook(step.check)
    if step.Y.shape[1] > 1:
        return _best_candidates(paths, step)
    X, _ = optimize_posterior_samples(paths, step.bounds, raw_samples=RAW_SAMPLES, num_restarts=2)
    return X.reshape(step.q, -1)


@torch.no_grad()
def _best_candidates(paths: Model, step: Step) -> Tensor:
    """For each path, the candidate with the least violation, or else the best Chebyshev value.

    Half of the candidates are uniform, and half perturb the best runs on scales from 0.001 to 0.3.
    """
    k, count, X = step.num_objectives, max(RAW_SAMPLES, step.q), step.X
    rows = best_rows(step.Y, k)
    centres = X[rows[torch.randint(len(rows), (count,))]]
    scales = 10 ** torch.empty_like(centres[:, :1]).uniform_(-3, -0.5)
    near = (centres + scales * torch.randn_like(centres)).clamp(0, 1)
    candidates = torch.cat([torch.rand_like(near), near]).unique(dim=0)
    draws = paths(candidates)
    values, spread = draws[..., :k], step.Y.std(0).nan_to_num(1).clamp_min(1e-30)
    ideal = values.amax(1, keepdim=True)
    unit = spread[:k] if k == 1 else (ideal - step.ref_point).maximum(0.1 * spread[:k])
    weighted = sample_simplex(k, step.q).to(X)[:, None] * (ideal - values) / unit
    costs = weighted.amax(-1) + 0.05 * weighted.sum(-1)
    violation = (-draws[..., k:] / spread[k:]).relu().sum(-1)
    costs = torch.where(violation > 0, costs.max() + violation, costs)
    picks = []
    for row in costs:  # no candidate twice
        picks.append(row.argmin())
        costs[:, picks[-1]] = torch.inf
    return candidates[torch.stack(picks)]


def qlognei(step: Step) -> Tensor:
    """Sequential qLogNEI on a pruned baseline, 128 Monte Carlo samples."""
    acquisition = qLogNoisyExpectedImprovement(
        step.latent_model,
        step.X.unique(dim=0),
        sampler=sampler(128),
        prune_baseline=True,
        **_limited(step, GenericMCObjective(_first)),
    )
    return maximise(acquisition, step, around_best=True)


def qlognehvi(step: Step) -> Tensor:
    """Sequential qLogNEHVI on a pruned baseline, 64 Monte Carlo samples."""
    acquisition = qLogNoisyExpectedHypervolumeImprovement(
        step.latent_model,
        cast(Tensor, step.ref_point),
        step.X.unique(dim=0),
        sampler=sampler(64),
        prune_baseline=True,
        **_limited(step, IdentityMCMultiOutputObjective(list(range(step.num_objectives)))),
    )
    return maximise(acquisition, step, around_best=False)


def _limited(step: Step, objective: Any) -> dict[str, Any]:
    """BoTorch's keywords for the outcome limits, if there are any."""
    constraints = [partial(_violation, column) for column in step.slacks]
    return {"objective": objective, "constraints": constraints} if constraints else {}


def _first(Y: Tensor, X: Tensor | None = None) -> Tensor:
    return Y[..., 0]


def _violation(column: int, Y: Tensor) -> Tensor:
    return -Y[..., column]


def sampler(samples: int) -> SobolQMCNormalSampler:
    return SobolQMCNormalSampler(torch.Size([samples]))


def maximise(acquisition: AcquisitionFunction, step: Step, around_best: bool) -> Tensor:
    """A batch, one point after another: 256 raw samples, 4 restarts and 50 iterations each."""
    acquisition.register_forward_pre_hook(step.check)
    if step.choices is not None:
        return optimize_acqf_discrete(acquisition, step.q, step.choices, max_batch_size=128)[0]
    X, _ = optimize_acqf(
        acquisition,
        step.bounds,
        step.q,
        num_restarts=4,
        raw_samples=256,
        options={"maxiter": 50, "init_batch_limit": 128, "sample_around_best": around_best},
        sequential=True,
    )
    return X
