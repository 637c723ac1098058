"""The methods under comparison: those of `qhsri compare`, and further ones.

Most map one `Step` of a campaign to a batch (`q x d`). The others are `Standalone`.
"""

from collections.abc import Callable
from dataclasses import replace

import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.acquisition.logei import qLogExpectedImprovement
from botorch.acquisition.multi_objective.logei import qLogExpectedHypervolumeImprovement
from botorch.utils.multi_objective.box_decompositions import FastNondominatedPartitioning
from torch import Tensor

import botorch_qhsri
from benchmarks.harness.qaei import qLogApproximateEI
from benchmarks.harness.standalone import CMASearch, TPESearch, product
from benchmarks.harness.turbo import TurboSearch
from benchmarks.problems import Task
from botorch_qhsri._study.compare.methods import (
    Method,
    Standalone,
    Step,
    generator,
    maximise,
    qlognehvi,
    qlognei,
    sampler,
    sobol,
    thompson,
)
from botorch_qhsri._study.compare.task import Search


def qhsri_paper(step: Step) -> Tensor:
    """qHSRI as the paper describes it."""
    return generator(step, botorch_qhsri.QHSRIOptions.paper())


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


def qlogei(step: Step) -> Tensor:
    """Sequential qLogEI, 128 Monte Carlo samples."""
    acquisition = qLogExpectedImprovement(step.latent_model, step.Y.max(), sampler=sampler(128))
    return maximise(acquisition, step, around_best=True)


class OnWarpedModel(Search):
    """A method on `fit_gp(warp="auto")`. A peer works in the warped space, which is Gaussian."""

    def __init__(self, task: Task, q: int, seed: int, like: Tensor, choose: Callable) -> None:
        super().__init__(task, q, seed, like)
        self.choose = choose
        X, Y = like.new_empty(0, task.dim), like.new_empty(0, task.num_objectives)
        ref_point = None if task.ref_point is None else task.ref_point.to(like)
        self.step = Step(None, X, Y, q, False, ref_point, None, None, lambda *_: None)

    def tell(self, X: Tensor, Y: Tensor) -> None:
        self.step.X, self.step.Y = torch.cat([self.step.X, X]), torch.cat([self.step.Y, Y])

    def ask(self) -> Tensor:
        step = self.step
        step.model = model = botorch_qhsri.fit_gp(
            step.X, step.Y, step.bounds, warm_start=step.model, seed=self.seed, warp="auto"
        )
        if self.choose is not generator and hasattr(model, "latent"):  # absent without a warp
            step = replace(step, model=model.latent, Y=model.outcome_transform(step.Y)[0])
        return self.choose(step)


def qaei(step: Step) -> Tensor:
    """Sequential qAEI, optimised as qLogEI is."""
    return maximise(qLogApproximateEI(step.latent_model, step.Y.max()), step, around_best=True)


def top_ei(step: Step) -> Tensor:
    """The q designs of a pool with the largest expected improvement."""
    with torch.no_grad():
        values = LogExpectedImprovement(step.latent_model, step.Y.max())(step.choices[:, None])
    return step.choices[values.topk(step.q).indices]


def qlogehvi(step: Step) -> Tensor:
    """Sequential qLogEHVI, 64 Monte Carlo samples. Its cost doubles with each point of a batch."""
    boxes = FastNondominatedPartitioning(step.ref_point, step.Y)
    acquisition = qLogExpectedHypervolumeImprovement(
        step.latent_model, step.ref_point, boxes, sampler=sampler(64)
    )
    return maximise(acquisition, step, around_best=False)


METHODS: dict[str, Method] = {
    "qhsri": product(),
    "qhsri-distinct": product(replicate=False),
    "qhsri-generator": generator,
    "qhsri-warped": Standalone(OnWarpedModel, {"choose": generator}),
    "qhsri-paper": qhsri_paper,
    "pf": front_pick,
    "qlogei": qlogei,
    "qlogei-warped": Standalone(OnWarpedModel, {"choose": qlogei}),
    "qaei": qaei,
    "top-ei": top_ei,
    "qlognei": qlognei,
    "qlogehvi": qlogehvi,
    "qlognehvi": qlognehvi,
    "thompson": thompson,
    "thompson-warped": Standalone(OnWarpedModel, {"choose": thompson}),
    "turbo": Standalone(TurboSearch),
    "cma": Standalone(CMASearch),
    "tpe": Standalone(TPESearch),
    "sobol": sobol,
}
NO_POOL = {"qhsri-warped", "qlogei-warped", "thompson-warped", "thompson", "turbo", "cma", "tpe"}
POOL_ONLY = {"top-ei"}
OWN_START = {"qhsri", "qhsri-distinct", "sobol"}  # need no shared initial design
ONE_OBJECTIVE = {"qlogei", "qaei", "top-ei", "qlognei", *NO_POOL} - {"thompson", "qhsri-warped"}
SEVERAL_OBJECTIVES = {"qlogehvi", "qlognehvi"}
NOISE_FREE = {  # each with a method to use under noise
    **dict.fromkeys(ONE_OBJECTIVE - {"qlognei"}, "qlognei"),
    "qhsri-warped": "qhsri-generator",
    "qlogehvi": "qlognehvi",
}
