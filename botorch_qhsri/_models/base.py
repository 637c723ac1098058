"""The model behind `ReplicatedGP` and `LocalGP`, which differ in their solver."""

import copy
from functools import cached_property
from typing import Any, Self

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from botorch.posteriors import GPyTorchPosterior, Posterior
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator import to_linear_operator
from linear_operator.operators import DiagLinearOperator
from torch import Tensor, nn

from botorch_qhsri._checks import as_flag, as_index
from botorch_qhsri._models.data import Runs, to_unit_cube
from botorch_qhsri._models.estimate import estimate_outputs
from botorch_qhsri._models.solvers import ExactSolver, LocalSolver, Prediction


class LazyPosterior(GPyTorchPosterior):
    """Independent Gaussian outputs whose joint covariance is built only if it is asked for.

    Its variance is also free of GPyTorch's absolute floor, which would swamp tiny outcomes.
    """

    def __init__(self, predictions: list[Prediction], noise: Tensor | None) -> None:
        self._predictions, self._noise = predictions, noise
        self._is_mt = len(predictions) > 1
        self._device, self._dtype = predictions[0][0].device, predictions[0][0].dtype

    @property
    def mean(self) -> Tensor:
        return torch.stack([mean for mean, _, _ in self._predictions], -1)

    @property
    def variance(self) -> Tensor:
        latent = torch.stack([variance for _, variance, _ in self._predictions], -1)
        return latent if self._noise is None else latent + self._noise

    @cached_property
    def distribution(self) -> MultivariateNormal:  # type: ignore[override]
        outputs = []
        for i, (mean, _, build) in enumerate(self._predictions):
            covariance = to_linear_operator(build())
            if self._noise is not None:
                covariance = covariance + DiagLinearOperator(self._noise[..., i].expand_as(mean))
            outputs.append(MultivariateNormal(mean, covariance))
        if self._is_mt:
            return MultitaskMultivariateNormal.from_independent_mvns(outputs)
        return outputs[0]


class SummaryGP(Model):
    """A GP for each output on the means of replicated runs, with a model of their noise."""

    designs: Tensor
    counts: Tensor
    bounds: Tensor

    def __init__(
        self,
        runs: Runs,
        solver: ExactSolver | LocalSolver,
        noisy: bool,
        kernel: str,
        warm_start: Any,
        seed: int | None,
    ) -> None:
        super().__init__()
        estimates = estimate_outputs(runs, noisy, kernel, warm_start, seed, solver.jitter(runs))
        self._solver = solver
        self.register_buffer("designs", runs.designs)
        self.register_buffer("counts", runs.counts)
        self.register_buffer("bounds", runs.bounds.clone())
        self._latent = nn.ModuleList(solver.solve(runs, estimate) for estimate in estimates)
        self._noise = nn.ModuleList(estimate.noise for estimate in estimates)
        self._scales = [estimate.scale for estimate in estimates]
        self._fitted_priors = [estimate.prior for estimate in estimates]
        self.eval()

    @property
    def num_outputs(self) -> int:
        """The number of outputs, `m`."""
        return len(self._latent)

    @property
    def batch_shape(self) -> torch.Size:
        """Empty, unless the model holds fantasies."""
        return torch.Size()

    def noise_variance(self, X: Tensor) -> Tensor:
        """The variance of one run, in the outcomes' units: `... x d` gives `... x m`."""
        self._check_points(X, min_ndim=1)
        U = to_unit_cube(X, self.bounds).reshape(-1, X.shape[-1])
        columns = [noise(U) * s**2 for noise, s in zip(self._noise, self._scales, strict=True)]
        return torch.stack(columns, -1).reshape(*X.shape[:-1], self.num_outputs).to(X)

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Posterior:
        """The joint posterior at `X`.

        Args:
            X: `... x q x d` points.
            output_indices: The outputs to predict. By default, all `m`.
            observation_noise: True adds the learnt variance of one run at each point. A tensor
                (`... x q x m`, in the outcomes' units) is added instead.
            posterior_transform: Applied to the result.

        Returns:
            A Gaussian posterior whose mean is `... x q x m`.
        """
        self._check_points(X, min_ndim=2)
        outputs = self._outputs("output_indices", output_indices)
        noise = None
        if isinstance(observation_noise, Tensor):
            noise = self._per_output("observation_noise", observation_noise, X)[..., outputs]
        elif as_flag("observation_noise", observation_noise):
            noise = self.noise_variance(X)[..., outputs]
        predict, bounds = self._solver.predict, self.bounds
        predictions = [predict(self._latent[i], X, bounds, self._scales[i]) for i in outputs]
        posterior = LazyPosterior(predictions, noise)
        if posterior_transform is None:
            return posterior
        return posterior_transform(posterior=posterior, X=X)

    def subset_output(self, idcs: list[int]) -> Self:
        """The model of the outputs `idcs` alone. It shares their tensors with this one."""
        outputs = self._outputs("idcs", idcs)
        model = self._shallow_copy()
        model._latent = nn.ModuleList(self._latent[i] for i in outputs)
        model._noise = nn.ModuleList(self._noise[i] for i in outputs)
        model._scales = [self._scales[i] for i in outputs]
        model._fitted_priors = [self._fitted_priors[i] for i in outputs]
        return model

    def _shallow_copy(self) -> Self:
        model = copy.copy(self)
        model._modules, model._buffers = dict(self._modules), dict(self._buffers)
        return model

    def _outputs(self, name: str, indices: list[int] | None) -> list[int]:
        if indices is None:
            return list(range(self.num_outputs))
        if len(indices) == 0:
            raise ValueError(f"{name} must name at least one output, got {name}={indices!r}.")
        return [as_index(name, index, self.num_outputs) for index in indices]

    def _per_output(self, name: str, variance: Tensor, X: Tensor) -> Tensor:
        """`variance` expanded to `... x q x m`."""
        shape = (X.shape[-2], self.num_outputs)
        sizes = zip(variance.shape[::-1], shape[::-1], strict=False)
        if any(size not in (1, wanted) for size, wanted in sizes):
            raise ValueError(
                f"{name} must have shape ... x {shape[0]} x {shape[1]}, "
                f"got shape {tuple(variance.shape)}."
            )
        return variance.expand(*variance.shape[:-2], *shape)

    def _check_points(self, X: Tensor, min_ndim: int) -> None:
        d = self.designs.shape[1]
        if not isinstance(X, Tensor) or not X.is_floating_point():
            raise TypeError(f"X must be a floating tensor, got {getattr(X, 'dtype', type(X))}.")
        if X.ndim < min_ndim or X.shape[-1] != d:
            wanted = f"... x q x {d}" if min_ndim == 2 else f"... x {d}"
            raise ValueError(f"X must have shape {wanted}, got shape {tuple(X.shape)}.")
        if X.device != self.designs.device:
            raise ValueError(f"X is on device {X.device}, the model on {self.designs.device}.")
