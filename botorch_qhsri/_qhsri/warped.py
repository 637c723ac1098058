"""Restating a request about warped models in the space where they are Gaussian."""

import warnings
import weakref
from dataclasses import replace
from typing import Any

import torch
from botorch.models import ModelList, SingleTaskGP
from torch import Tensor

from botorch_qhsri._checks import show
from botorch_qhsri._errors import OutcomeWarning
from botorch_qhsri._models.posterior.models import LinearOutputs, members, unwrap
from botorch_qhsri._models.warp import OutcomeWarp, WarpedGP
from botorch_qhsri._problem.outcomes import Outcomes
from botorch_qhsri._problem.request import Request
from botorch_qhsri._problem.space.rows import first_in_each_cell

_CHECKED: "weakref.WeakSet[Any]" = weakref.WeakSet()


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
    outputs = model.weights if isinstance(model, LinearOutputs) else len(unit)
    outcomes = Outcomes.read(
        outputs, like, request.posterior_transform, request.outcome_constraints
    )
    if outcomes.transform is not None:
        return model, request, None
    rows, limits = like.new_tensor(outcomes.weights), outcomes.limits
    offsets = rows.new_tensor([outcomes.offset] + [0.0] * (len(rows) - 1))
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
                stacklevel=5,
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
