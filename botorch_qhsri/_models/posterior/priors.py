"""Float64 snapshots of the prior means and kernels of `m` outputs, input transform included."""

import copy
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from botorch.models.transforms.input import InputStandardize, Normalize
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel
from gpytorch.means import ConstantMean, ZeroMean
from torch import Tensor

from botorch_qhsri._core.constants import constant
from botorch_qhsri._core.kernels import (
    ARGUMENT_SCALE,
    DECAY_SCALE,
    correlation,
    correlation_and_decay,
    left_factor,
    right_factor,
)


class ModulePrior:
    """One output with any kernel and mean, evaluated through copies of the model's own modules.

    Attributes:
        amplitude: `m x 1 x 1`, the typical prior variance. `kernel` and `variance` are over it.
    """

    has_gradient = False

    def __init__(self, model: Any, output: int, inputs: Tensor) -> None:
        self._transform = _snapshot(getattr(model, "input_transform", None))
        self._kernel, self._mean = _snapshot(model.covar_module), _snapshot(model.mean_module)
        self._output, self._count = output, model.num_outputs
        self.amplitude = inputs.new_ones(1, 1, 1)
        self.amplitude = self.variance(inputs[None]).mean(-2, keepdim=True).clamp_min(1e-300)

    def features(self, X: Tensor) -> Tensor:
        """What the other methods take (`m x n x ...`), from raw designs (`n x d`)."""
        return (X if self._transform is None else self._transform(X))[None]

    def keys(self, Z: Tensor) -> Tensor:
        """What `kernel` takes as its second argument, a row for each design."""
        return Z

    def mean(self, Z: Tensor) -> Tensor:
        return self._mean(Z.expand(self._count, -1, -1))[self._output][None, :, None]

    def variance(self, Z: Tensor) -> Tensor:
        # One design to a batch: with `diag=True`, some kernels still build the whole matrix.
        alone = Z[0, :, None, None].expand(-1, self._count, -1, -1)
        return self._kernel(alone).to_dense()[None, :, self._output, 0] / self.amplitude

    def kernel(self, Z: Tensor, keys: Tensor) -> Tensor:
        A, B = (
            part[0] if self._count == 1 else part.expand(self._count, -1, -1) for part in (Z, keys)
        )
        K = self._kernel(A, B).to_dense()
        return (K if self._count == 1 else K[self._output]) / self.amplitude

    def kernel_blocks(self, Z: Tensor, keys: Tensor, rows: int) -> Iterator[Tensor]:
        """`kernel`, so many `rows` at a time."""
        return (self.kernel(part, keys) for part in Z.split(rows, 1))


@dataclass(frozen=True)
class StationaryPrior:
    """RBF or Matérn 5/2 kernels and constant means, in a handful of tensor operations.

    The methods are those of `ModulePrior`. Features are `(transform(X) - centre) * stretch`.
    """

    name: str
    amplitude: Tensor  # m x 1 x 1
    constant: Tensor  # m x 1 x 1
    centre: Tensor  # m x 1 x d
    stretch: Tensor  # m x 1 x d
    transform: Any = None

    @classmethod
    def stack(cls, priors: Sequence[Any]) -> "StationaryPrior":
        """The outputs of `priors`, which have one kernel and no transform."""
        parts = ((p.amplitude, p.constant, p.centre, p.stretch) for p in priors)
        return cls(priors[0].name, *map(torch.cat, zip(*parts, strict=True)))

    @property
    def has_gradient(self) -> bool:
        return self.transform is None

    def features(self, X: Tensor) -> Tensor:
        X = X if self.transform is None else self.transform(X)
        return torch.addcmul(self._shift, X, self.stretch)

    def keys(self, Z: Tensor) -> Tensor:
        return right_factor(self.name, Z).mT

    def mean(self, Z: Tensor) -> Tensor:
        return self.constant

    def variance(self, Z: Tensor) -> Tensor:
        return constant(1, Z)

    def kernel(self, Z: Tensor, keys: Tensor) -> Tensor:
        return correlation(self.name, left_factor(Z) @ keys.mT)

    def kernel_blocks(self, Z: Tensor, keys: Tensor, rows: int) -> Iterator[Tensor]:
        right = keys.mT
        return (correlation(self.name, left @ right) for left in left_factor(Z).split(rows, 1))

    def kernel_and_vjp(self, Z: Tensor, keys: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        """`kernel`, and its vector-Jacobian product (`m x n x d`), which overwrites the vector."""
        K, decay = correlation_and_decay(self.name, left_factor(Z) @ keys.mT)
        d = Z.shape[-1]

        def vjp(by_kernel: Tensor) -> Tensor:
            sums = by_kernel.mul_(decay) @ keys  # which hold the designs, and a constant column
            return torch.addcmul(sums[..., :d], Z, sums[..., d : d + 1], value=2) * self._rate

        return K, vjp

    @cached_property
    def _shift(self) -> Tensor:
        return -self.centre * self.stretch

    @cached_property
    def _rate(self) -> Tensor:
        return self.stretch * (-DECAY_SCALE[self.name] / (2 * ARGUMENT_SCALE[self.name]))


Prior = ModulePrior | StationaryPrior


def read_prior(model: Any, output: int, inputs: Tensor) -> tuple[Prior, Tensor]:
    """One output's prior, and the features of the exact GP's transformed training `inputs`."""
    scale, base = _split_scale(model.covar_module)
    if not (
        (type(base) is RBFKernel or (type(base) is MaternKernel and base.nu == 2.5))
        and base.active_dims is None
        and (scale is None or scale.active_dims is None)
        and type(model.mean_module) in (ConstantMean, ZeroMean)
    ):
        return ModulePrior(model, output, inputs), inputs[None]

    def pick(values: Tensor) -> Tensor:
        rows = values.detach().double().reshape(-1, 1, values.shape[-1] if values.ndim > 1 else 1)
        return rows[None, output if len(rows) > 1 else 0].clone()

    amplitude = inputs.new_ones(1, 1, 1) if scale is None else pick(scale.outputscale)
    has_constant = type(model.mean_module) is ConstantMean
    level = pick(model.mean_module.constant) if has_constant else torch.zeros_like(amplitude)
    centre = inputs.mean(0)[None, None]
    stretch = pick(base.lengthscale).reciprocal().expand_as(centre)
    features = (inputs - centre) * stretch
    transform: Any = getattr(model, "input_transform", None)
    if _is_affine(transform, inputs.shape[1]):
        coefficient = transform.coefficient.detach().double().reshape(-1)
        centre = transform.offset.detach().reshape(-1) + centre * coefficient
        stretch, transform = stretch / coefficient, None
    name = "rbf" if type(base) is RBFKernel else "matern52"
    return StationaryPrior(name, amplitude, level, centre, stretch, _snapshot(transform)), features


def _split_scale(kernel: Any) -> tuple[Any, Any]:
    return (kernel, kernel.base_kernel) if type(kernel) is ScaleKernel else (None, kernel)


def _is_affine(transform: Any, d: int) -> bool:
    return (
        type(transform) in (Normalize, InputStandardize)
        and transform.transform_on_eval
        and not transform.reverse
        and getattr(transform, "indices", None) is None
        and transform.coefficient.numel() == d
    )


def _snapshot(module: Any) -> Any:
    return None if module is None else copy.deepcopy(module).double().eval().requires_grad_(False)
