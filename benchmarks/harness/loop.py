"""One closed loop: fit, choose a batch, evaluate, and again."""

from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.model import Model
from botorch.models.utils.gpytorch_modules import get_covar_module_with_dim_scaled_prior
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor
from torch.quasirandom import SobolEngine

import botorch_qhsri
from benchmarks.harness.limits import LimitError, Limits
from benchmarks.harness.methods import METHODS, Method, Step
from benchmarks.harness.metrics import Seconds, pareto_mask, score, timed
from benchmarks.harness.standalone import Search, Standalone
from benchmarks.problems import Data, Task, make_task

FIT_ITERATIONS = 40


@dataclass(frozen=True)
class Case:
    """A method on a problem, for `batches` batches of `q`.

    The start is `initial` Sobol designs (default 5d), each run `replicates` times if noisy. With
    `initial=0` the method makes its own start, out of its batches. `kernel`, for the shared model,
    is "matern52" as in the paper, or None for the model's default.
    """

    problem: str
    method: str
    q: int
    batches: int
    initial: int | None = None
    replicates: int = 5
    kernel: str | None = None

    def initial_count(self, dim: int) -> int:
        return 5 * dim if self.initial is None else self.initial


@dataclass(frozen=True)
class Setup:
    """Where and within which limits cases run."""

    device: str = "cpu"
    dtype: str = "float64"
    limits: Limits = field(default_factory=Limits)
    data: Data = field(default_factory=Data)


def run_loop(
    case: Case,
    seed: int,
    setup: Setup | None = None,
    method: Method | None = None,
    on_batch: Callable[[], object] = lambda: None,
) -> dict:
    """Run `case` once. `method`, if given, stands in for the one that the case names.

    Returns:
        `seed`, `status` ("done", or the limit that ended the run), `optimum` and `trace`. The trace
        holds lists with one entry for the initial design and one for each batch:
        `evaluations`, `unique`; the noise-free score (best value or hypervolume) of the
        `evaluated` designs and of the `estimated` optimum; the model's own `predicted` score; and
        the `fit_` and `select_` `wall` and `cpu` seconds that went into choosing that batch.
        A `Standalone` method's fit counts as selection.
        A problem with a design to beat adds its value as `baseline`.
    """
    setup = setup or Setup()
    task = make_task(case.problem, setup.data).for_seed(seed)
    with torch.random.fork_rng():
        campaign = _Campaign(task, case, seed, setup, method or METHODS[case.method])
        status = "done"
        try:
            for _ in range(case.batches):
                campaign.advance()
                on_batch()
        except LimitError as error:
            status = str(error)
        except torch.cuda.OutOfMemoryError:
            status = "out of device memory"
        campaign.finish()
    trace = {key: [row[key] for row in campaign.rows] for key in campaign.rows[0]}
    run = {"seed": seed, "status": status, "optimum": task.optimum, "trace": trace}
    if task.baseline is not None:
        run["baseline"] = task.baseline_value
    return run


def final_gap(run: dict) -> float:
    """How far the last estimated optimum of a run is from the true one."""
    return run["optimum"] - run["trace"]["estimated"][-1]


def fit_model(
    X: Tensor,
    Y: Tensor,
    noisy: bool = False,
    previous: Model | None = None,
    kernel: str | None = None,
) -> Model:
    """The model that methods share: BoTorch's default GP, or `fit_gp`'s under noise."""
    if noisy:
        bounds = torch.stack([torch.zeros_like(X[0]), torch.ones_like(X[0])])
        chosen = {} if kernel is None else {"kernel": kernel}
        return botorch_qhsri.fit_gp(X, Y, bounds, noisy=True, warm_start=previous, **chosen)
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


class _Campaign:
    """The data of a run so far, in float64 on the CPU, and a row of metrics for each batch."""

    def __init__(self, task: Task, case: Case, seed: int, setup: Setup, method: Method) -> None:
        self.task, self.case, self.seed, self.setup, self.method = task, case, seed, setup, method
        self.like = torch.empty(0, device=setup.device, dtype=getattr(torch, setup.dtype))
        self.sobol = SobolEngine(task.dim, scramble=True, seed=seed)
        self.rows: list[dict] = []
        self.model: Model | None = None
        self.search: Search | None = None
        self.told = 0
        if isinstance(method, Standalone):
            self.search = method.kind(task, case.q, seed, self.like, **method.keywords)
        self.X = torch.empty(0, task.dim, dtype=torch.float64)
        self.Y = self.X.new_empty(0, task.problem.num_objectives)
        self._reseed(0)
        if count := case.initial_count(task.dim):
            if task.pool is None:
                X = self.sobol.draw(count, dtype=torch.float64)
            else:
                X = task.pool[torch.randperm(len(task.pool))[:count]]
            self._evaluate(X.repeat_interleave(case.replicates if task.noisy else 1, 0))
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
                self._estimate(*self._tell())
        if self.task.costly:
            self.rows[-1]["estimated"] = self.task.true_score(self.estimate)

    def _choose(self) -> tuple[Seconds, Seconds, Tensor]:
        """A batch from the shared model. Sobol's fit serves only its estimate, and is untimed."""
        uses_model = self.method is not METHODS["sobol"]
        fit = self._fit() if len(self.X) and (uses_model or self.task.noisy) else Seconds()
        self._reseed(2)
        step = self._step()
        with timed(self.like.device) as select:
            batch = self.method(step)
        step.check()
        return fit if uses_model else Seconds(), select, batch

    def _ask(self) -> tuple[Seconds, Seconds, Tensor]:
        """A batch from a method's own search. Its estimate is timed, since that fits its model."""
        check = self.setup.limits.start()
        with timed(self.like.device) as select:
            best = self._tell() if len(self.X) else None
            self._reseed(2)
            batch = self.search.ask()
        if best is not None:
            self._estimate(*best)
        check()
        return Seconds(), select, batch

    def _tell(self) -> tuple[Tensor, Tensor] | None:
        self._reseed(1)
        self.search.tell(self.X[self.told :].to(self.like), self.Y[self.told :].to(self.like))
        self.told = len(self.X)
        return self.search.best() if self.task.noisy else None

    def _evaluate(self, X: Tensor) -> None:
        self.X, self.Y = torch.cat([self.X, X]), torch.cat([self.Y, self.task.evaluate(X)])

    def _reseed(self, stage: int) -> None:
        """Noise, fits and methods each draw from a stream that the others cannot shift."""
        torch.manual_seed((self.seed * 100_000 + len(self.rows)) * 3 + stage)

    def _fit(self) -> Seconds:
        self._reseed(1)
        X, Y = self.X.to(self.like), self.Y.to(self.like)
        with timed(self.like.device) as seconds:
            self.model = fit_model(X, Y, self.task.noisy, self.model, self.case.kernel)
        if self.task.noisy:
            designs = self.X.unique(dim=0)
            with torch.no_grad():
                parts = designs.to(self.like).split(512)
                mean = torch.cat([self.model.posterior(part).mean for part in parts]).to(self.Y)
            best = pareto_mask(mean)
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
        return Step(
            model=self.model,
            X=self.X.to(self.like),
            Y=self.Y.to(self.like),
            q=self.case.q,
            noisy=task.noisy,
            ref_point=None if task.ref_point is None else task.ref_point.to(self.like),
            choices=choices,
            sobol=self.sobol,
            check=self.setup.limits.start(),
        )

    def _record(self, fit: Seconds, select: Seconds) -> None:
        evaluated = None if self.task.costly or not len(self.X) else self.task.true_score(self.X)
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
