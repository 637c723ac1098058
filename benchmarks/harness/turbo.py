"""TuRBO-1 (Eriksson et al., 2019): Thompson sampling in one trust region, on BoTorch's GP."""

import math

import torch
from botorch.models import SingleTaskGP
from botorch.optim.fit import fit_gpytorch_mll_scipy
from gpytorch.constraints import Interval
from gpytorch.kernels import MaternKernel, ScaleKernel
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor
from torch.quasirandom import SobolEngine

from benchmarks.problems import Task
from botorch_qhsri._study.compare.task import Search

FIRST_LENGTH, LEAST_LENGTH, MOST_LENGTH = 0.8, 2**-7, 1.6
SUCCESSES = 3
NEIGHBOURS = 300  # the GP takes the designs nearest the centre, so its cost does not grow
FIT_ITERATIONS = 25  # from the last batch's hyperparameters


class TurboSearch(Search):
    """The region doubles after 3 improving batches, and halves after ceil(d / q) that are not.

    A region that has collapsed is dropped with its data, and a Sobol batch starts the next.
    The kernel is Matérn 5/2, and Thompson sampling takes 100d candidates.
    """

    def __init__(self, task: Task, q: int, seed: int, like: Tensor) -> None:
        super().__init__(task, q, seed, like)
        self._restart()

    def _restart(self) -> None:
        dim = self.task.dim
        self.X, self.Y = self.like.new_empty(0, dim), self.like.new_empty(0, 1)
        self.length, self.successes, self.failures = FIRST_LENGTH, 0, 0
        matern = MaternKernel(ard_num_dims=dim, lengthscale_constraint=_within(0.005, 2, 0.5))
        self.kernel = ScaleKernel(matern, outputscale_constraint=_within(0.05, 20, 1))
        self.likelihood = GaussianLikelihood(noise_constraint=_within(5e-4, 0.1, 5e-3))

    def tell(self, X: Tensor, Y: Tensor) -> None:
        if len(self.Y):
            self._resize(improved=bool(Y.max() > self.Y.max()))
        self.X, self.Y = torch.cat([self.X, X]), torch.cat([self.Y, Y])
        if self.length < LEAST_LENGTH:
            self._restart()

    def _resize(self, improved: bool) -> None:
        self.successes = self.successes + 1 if improved else 0
        self.failures = 0 if improved else self.failures + 1
        if self.successes == SUCCESSES:
            self.length, self.successes = min(2 * self.length, MOST_LENGTH), 0
        elif self.failures == math.ceil(self.task.dim / self.q):
            self.length, self.failures = self.length / 2, 0

    def ask(self) -> Tensor:
        if not len(self.Y):
            return self._sobol(self.q)
        centre = self.X[self.Y.argmax()]
        model, candidates = self._fit(centre), self._candidates(centre)
        with torch.no_grad():
            paths = model.posterior(candidates).rsample(torch.Size([self.q]))[..., 0]
        chosen = []
        for path in paths:
            path[chosen] = -math.inf
            chosen.append(int(path.argmax()))
        return candidates[chosen]

    def _fit(self, centre: Tensor) -> SingleTaskGP:
        near = (self.X - centre).norm(dim=-1).argsort()[:NEIGHBOURS]
        model = SingleTaskGP(
            self.X[near], self.Y[near], likelihood=self.likelihood, covar_module=self.kernel
        )
        likelihood = ExactMarginalLogLikelihood(model.likelihood, model).train()
        fit_gpytorch_mll_scipy(likelihood, options={"maxiter": FIT_ITERATIONS})
        return model.eval()

    def _candidates(self, centre: Tensor) -> Tensor:
        """Sobol points in a box shaped by the lengthscales; each moves about 20 coordinates."""
        dim, scales = self.task.dim, self.kernel.base_kernel.lengthscale.detach()[0]
        half = self.length / 2 * scales / scales.log().mean().exp()
        low, high = (centre - half).clamp(0, 1), (centre + half).clamp(0, 1)
        points = low + (high - low) * self._sobol(max(min(100 * dim, 5000), 2 * self.q))
        return torch.where(torch.rand_like(points) < 20 / dim, points, centre)

    def _sobol(self, count: int) -> Tensor:
        engine = SobolEngine(self.task.dim, scramble=True, seed=int(torch.randint(2**31, ())))
        return engine.draw(count, dtype=torch.float64).to(self.like)


def _within(low: float, high: float, start: float) -> Interval:
    return Interval(low, high, initial_value=start)
