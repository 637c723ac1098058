"""Float64 snapshots of one output's prior mean and kernel, input transform included."""

import copy
from collections.abc import Callable
from typing import Any

import torch
from botorch.models.transforms.input import InputStandardize, Normalize
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel
from gpytorch.means import ConstantMean, ZeroMean
from torch import Tensor

from botorch_qhsri._core.kernels import (
    DECAY_SCALE,
    correlation,
    correlation_and_decay,
    left_factor,
    right_factor,
)


class Prior:
    """Any kernel and mean, evaluated through copies of the model's own modules."""

    def __init__(self, model: Any, output: int) -> None:
        self._transform = _snapshot(getattr(model, "input_transform", None))
        self._kernel, self._mean = _snapshot(model.covar_module), _snapshot(model.mean_module)
        self._output, self._count = output, model.num_outputs

    def features(self, X: Tensor) -> Tensor:
        """What the other methods take, from raw designs."""
        return self.from_transformed(X if self._transform is None else self._transform(X))

    def from_transformed(self, X: Tensor) -> Tensor:
        return X

    def mean(self, Z: Tensor) -> Tensor:
        return self._pick(self._mean(self._batched(Z)))

    def variance(self, Z: Tensor) -> Tensor:
        return self._pick(self._kernel(self._batched(Z), diag=True))

    def kernel(self, A: Tensor, B: Tensor) -> Tensor:
        return self._pick(self._kernel(self._batched(A), self._batched(B)).to_dense())

    def _batched(self, Z: Tensor) -> Tensor:
        return Z if self._count == 1 else Z.expand(self._count, *Z.shape)

    def _pick(self, values: Tensor) -> Tensor:
        return values if self._count == 1 else values[self._output]


class StationaryPrior(Prior):
    """An RBF or Matérn 5/2 kernel and a constant mean, in a handful of tensor operations."""

    def __init__(self, model: Any, output: int, inputs: Tensor) -> None:
        def pick(values: Tensor) -> Tensor:
            rows = values.detach().double().reshape(-1, values.shape[-1] if values.ndim > 1 else 1)
            return rows[output if len(rows) > 1 else 0].clone()

        scale, base = _split_scale(model.covar_module)
        self._name = "rbf" if type(base) is RBFKernel else "matern52"
        self._amplitude = inputs.new_ones(1) if scale is None else pick(scale.outputscale)
        self._constant = inputs.new_zeros(1)
        if type(model.mean_module) is ConstantMean:
            self._constant = pick(model.mean_module.constant)
        self._centre = inputs.mean(0)
        self._stretch = 1 / pick(base.lengthscale)
        transform: Any = getattr(model, "input_transform", None)
        self._raw_centre, self._raw_stretch = self._centre, self._stretch
        self._transform = None
        if _is_affine(transform, inputs.shape[1]):
            coefficient = transform.coefficient.detach().double().reshape(-1)
            self._raw_centre = transform.offset.detach().reshape(-1) + self._centre * coefficient
            self._raw_stretch = self._stretch / coefficient
        else:
            self._transform = _snapshot(transform)
        self.is_affine = self._transform is None

    def features(self, X: Tensor) -> Tensor:
        X = X if self._transform is None else self._transform(X)
        return (X - self._raw_centre) * self._raw_stretch

    def from_transformed(self, X: Tensor) -> Tensor:
        return (X - self._centre) * self._stretch

    def mean(self, Z: Tensor) -> Tensor:
        return self._constant

    def variance(self, Z: Tensor) -> Tensor:
        return self._amplitude

    def kernel(self, A: Tensor, B: Tensor) -> Tensor:
        argument = left_factor(A) @ right_factor(self._name, B)
        return self._amplitude * correlation(self._name, argument)

    def kernel_and_gradient(
        self, A: Tensor, B: Tensor
    ) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        """`kernel`, and its vector-Jacobian product in the raw designs. It needs `is_affine`."""
        K, decay = correlation_and_decay(self._name, left_factor(A) @ right_factor(self._name, B))
        scale = self._raw_stretch * self._amplitude * DECAY_SCALE[self._name]

        def vjp(by_kernel: Tensor) -> Tensor:
            G = by_kernel * decay
            return torch.addmm(G.sum(-1, keepdim=True) * A, G, B, beta=-1) * scale

        return K * self._amplitude, vjp


def read_prior(model: Any, output: int, inputs: Tensor) -> Prior:
    """The prior of one output of an exact GP whose transformed training inputs are `inputs`."""
    scale, base = _split_scale(model.covar_module)
    plain = (
        (type(base) is RBFKernel or (type(base) is MaternKernel and base.nu == 2.5))
        and base.active_dims is None
        and (scale is None or scale.active_dims is None)
        and type(model.mean_module) in (ConstantMean, ZeroMean)
    )
    return StationaryPrior(model, output, inputs) if plain else Prior(model, output)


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
