"""One closed loop: fit, choose a batch, evaluate, and again."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, cast

import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from botorch_qhsri._study.compare.limits import LimitError, Limits
from botorch_qhsri._study.compare.methods import Method, Standalone, Step, fit_model, sobol
from botorch_qhsri._study.compare.metrics import Seconds, best_rows, score, timed
from botorch_qhsri._study.compare.task import LoopTask


@dataclass(frozen=True)
class Plan:
    """`batches` batches of `q`.

    The start is `initial` Sobol designs (default 5d), each run `replicates` times if noisy. With
    `initial=0` the method makes its own start, out of its batches. `kernel`, for the shared model,
    is "matern52" as in the paper, or None for the model's default.
    """

    q: int
    batches: int
    initial: int | None = None
    replicates: int = 5
    kernel: str | None = None

    def initial_count(self, dim: int) -> int:
        return 5 * dim if self.initial is None else self.initial


def closed_loop(
    task: LoopTask,
    method: Method,
    plan: Plan,
    seed: int,
    like: Tensor,
    limits: Limits,
    on_batch: Callable[[], object] = lambda: None,
) -> dict:
    """Run `method` once, on the device and in the dtype of `like`.

    Returns:
        `seed`, `status` ("done", or the limit that ended the run) and `trace`. The trace
        holds lists with one entry for the initial design and one for each batch:
        `evaluations`, `unique`; the noise-free score (best value or hypervolume) of the
        `evaluated` designs and of the `estimated` optimum; the model's own `predicted` score; and
        the `fit_` and `select_` `wall` and `cpu` seconds that went into choosing that batch.
        A `Standalone` method's fit counts as selection.
    """
    with torch.random.fork_rng():
        loop = _Loop(task, method, plan, seed, like, limits)
        status = "done"
        try:
            for _ in range(plan.batches):
                loop.advance()
                on_batch()
        except LimitError as error:
            status = str(error)
        except torch.cuda.OutOfMemoryError:
            status = "out of device memory"
        loop.finish()
    trace = {key: [row[key] for row in loop.rows] for key in loop.rows[0]}
    return {"seed": seed, "status": status, "trace": trace}


class _Loop:
    """The data of a run so far, in float64 on the CPU, and a row of metrics for each batch."""

    def __init__(
        self, task: LoopTask, method: Method, plan: Plan, seed: int, like: Tensor, limits: Limits
    ) -> None:
        self.task, self.method, self.plan, self.seed = task, method, plan, seed
        self.like, self.limits = like, limits
        self.sobol = SobolEngine(task.dim, scramble=True, seed=seed)
        self.rows: list[dict] = []
        self.model: Any = None
        self.search: Any = None
        self.told = 0
        if isinstance(method, Standalone):
            self.search = method.kind(task, plan.q, seed, like, **method.keywords)
        self.X = torch.empty(0, task.dim, dtype=torch.float64)
        self.Y = self.X.new_empty(0, task.num_objectives)
        self._reseed(0)
        if count := plan.initial_count(task.dim):
            if task.pool is None:
                X = self.sobol.draw(count, dtype=torch.float64)
            else:
                X = task.pool[torch.randperm(len(task.pool))[:count]]
            self._evaluate(X.repeat_interleave(plan.replicates if task.noisy else 1, 0))
        self._record(Seconds(), Seconds())

    def advance(self) -> None:
        fit, select, batch = self._choose() if self.search is None else self._ask()
        self._reseed(0)
        self._evaluate(batch.detach().to(self.X))
        self._record(fit, select)

    def finish(self) -> None:
        if not self.task.noisy or not len(self.X):
            return
        if self.rows[-1]["predicted"] is None:
            if self.search is None:
                self._fit()
            else:
                self._tell()
                self._estimate(*self.search.best())
        if self.task.costly:
            self.rows[-1]["estimated"] = self.task.true_score(self.estimate)

    def _choose(self) -> tuple[Seconds, Seconds, Tensor]:
        """A batch from the shared model. Sobol's fit serves only its estimate, and is untimed."""
        uses_model = self.method is not sobol
        fit = self._fit() if len(self.X) and (uses_model or self.task.noisy) else Seconds()
        self._reseed(2)
        step = self._step()
        with timed(self.like.device) as select:
            batch = cast(Callable, self.method)(step)
        step.check()
        return fit if uses_model else Seconds(), select, batch

    def _ask(self) -> tuple[Seconds, Seconds, Tensor]:
        """A batch from a method's own search. Its estimate is timed, since that fits its model."""
        check = self.limits.start()
        with timed(self.like.device) as select:
            best = None
            if len(self.X):
                self._tell()
                best = self.search.best() if self.task.noisy else None
            self._reseed(2)
            batch = self.search.ask()
        if best is not None:
            self._estimate(*best)
        check()
        return Seconds(), select, batch

    def _tell(self) -> None:
        self._reseed(1)
        self.search.tell(self.X[self.told :].to(self.like), self.Y[self.told :].to(self.like))
        self.told = len(self.X)

    def _evaluate(self, X: Tensor) -> None:
        Y = self.task.evaluate(X)
        self.X, self.Y = torch.cat([self.X, X]), torch.cat([self.Y, Y]) if len(self.Y) else Y

    def _successes(self) -> tuple[Tensor, Tensor]:
        """The designs and outcomes of the runs that did not fail."""
        rows = self.Y.isfinite().all(-1)
        return self.X[rows], self.Y[rows]

    def _reseed(self, stage: int) -> None:
        """Noise, fits and methods each draw from a stream that the others cannot shift."""
        torch.manual_seed((self.seed * 100_000 + len(self.rows)) * 3 + stage)

    def _fit(self) -> Seconds:
        self._reseed(1)
        X, Y = self._successes()
        data = X.to(self.like), Y.to(self.like)
        with timed(self.like.device) as seconds:
            self.model = fit_model(*data, self.task.noisy, self.model, self.plan.kernel)
        if self.task.noisy:
            designs = X.unique(dim=0)
            with torch.no_grad():
                parts = designs.to(self.like).split(512)
                mean = torch.cat([self.model.posterior(part).mean for part in parts]).to(self.Y)
            best = best_rows(mean, self.task.num_objectives)
            self._estimate(designs[best], mean[best])
        return seconds

    def _estimate(self, designs: Tensor, means: Tensor) -> None:
        """Note the designs that a model takes for the best, with what it expects of them."""
        self.estimate = designs.to(self.X)
        self.rows[-1]["predicted"] = score(means.to(self.Y), self.task.ref_point)
        if not self.task.costly:
            self.rows[-1]["estimated"] = self.task.true_score(self.estimate)

    def _step(self) -> Step:
        task, choices = self.task, None
        if task.pool is not None:
            choices = task.pool[torch.cdist(task.pool, self.X, p=1).amin(-1) > 1e-5].to(self.like)
        X, Y = self._successes()
        return Step(
            model=self.model,
            X=X.to(self.like),
            Y=Y.to(self.like),
            q=self.plan.q,
            noisy=task.noisy,
            ref_point=None if task.ref_point is None else task.ref_point.to(self.like),
            choices=choices,
            sobol=self.sobol,
            check=self.limits.start(),
        )

    def _record(self, fit: Seconds, select: Seconds) -> None:
        evaluated = self.task.evaluated_score(self.X, self.Y) if len(self.X) else None
        self.rows.append(
            {
                "evaluations": len(self.X),
                "unique": len(self.X.to(self.like.dtype).unique(dim=0)),
                "evaluated": evaluated,
                "estimated": None if self.task.noisy else evaluated,
                "predicted": None,
                "fit_wall": round(fit.wall, 4),
                "fit_cpu": round(fit.cpu, 4),
                "select_wall": round(select.wall, 4),
                "select_cpu": round(select.cpu, 4),
            }
        )
