"""Float64 snapshots of one output's prior mean and kernel, input transform included."""

import copy
from collections.abc import Callable
from typing import Any

import torch
from botorch.models.transforms.input import InputStandardize, Normalize
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel
from gpytorch.means import ConstantMean, ZeroMean
from torch import Tensor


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
        self._is_rbf = type(base) is RBFKernel
        self._amplitude = inputs.new_ones(1) if scale is None else pick(scale.outputscale)
        self._log_amplitude = self._amplitude.log()
        self._constant = inputs.new_zeros(1)
        if type(model.mean_module) is ConstantMean:
            self._constant = pick(model.mean_module.constant)
        self._centre = inputs.mean(0)
        self._stretch = (0.5 if self._is_rbf else 5.0) ** 0.5 / pick(base.lengthscale)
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
        if self._is_rbf:
            return self._rbf(A, B)
        squares, distance, decay = self._matern_terms(A, B)
        return torch.add(distance, squares, alpha=1 / 3).add_(1) * decay

    def kernel_and_gradient(
        self, A: Tensor, B: Tensor
    ) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        """`kernel`, and a map from slopes in it to slopes in the raw designs behind `A`.

        It needs `is_affine`.
        """
        if self._is_rbf:
            K = fall = self._rbf(A, B)
        else:
            squares, distance, decay = self._matern_terms(A, B)
            near = (distance + 1) * decay
            K, fall = torch.addcmul(near, squares, decay, value=1 / 3), near / 6

        def vjp(by_kernel: Tensor) -> Tensor:
            G = by_kernel * fall  # `fall` is minus the kernel's slope in the squared distance
            return (
                torch.addmm(G.sum(-1, keepdim=True) * A, G, B, beta=-2, alpha=2) * self._raw_stretch
            )

        return K, vjp

    # The clamps below keep exp away from subnormal numbers, which are slow.

    def _rbf(self, A: Tensor, B: Tensor) -> Tensor:
        # The norms ride along in the product, since a broadcast sum costs more than the product.
        a, b = (A * A).sum(-1, keepdim=True), (B * B).sum(-1, keepdim=True)
        left = torch.cat([2 * A, self._log_amplitude - a, torch.full_like(a, -1)], -1)
        return (left @ torch.cat([B, torch.ones_like(b), b], -1).T).clamp_min_(-200).exp_()

    def _matern_terms(self, A: Tensor, B: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        squares = (A * A).sum(-1, keepdim=True) + (B * B).sum(-1)
        squares = squares.addmm_(A, B.T, alpha=-2).clamp_(1e-30, 1e4)
        distance = squares.sqrt()
        return squares, distance, (self._log_amplitude - distance).exp_()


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
