"""Which models are plain exact GPs, and what they were given."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from botorch.models import MixedSingleTaskGP, SingleTaskGP, SingleTaskMultiFidelityGP
from botorch.models.transforms.outcome import Standardize
from gpytorch.kernels import Kernel, ScaleKernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood
from gpytorch.settings import observation_nan_policy
from torch import Tensor

from botorch_qhsri._models.posterior.priors import Prior, StationaryPrior, read_prior

_PLAIN_MODELS = (SingleTaskGP, MixedSingleTaskGP, SingleTaskMultiFidelityGP)


def is_plain(model: Any, example: Tensor) -> bool:
    """Whether `model` (in eval mode) is known to compute what the fast path does."""
    if type(model) not in _PLAIN_MODELS or {"posterior", "forward"} & vars(model).keys():
        return False
    outcome_transform = getattr(model, "outcome_transform", None)
    kernels = [k for k in model.covar_module.modules() if isinstance(k, Kernel)]
    return (
        len(model.batch_shape) == 0
        and type(model.likelihood) in (GaussianLikelihood, FixedNoiseGaussianLikelihood)
        and (outcome_transform is None or type(outcome_transform) is Standardize)
        # Inducing-point, grid and random-feature kernels predict in their own way.
        and all(
            type(k) is ScaleKernel or type(k).prediction_strategy is Kernel.prediction_strategy
            for k in kernels
        )
        and model.transform_inputs(example).shape[:-1] == example.shape[:-1]
        # Under any other policy, GPyTorch predicts in spite of missing outcomes.
        and (observation_nan_policy.value() == "ignore" or not model.train_targets.isnan().any())
    )


@dataclass(frozen=True)
class Training:
    """What `m` exact GPs with `n` designs each were given. Outcomes are `offset + unit * y`."""

    prior: Prior
    Z: Tensor  # m x n x ..., the designs' features
    y: Tensor  # m x n x 1
    noise: Tensor  # m x n x 1, the variance of y
    offset: Tensor  # m x 1 x 1
    unit: Tensor  # m x 1 x 1

    @classmethod
    def of(cls, model: Any, output: int) -> "Training":
        """One output of a model that `is_plain`. It keeps no reference to the model."""
        count = model.num_outputs
        inputs = model.train_inputs[0].detach().double()
        prior, Z = read_prior(model, output, inputs if count == 1 else inputs[output])
        y, noise = (
            values.detach().double().expand(count, Z.shape[1])[None, output, :, None].clone()
            for values in (model.train_targets, model.likelihood.noise)
        )
        offset, unit = y.new_zeros(1, 1, 1), y.new_ones(1, 1, 1)
        if (standardize := getattr(model, "outcome_transform", None)) is not None:
            offset = standardize.means.double().reshape(-1, 1, 1, 1)[output].clone()
            unit = standardize.stdvs.double().reshape(-1, 1, 1, 1)[output].clone()
        return cls(prior, Z, y, noise, offset, unit)

    @classmethod
    def stack(cls, parts: Sequence["Training"]) -> "Training":
        """Outputs that are all `alike`, to be computed together."""
        if len(parts) == 1:
            return parts[0]
        tensors = zip(*((p.Z, p.y, p.noise, p.offset, p.unit) for p in parts), strict=True)
        return cls(StationaryPrior.stack([p.prior for p in parts]), *map(torch.cat, tensors))

    def is_like(self, other: "Training") -> bool:
        priors: Any = self.prior, other.prior
        return (
            all(prior.has_gradient for prior in priors)
            and priors[0].name == priors[1].name
            and self.Z.shape == other.Z.shape
        )
