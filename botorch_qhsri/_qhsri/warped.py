"""Restating a request about warped models in the space where they are Gaussian."""

import warnings
import weakref
from dataclasses import replace
from typing import Any

import torch
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.models import ModelList, SingleTaskGP
from torch import Tensor

from botorch_qhsri._checks import as_finite, show
from botorch_qhsri._errors import OutcomeWarning
from botorch_qhsri._models.posterior.models import LinearOutputs, members, unwrap
from botorch_qhsri._models.warp import OutcomeWarp, WarpedGP
from botorch_qhsri._problem.outcomes import read_limits, stack_limits
from botorch_qhsri._problem.request import Request
from botorch_qhsri._problem.space.rows import first_in_each_cell

_CHECKED: "weakref.WeakSet[Any]" = weakref.WeakSet()


def outcome_sums(outputs: Tensor, request: Request) -> tuple[Tensor, Tensor, Tensor] | None:
    """The objectives, then the constrained outcomes, as sums of a model's `m` outputs.

    `outputs` (`j x m`) are the sums that the request refers to. The result holds the weights
    (`k x m`), offsets (`k`) and limits (`2 x c`), or is None if the objective is not linear.
    """
    limits, transform = (
        read_limits(request.outcome_constraints, len(outputs)),
        request.posterior_transform,
    )
    rows, offset = outputs[[i for i in range(len(outputs)) if i not in limits]], 0.0
    if type(transform) is ScalarizedPosteriorTransform:
        weights = as_finite("posterior_transform.weights", transform.weights, outputs)
        if len(weights) != len(outputs):
            return None  # `read_posterior` names the mistake
        rows, offset = weights.double()[None] @ outputs, float(transform.offset)
    elif transform is not None or len(rows) == 0:
        return None
    rows = torch.cat([rows, outputs[list(limits)]])
    return rows, rows.new_tensor([offset] + [0.0] * (len(rows) - 1)), stack_limits(limits, rows)


def latent_model(model: Any) -> Any:
    """`model` with each warped member replaced by its Gaussian model."""
    parts = members(unwrap(model))
    if not any(isinstance(part, WarpedGP) for part in parts):
        return unwrap(model)
    latent = [part.latent if isinstance(part, WarpedGP) else part for part in parts]
    return latent[0] if len(latent) == 1 else ModelList(*latent)


def penalised_designs(model: Any) -> list[Tensor]:
    parts = members(unwrap(model))
    return [part.designs[part.penalised] for part in parts if isinstance(part, WarpedGP)]


def in_warped_space(
    model: Any, request: Request, like: Tensor
) -> tuple[Any, Request, OutcomeWarp | None]:
    """The model and request to search with, and the warp of their objectives if there is one."""
    if (latent := latent_model(model)) is unwrap(model):
        return model, request, None
    columns = [
        torch.stack([warp.knot, warp.unit, warp.side]).double()
        if isinstance(warp := getattr(part, "outcome_transform", None), OutcomeWarp)
        else like.new_tensor([[0.0], [1.0], [0.0]]).expand(3, part.num_outputs)
        for part in members(unwrap(model))
    ]
    knot, unit, side = torch.cat(columns, 1)
    outputs = (
        model.weights.to(like) if isinstance(model, LinearOutputs) else torch.diag(0 * unit + 1)
    )
    if (sums := outcome_sums(outputs, request)) is None:
        return model, request, None
    rows, offsets, limits = sums
    alone = (rows != 0).sum(-1) == 1
    if (rows[~alone] * side).any():
        raise ValueError(
            f"The weights {show(rows[~alone])} add up outputs that the model warps, and such a sum "
            "is not Gaussian. Fit the model to the sum itself, or with warp=False."
        )
    # An outcome of one output is that output's warp, turned round if its weight is negative.
    units = torch.where(alone, rows.abs() @ unit, (unit * (rows != 0)).amax(-1))
    units = units.masked_fill(units == 0, 1)
    warp = OutcomeWarp(rows @ knot + offsets, units, rows.sign() @ side)
    p = len(rows) - limits.shape[1]
    lower, upper = warp.warp(torch.cat([limits.new_zeros(2, p), limits], 1))[:, p:].tolist()
    constraints = dict(enumerate(zip(lower, upper, strict=True), start=p))
    request = replace(request, posterior_transform=None, outcome_constraints=constraints)
    model = LinearOutputs(latent, rows * unit / units[:, None])
    return model, request, warp.subset_output(list(range(p)))


def warn_of_extremes(model: Any) -> None:
    """Warn, once for each model, if a few training outcomes flatten all the others."""
    if model in _CHECKED:
        return
    _CHECKED.add(model)
    for member in members(model):
        if not isinstance(member, SingleTaskGP) or not _has_extremes(Y := member.train_targets):
            continue
        # Designs that crowd round an optimum make all others look extreme, so they count once.
        X = member.train_inputs[0].reshape(-1, *member.train_inputs[0].shape[-2:])[0].double()
        low, high = X.aminmax(dim=0)
        if _has_extremes(Y[..., first_in_each_cell((X - low) / (high - low + 1e-300), 16)]):
            warnings.warn(
                "A few extreme outcomes dominate the model, which therefore sees the others as "
                "equal, and the batch may be no better than random. Fit the model with "
                "botorch_qhsri.fit_gp(..., warp='auto'), or transform the outcomes.",
                OutcomeWarning,
                stacklevel=4,
            )
            return


def _has_extremes(Y: Tensor) -> bool:
    """Does a twentieth of any row of `Y` (`... x n`) hold its variance, or a minority lie apart?"""
    if (n := Y.shape[-1]) < 10:
        return False
    squares = (Y - Y.median(-1, keepdim=True).values).square().sort().values[..., n // 2 :]
    few = squares[..., -max(n // 20, 1) :].sum(-1) > 0.95 * squares.sum(-1)
    apart = (squares[..., 1:] > 1e4 * squares[..., :-1]).any(-1)
    return bool(((few | apart) & (squares[..., 0] > 0)).any())
