"""The methods under comparison.

Most map one `Step` of a campaign to a batch (`q x d`). The others are `Standalone`.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from botorch.acquisition import AcquisitionFunction, LogExpectedImprovement
from botorch.acquisition.logei import qLogExpectedImprovement, qLogNoisyExpectedImprovement
from botorch.acquisition.multi_objective.logei import (
    qLogExpectedHypervolumeImprovement,
    qLogNoisyExpectedHypervolumeImprovement,
)
from botorch.models import ModelListGP
from botorch.models.model import Model
from botorch.optim import optimize_acqf, optimize_acqf_discrete
from botorch.sampling import SobolQMCNormalSampler
from botorch.sampling.pathwise import get_matheron_path_model
from botorch.utils.multi_objective.box_decompositions import FastNondominatedPartitioning
from botorch.utils.sampling import optimize_posterior_samples
from torch import Tensor
from torch.quasirandom import SobolEngine

import botorch_qhsri
from benchmarks.harness.qaei import qLogApproximateEI
from benchmarks.harness.standalone import CMASearch, Search, Standalone, TPESearch, product
from benchmarks.harness.turbo import TurboSearch
from benchmarks.problems import Task


@dataclass
class Step:
    """What a method may know. Torch's global generator is seeded before each step.

    Attributes:
        model: Fitted to `X` (`n x d`, unit cube) and `Y` (`n x m`, maximised).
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
    def latent_model(self) -> Model:
        """The same posterior as stock BoTorch models, so that peers take their fastest paths."""
        parts = getattr(self.model, "latent_models", None)
        if parts is None:
            return self.model
        return parts[0] if len(parts) == 1 else ModelListGP(*parts)


Method = Callable[[Step], Tensor] | Standalone


def qhsri(step: Step, options: "botorch_qhsri.QHSRIOptions | None" = None) -> Tensor:
    """The generator on the peers' model, replicating on noisy problems."""
    keywords = {"replicate": step.noisy, "ref_point": step.ref_point, "options": options}
    if step.choices is None:
        return botorch_qhsri.optimize_qhsri(step.model, step.bounds, step.q, **keywords)[0]
    return botorch_qhsri.optimize_qhsri_discrete(step.model, step.choices, step.q, **keywords)[0]


def qhsri_paper(step: Step) -> Tensor:
    """qHSRI as the paper describes it."""
    return qhsri(step, botorch_qhsri.QHSRIOptions.paper())


def front_pick(step: Step) -> Tensor:
    """The paper's PF: distinct designs at random from the front that `qhsri_paper` weighs."""
    portfolio = _portfolio(step, botorch_qhsri.QHSRIOptions.paper(), replicate=False)
    front, behind = portfolio.X[portfolio.on_front], portfolio.X[~portfolio.on_front]
    return torch.cat([front[torch.randperm(len(front))], behind])[: step.q]


def _portfolio(
    step: Step, options: "botorch_qhsri.QHSRIOptions | None", replicate: bool
) -> "botorch_qhsri.Portfolio":
    space = {"bounds": step.bounds} if step.choices is None else {"choices": step.choices}
    return botorch_qhsri.build_portfolio(
        step.model, **space, replicate=replicate, ref_point=step.ref_point, options=options
    )


def sobol(step: Step) -> Tensor:
    """The next points of the initial design's sequence; on a pool, a uniform pick."""
    if step.choices is not None:
        return step.choices[torch.randperm(len(step.choices))[: step.q]]
    return step.sobol.draw(step.q, dtype=torch.float64).to(step.X)


def thompson(step: Step) -> Tensor:
    """The maximisers of q posterior paths: 1,024 raw samples, 2 restarts each."""
    paths = get_matheron_path_model(step.latent_model, sample_shape=torch.Size([step.q]))
    paths.register_forward_pre_hook(step.check)
    X, _ = optimize_posterior_samples(paths, step.bounds, raw_samples=1024, num_restarts=2)
    return X.reshape(step.q, -1)


def qlogei(step: Step) -> Tensor:
    """Sequential qLogEI, 128 Monte Carlo samples."""
    acquisition = qLogExpectedImprovement(step.latent_model, step.Y.max(), sampler=_sampler(128))
    return _maximise(acquisition, step, around_best=True)


class WarpedQLogEI(Search):
    """`qlogei` on `fit_gp(warp="auto")`, in the warped space, where that model is Gaussian."""

    def __init__(self, task: Task, q: int, seed: int, like: Tensor) -> None:
        super().__init__(task, q, seed, like)
        X, Y = like.new_empty(0, task.dim), like.new_empty(0, 1)
        self.step = Step(None, X, Y, q, False, None, None, None, lambda *_: None)

    def tell(self, X: Tensor, Y: Tensor) -> None:
        self.step.X, self.step.Y = torch.cat([self.step.X, X]), torch.cat([self.step.Y, Y])

    def ask(self) -> Tensor:
        step = self.step
        step.model = model = botorch_qhsri.fit_gp(
            step.X, step.Y, step.bounds, warm_start=step.model, seed=self.seed, warp="auto"
        )
        if hasattr(model, "latent"):  # it is absent if no warp was chosen
            step = replace(step, model=model.latent, Y=model.outcome_transform(step.Y)[0])
        return qlogei(step)


def qaei(step: Step) -> Tensor:
    """Sequential qAEI, optimised as qLogEI is."""
    return _maximise(qLogApproximateEI(step.latent_model, step.Y.max()), step, around_best=True)


def top_ei(step: Step) -> Tensor:
    """The q designs of a pool with the largest expected improvement."""
    with torch.no_grad():
        values = LogExpectedImprovement(step.latent_model, step.Y.max())(step.choices[:, None])
    return step.choices[values.topk(step.q).indices]


def qlognei(step: Step) -> Tensor:
    """Sequential qLogNEI on a pruned baseline, 128 Monte Carlo samples."""
    acquisition = qLogNoisyExpectedImprovement(
        step.latent_model, step.X.unique(dim=0), sampler=_sampler(128), prune_baseline=True
    )
    return _maximise(acquisition, step, around_best=True)


def qlogehvi(step: Step) -> Tensor:
    """Sequential qLogEHVI, 64 Monte Carlo samples. Its cost doubles with each point of a batch."""
    boxes = FastNondominatedPartitioning(step.ref_point, step.Y)
    acquisition = qLogExpectedHypervolumeImprovement(
        step.latent_model, step.ref_point, boxes, sampler=_sampler(64)
    )
    return _maximise(acquisition, step, around_best=False)


def qlognehvi(step: Step) -> Tensor:
    """Sequential qLogNEHVI on a pruned baseline, 64 Monte Carlo samples."""
    acquisition = qLogNoisyExpectedHypervolumeImprovement(
        step.latent_model,
        step.ref_point,
        step.X.unique(dim=0),
        sampler=_sampler(64),
        prune_baseline=True,
    )
    return _maximise(acquisition, step, around_best=False)


def _sampler(samples: int) -> SobolQMCNormalSampler:
    return SobolQMCNormalSampler(torch.Size([samples]))


def _maximise(acquisition: AcquisitionFunction, step: Step, around_best: bool) -> Tensor:
    acquisition.register_forward_pre_hook(step.check)
    if step.choices is not None:
        return optimize_acqf_discrete(acquisition, step.q, step.choices, max_batch_size=128)[0]
    options = {"maxiter": 50, "init_batch_limit": 128, "sample_around_best": around_best}
    X, _ = optimize_acqf(
        acquisition,
        step.bounds,
        step.q,
        num_restarts=4,
        raw_samples=256,
        options=options,
        sequential=True,
    )
    return X


METHODS: dict[str, Method] = {
    "qhsri": product(),
    "qhsri-distinct": product(replicate=False),
    "qhsri-generator": qhsri,
    "qhsri-paper": qhsri_paper,
    "pf": front_pick,
    "qlogei": qlogei,
    "qlogei-warped": Standalone(WarpedQLogEI),
    "qaei": qaei,
    "top-ei": top_ei,
    "qlognei": qlognei,
    "qlogehvi": qlogehvi,
    "qlognehvi": qlognehvi,
    "thompson": thompson,
    "turbo": Standalone(TurboSearch),
    "cma": Standalone(CMASearch),
    "tpe": Standalone(TPESearch),
    "sobol": sobol,
}
NO_POOL = {"qlogei-warped", "thompson", "turbo", "cma", "tpe"}
POOL_ONLY = {"top-ei"}
OWN_START = {"qhsri", "qhsri-distinct", "sobol"}  # need no shared initial design
ONE_OBJECTIVE = {"qlogei", "qaei", "top-ei", "qlognei", *NO_POOL}
SEVERAL_OBJECTIVES = {"qlogehvi", "qlognehvi"}
NOISE_FREE = {  # each with a method to use under noise
    **dict.fromkeys(ONE_OBJECTIVE - {"qlognei", "thompson"}, "qlognei"),
    "qlogehvi": "qlognehvi",
}
