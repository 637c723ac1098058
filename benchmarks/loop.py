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
from benchmarks.limits import LimitError, Limits
from benchmarks.methods import METHODS, Method, Step
from benchmarks.metrics import Seconds, pareto_mask, score, timed
from benchmarks.problems import Data, Task, make_task

FIT_ITERATIONS = 40


@dataclass(frozen=True)
class Case:
    """A method on a problem, for `batches` batches of `q`.

    The start is `initial` Sobol designs (default 5d), each run `replicates` times if noisy.
    `kernel` is "matern52" as in the paper, or None for the model's default.
    """

    problem: str
    method: str
    q: int
    batches: int
    initial: int | None = None
    replicates: int = 5
    kernel: str | None = None

    def initial_count(self, dim: int) -> int:
        return self.initial or 5 * dim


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
        A problem with a design to beat adds its value as `baseline`.
    """
    setup = setup or Setup()
    task = make_task(case.problem, setup.data)
    with torch.random.fork_rng():
        campaign = _Campaign(task, case, seed, setup)
        status = "done"
        try:
            for _ in range(case.batches):
                campaign.advance(method or METHODS[case.method])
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
    """The model that every method gets: BoTorch's default GP, or `fit_gp`'s under noise."""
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

    def __init__(self, task: Task, case: Case, seed: int, setup: Setup) -> None:
        self.task, self.case, self.seed, self.setup = task, case, seed, setup
        self.like = torch.empty(0, device=setup.device, dtype=getattr(torch, setup.dtype))
        self.sobol = SobolEngine(task.dim, scramble=True, seed=seed)
        self.rows: list[dict] = []
        self.model: Model | None = None
        self._reseed(0)
        count = case.initial_count(task.dim)
        if task.pool is None:
            self.X = self.sobol.draw(count, dtype=torch.float64)
        else:
            self.X = task.pool[torch.randperm(len(task.pool))[:count]]
        self.X = self.X.repeat_interleave(case.replicates if task.noisy else 1, 0)
        self.Y = task.evaluate(self.X)
        self._record(Seconds(), Seconds())

    def advance(self, method: Method) -> None:
        uses_model = method is not METHODS["sobol"]
        fit = self._fit() if uses_model or self.task.noisy else Seconds()
        self._reseed(2)
        step = self._step()
        with timed(self.like.device) as select:
            batch = method(step).detach().to(self.X)
        step.check()
        self._reseed(0)
        self.X = torch.cat([self.X, batch])
        self.Y = torch.cat([self.Y, self.task.evaluate(batch)])
        self._record(fit if uses_model else Seconds(), select)

    def finish(self) -> None:
        if not self.task.noisy:
            return
        if self.rows[-1]["predicted"] is None:
            self._fit()
        if self.task.costly:
            self.rows[-1]["estimated"] = self._true_score(self.estimate)

    def _reseed(self, stage: int) -> None:
        """Noise, fits and methods each draw from a stream that the others cannot shift."""
        torch.manual_seed((self.seed * 100_000 + len(self.rows)) * 3 + stage)

    def _fit(self) -> Seconds:
        self._reseed(1)
        X, Y = self.X.to(self.like), self.Y.to(self.like)
        with timed(self.like.device) as seconds:
            self.model = fit_model(X, Y, self.task.noisy, self.model, self.case.kernel)
        if self.task.noisy:
            self._estimate()
        return seconds

    def _estimate(self) -> None:
        """The evaluated designs with the best, or non-dominated, posterior means."""
        designs = self.X.unique(dim=0)
        with torch.no_grad():
            parts = designs.to(self.like).split(512)
            mean = torch.cat([self.model.posterior(part).mean for part in parts]).to(self.Y)
        self.estimate = designs[pareto_mask(mean)]
        self.rows[-1]["predicted"] = score(mean, self.task.ref_point)
        if not self.task.costly:
            self.rows[-1]["estimated"] = self._true_score(self.estimate)

    def _true_score(self, X: Tensor) -> float:
        return score(self.task.evaluate(X, noise=False), self.task.ref_point)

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
        evaluated = None if self.task.costly else self._true_score(self.X)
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
