"""A problem in the keywords of `Optimizer`, for a closed loop."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from botorch_qhsri._campaign.optimizer import Optimizer
from botorch_qhsri._errors import NoResultError
from botorch_qhsri._problem.misfit import Observations
from botorch_qhsri._study.compare.metrics import score
from botorch_qhsri._study.compare.task import LoopTask, Search

CHECK_RUNS = 10  # fresh runs of a named design, whose mean stands for its unknown true value


class StatedTask(LoopTask):
    """The box of `keywords` as the unit cube. A design is rounded to its levels before it runs.

    Args:
        keywords: of `Optimizer`, `bounds` among them.
        run: the outputs (`n x m`) of designs (`n x d`), with NaN for a failure.
        truth: the same without noise, if that is known.
        targets: for each objective, None or the value from which its distance counts.

    Attributes:
        latest: the designs and outputs of the last `evaluate`, as `run` had them.
    """

    def __init__(
        self,
        keywords: dict[str, Any],
        run: Callable[[Tensor], Tensor],
        truth: Callable[[Tensor], Tensor] | None = None,
        targets: Sequence[float | None] = (),
    ) -> None:
        self.keywords, self._run, self._truth, self._targets = keywords, run, truth, targets
        self.noisy = keywords["noisy"]
        self.low, high = torch.as_tensor(keywords["bounds"], dtype=torch.float64)
        self.width = high - self.low
        self.signs = (torch.as_tensor(keywords["maximize"]) * 2.0 - 1).double().reshape(-1)
        self._observed = None
        if "observed" in keywords:
            self._observed = Observations.read(keywords["observed"], keywords["observed_sd"])

    @property
    def dim(self) -> int:
        return len(self.low)

    @property
    def num_objectives(self) -> int:
        return self.keywords["num_objectives"]

    @cached_property
    def ref_point(self) -> Tensor | None:
        """The stated one, or else the worst value of each objective at 5d Sobol points."""
        if self.num_objectives == 1:
            return None
        if (stated := self.keywords.get("ref_point")) is not None:
            return self.maximised(torch.tensor([stated], dtype=torch.float64))[0]
        X = SobolEngine(self.dim, scramble=True, seed=0).draw(5 * self.dim, dtype=torch.float64)
        Y = self._outcomes(self._run(self.designs(X)))
        return Y[Y.isfinite().all(-1), : self.num_objectives].amin(0)

    def designs(self, X: Tensor) -> Tensor:
        """The valid designs (`n x d`) that are nearest to points of the unit cube."""
        keywords, designs = self.keywords, self.low + self.width * X.clamp(0, 1)
        for key in ("discrete_dims", "cat_dims"):
            for column, listed in (keywords.get(key) or {}).items():
                levels = designs.new_tensor(listed).sort().values
                place = torch.bucketize(designs[:, column].clone(), (levels[1:] + levels[:-1]) / 2)
                designs[:, column] = levels[place]
        for column, value in (keywords.get("fixed_features") or {}).items():
            designs[:, column] = value
        rounded = keywords.get("post_processing_func")
        return rounded(designs[:, None])[:, 0] if rounded else designs

    def to_unit(self, designs: Tensor) -> Tensor:
        return (designs.to(self.low) - self.low) / self.width.where(self.width > 0, 1)

    def evaluate(self, X: Tensor) -> Tensor:
        designs = self.designs(X)
        self.latest = designs, self._run(designs)
        return self._outcomes(self.latest[1])

    def true_score(self, X: Tensor) -> float:
        designs = self.designs(X)
        if self._truth is not None:
            return score(self._outcomes(self._truth(designs)), self.ref_point)
        if len(X) == 0:
            return score(X.new_empty(0, self.num_objectives), self.ref_point)
        outputs = self._run(designs.repeat(CHECK_RUNS, 1))
        means = self._scored(outputs).unflatten(0, (CHECK_RUNS, -1)).nanmean(0)
        return score(self._with_slacks(means), self.ref_point)

    def evaluated_score(self, X: Tensor, Y: Tensor) -> float | None:
        return None if self.noisy else score(Y, self.ref_point)

    def maximised(self, objectives: Tensor) -> Tensor:
        """Values of the objectives (`n x k`), turned so that more is better."""
        objectives = objectives.clone()
        for column, target in enumerate(self._targets):
            if target is not None:
                objectives[:, column] = (objectives[:, column] - target).abs()
        return self.signs * objectives

    def _outcomes(self, outputs: Tensor) -> Tensor:
        return self._with_slacks(self._scored(outputs))

    def _scored(self, outputs: Tensor) -> Tensor:
        """The objectives and the limited outputs, with the misfit in place of observed ones."""
        if self._observed is None:
            return outputs
        misfit = torch.from_numpy(self._observed.misfit(outputs.numpy()))
        return torch.cat([misfit[:, None], outputs[:, len(self._observed) :]], -1)

    def _with_slacks(self, scored: Tensor) -> Tensor:
        k, limits = self.num_objectives, self.keywords["outcome_constraints"].values()
        columns = [self.maximised(scored[:, :k])]
        for values, (lower, upper) in zip(scored.T[k:, :, None], limits, strict=True):
            columns += [] if lower is None else [values - lower]
            columns += [] if upper is None else [upper - values]
        return torch.cat(columns, -1)


class StatedSearch(Search):
    """`Optimizer`, which gets the problem as it was stated, and each run's own outputs."""

    task: StatedTask

    def __init__(self, task: StatedTask, q: int, seed: int, like: Tensor) -> None:
        super().__init__(task, q, seed, like)
        bounds = torch.as_tensor(task.keywords["bounds"], dtype=like.dtype, device=like.device)
        keywords: dict[str, Any] = task.keywords | {"bounds": bounds, "seed": seed}
        self.optimizer = Optimizer(**keywords)

    def tell(self, X: Tensor, Y: Tensor) -> None:
        self.optimizer.tell(*self.task.latest)

    def ask(self) -> Tensor:
        return self.task.to_unit(self.optimizer.ask(self.q))

    def best(self) -> tuple[Tensor, Tensor]:
        task, k = self.task, self.task.num_objectives
        try:
            X, Y = self.optimizer.best()
        except NoResultError:  # nothing is feasible yet
            return task.low.new_empty(0, task.dim), task.low.new_empty(0, k)
        return task.to_unit(X), task.maximised(Y[:, :k].to(task.low))
