"""What a BoTorch model tells about itself: its members, designs, dtype and mode."""

import copy
import inspect
import itertools
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, cast

import torch
from botorch.models import ModelList, ModelListGP, MultiTaskGP
from botorch.models.approximate_gp import ApproximateGPyTorchModel
from botorch.models.model import Model
from botorch.models.transforms.input import (
    AppendFeatures,
    ChainedInputTransform,
    ReversibleInputTransform,
    Warp,
)
from torch import Tensor

from botorch_qhsri._checks import show
from botorch_qhsri._models.base import SummaryGP


@dataclass(frozen=True)
class LinearOutputs:
    """Stands for a model whose `k` outputs are `weights` (`k x m`) times those of `model`."""

    model: Model
    weights: Tensor

    @property
    def num_outputs(self) -> int:
        return len(self.weights)


def unwrap(model: Any) -> Model:
    """The BoTorch model itself."""
    model = model.model if isinstance(model, LinearOutputs) else model
    if not isinstance(model, torch.nn.Module) or not hasattr(model, "posterior"):
        raise TypeError(f"model must be a BoTorch Model, got {show(model)}.")
    return cast(Model, model)


def members(model: Any) -> list[Any]:
    """The independent models whose outputs, joined, are those of `model`."""
    if type(model) in (ModelList, ModelListGP) and "posterior" not in vars(model):
        return [member for child in model.models for member in members(child)]
    return [model]


def model_tensor(model: Model) -> Tensor | None:
    """A tensor with the dtype and device that `model` computes in, if it holds any."""
    inputs = (getattr(module, "train_inputs", None) for module in model.modules())
    data = (given[0] for given in inputs if given and isinstance(given[0], Tensor))
    tensors = itertools.chain(data, model.parameters(), model.buffers())
    return next((tensor for tensor in tensors if tensor.is_floating_point()), None)


@contextmanager
def evaluating(model: Model) -> Iterator[None]:
    """Put `model` in eval mode without autograd, and each module back as it was afterwards."""
    modes = [(module, module.training) for module in model.modules()]
    with torch.inference_mode(False), torch.no_grad():
        if any(training for _, training in modes):
            model.eval()
        try:
            yield
        finally:
            for module, training in modes:
                if module.training != training:
                    _set_mode(module, training)


def _set_mode(module: torch.nn.Module, training: bool) -> None:
    """`module.train`, except that a fully Bayesian model in or under it keeps its fit."""
    resets = ["reset" in inspect.signature(part.train).parameters for part in module.modules()]
    if any(resets[1:]):
        module.training = training
    else:
        module.train(training, **({"reset": False} if resets[0] else {}))


def task_column(model: Any) -> int | None:
    """The column of a multi-task model's training inputs that holds the task."""
    return model._task_feature if isinstance(model, MultiTaskGP) else None


def training_runs(model: Any, d: int | None, name: str) -> list[tuple[Tensor, Tensor]]:
    """Raw training rows (`n x d`) and runs per row (`n`) of each member that keeps them.

    The model is in eval mode. `name` is the argument that set `d`, for the error.
    """
    if isinstance(model, ModelList):
        return [pair for member in model.models for pair in training_runs(member, d, name)]
    X = model.designs if isinstance(model, SummaryGP) else _raw_inputs(model)
    if X is None:
        return []
    X = X.detach().reshape(-1, *X.shape[-2:])[0].double()
    X = X[:, : X.shape[1] - _appended_columns(model, X, d)]
    column = task_column(model)
    d = X.shape[1] - (column is not None) if d is None else d
    if column is not None and X.shape[1] == d + 1:
        wanted = torch.isin(X[:, column], X.new_tensor(model._output_tasks))
        X = X[wanted][:, [c for c in range(d + 1) if c != column]]
    if X.shape[1] != d:
        raise ValueError(f"{name} has d={d} columns, but the model takes d={X.shape[1]} inputs.")
    counts = model.counts if isinstance(model, SummaryGP) else X.new_ones(len(X))
    return [(X, counts.long())]


def _raw_inputs(model: Any) -> Tensor | None:
    if isinstance(model, ApproximateGPyTorchModel):  # it keeps the transformed inputs only
        inputs = getattr(model.model, "train_inputs", None)
        transform = getattr(model, "input_transform", None)
        if not inputs or not _is_reversible(transform):
            return None
        return inputs[0] if transform is None else _untrained(transform).untransform(inputs[0])
    if getattr(model, "_has_transformed_inputs", False):
        return model._original_train_inputs.to(model.train_inputs[0].device)  # `to` leaves them
    inputs = getattr(model, "train_inputs", None)
    return inputs[0] if inputs and isinstance(inputs[0], Tensor) else None


def _appended_columns(model: Any, X: Tensor, d: int | None) -> int:
    """How many last columns of the training rows `X` the model itself appends to a design."""
    count = 0
    for link in model.modules():
        if isinstance(link, AppendFeatures) and link.transform_on_eval > link.transform_on_train:
            if isinstance(features := getattr(link, "feature_set", None), Tensor):
                count += features.shape[-1]
            elif d is not None and d < X.shape[1]:
                count += link.transform(X[:1, :d].to(model_tensor(model))).shape[-1] - d
    return count


def _untrained(transform: Any) -> Any:
    """`transform` as it was when a model was built on it: a `Warp` starts as the identity."""
    transform = copy.deepcopy(transform)
    for link in transform.modules():
        if isinstance(link, Warp):
            for concentration in link.parameters():
                concentration.data.fill_(1)
    return transform


def _is_reversible(transform: Any) -> bool:
    if isinstance(transform, ChainedInputTransform):
        return all(_is_reversible(link) for link in transform.values())
    if isinstance(transform, ReversibleInputTransform):  # what else it learnt cannot be undone
        return isinstance(transform, Warp) or not list(transform.parameters())
    return transform is None
