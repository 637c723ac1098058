"""A Monte Carlo objective of a model's outputs, through each design's mean and variance."""

from dataclasses import dataclass
from typing import Any

import torch
from botorch.acquisition.objective import MCAcquisitionObjective
from botorch.sampling.get_sampler import get_sampler
from torch import Tensor

from botorch_qhsri._checks import show
from botorch_qhsri._models.posterior.correlated import CorrelatedOutputs
from botorch_qhsri._models.posterior.general import GeneralOutputs, default_device
from botorch_qhsri._models.posterior.predictor import in_chunks

_SAMPLES = 128


@dataclass(frozen=True)
class Sampled:
    """Takes the place of a posterior transform: `objective`, after the `transform` if any."""

    objective: Any
    transform: Any

    def __post_init__(self) -> None:
        if not isinstance(self.objective, MCAcquisitionObjective):
            raise TypeError(
                "objective must be an MCAcquisitionObjective, such as GenericMCObjective(g), got "
                f"{show(self.objective)}."
            )

    def __call__(self, samples: Tensor, X: Tensor) -> Tensor:
        """The objectives (`s x n x p`) of `s x n x 1 x m` samples at `X` (`n x 1 x d`)."""
        return self.objective(samples, X=X).reshape(*samples.shape[:2], -1)


class SampledObjectives(CorrelatedOutputs):
    """Every design gets the same quasi-random numbers, so that the moments are smooth in it.

    The objectives' errors at two designs are taken to go together as the outputs' do on average.
    """

    def __init__(self, outputs: GeneralOutputs, objective: Sampled, example: Tensor) -> None:
        """`example` is one design twice, in the model's dtype."""
        super().__init__(example.double()[:0])
        self._outputs, self._objective, self._dtype = outputs, objective, example.dtype
        self._samplers: dict[bool, Any] = {}
        self.num_outputs = self._sample(example)[0].shape[1]
        self.is_differentiable = outputs.is_differentiable

    def noise(self, X: Tensor) -> Tensor:
        noisy = in_chunks(lambda part: self._sample(part, noisy=True), X, self._outputs._rows())[1]
        return (noisy - self._plain_moments(X)[1]).clamp_min(0)

    def _plain_moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        if len(X) == 0:
            return X.new_zeros(0, self.num_outputs), X.new_zeros(0, self.num_outputs)
        mean, variance = in_chunks(self._sample, X, self._outputs._rows())
        return mean, variance

    def _joint(self, X: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        R = self._outputs._joint(X)[2].mean(0)
        return *self._plain_moments(X), R.expand(self.num_outputs, -1, -1)

    def _against_seen(self, X: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        n = len(self._seen)
        R = self._outputs._joint(torch.cat([self._seen, X]))[2].mean(0)[:n, n:]
        return *self._plain_moments(X), R.expand(self.num_outputs, -1, -1)

    def _rows_against_seen(self) -> int:
        return max(self._outputs._rows() // 2, len(self._seen))

    def _sample(self, X: Tensor, noisy: bool = False) -> tuple[Tensor, Tensor]:
        X = X.to(self._dtype)[:, None]
        posterior = self._outputs._posterior(X, observation_noise=noisy)
        with default_device(X.device):
            if noisy not in self._samplers:
                self._samplers[noisy] = get_sampler(posterior, torch.Size([_SAMPLES]), seed=0)
            samples = self._samplers[noisy](posterior)
        # An ensemble's members, which lie between the designs and their outputs, add samples.
        samples = samples.reshape(_SAMPLES, len(X), -1, 1, samples.shape[-1])
        values = self._objective(samples.transpose(1, 2).flatten(0, 1), X).double()
        mean = values.mean(0)
        return mean, (values.var(0) + (1e-12 * mean).square()).clamp_min(1e-200)
