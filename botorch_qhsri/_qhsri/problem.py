"""A model and a request, checked, and in the terms of the later steps."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from botorch_qhsri._checks import as_bounds, as_designs, as_flag
from botorch_qhsri._core.random import make_generator
from botorch_qhsri._models.posterior import MarginalPosterior, read_posterior
from botorch_qhsri._models.posterior.models import (
    members,
    model_tensor,
    task_column,
    training_runs,
    unwrap,
)
from botorch_qhsri._models.posterior.sampled import Sampled
from botorch_qhsri._options import read_options
from botorch_qhsri._problem.domain import Domain
from botorch_qhsri._problem.failures import success_margin
from botorch_qhsri._problem.observed import Observed
from botorch_qhsri._problem.outcomes import read_ref_point
from botorch_qhsri._problem.request import Request
from botorch_qhsri._problem.space import Space
from botorch_qhsri._qhsri.warped import in_warped_space, latent_model, penalised_designs


class Problem:
    """What a portfolio is built from. Designs are float64, rounded to the result's dtype.

    Attributes:
        pool: the distinct designs that may be proposed, or None for a box that is searched.
        p: the number of objectives.
        example: `1 x d`, a design that the model can take.
        warp: takes the objectives from the user's units to those of `posterior`, or is None.
        limits: `2 x c` limits of the constrained outcomes, which are the last of `posterior`'s.
    """

    def __init__(
        self, model: Any, bounds: Any, choices: Any, request: Request, failed: Tensor | None = None
    ) -> None:
        """The model must be in eval mode. `failed` (`f x d`) are runs that gave no result."""
        if (bounds is None) == (choices is None):
            raise ValueError("Pass either bounds or choices, and not both.")
        self.model, self.options = unwrap(model), read_options(request.options)
        if request.objective is not None:
            sampled = Sampled(request.objective, request.posterior_transform)
            request = replace(request, posterior_transform=sampled)
        self.allow_fewer = as_flag("allow_fewer", request.allow_fewer)
        like, latent = model_tensor(self.model), latent_model(model)
        if choices is None:
            bounds = as_bounds(bounds, like)
            if like is not None:
                bounds = bounds.to(torch.promote_types(bounds.dtype, like.dtype))
            trained = training_runs(latent, bounds.shape[1], "bounds")
        else:
            choices = as_designs("choices", choices, None, like)
            trained = training_runs(latent, choices.shape[1], "choices")
            bounds = _enclosing_box(choices, [X for X, _ in trained], request)
        self.generator = make_generator(request.seed, bounds.device)
        request = _around_failures(request, bounds, trained, failed, penalised_designs(model))
        self.domain = domain = Domain(bounds, choices, request)
        self.space, self.replicate = domain.space, domain.replication.allowed
        _check_tasks(self.model, self.space, choices, request)
        self.observed = Observed(domain, trained, self.options.min_distance)

        self.pool, self.example = self.space.enumerate(), self.space.lower[None]
        if domain.pool is not None:
            self.pool, self.example = domain.pool, domain.example
        elif self.pool is not None:
            if len(self.pool) == 0:
                raise self.space.empty_error("No design meets")
            self.example = self.pool[:1]
        if self.pool is not None:
            self._pool_size, new = len(self.pool), self.observed.is_open(self.pool)
            self.pool = self.pool if new.all() else self.pool[new]

        self._stated = in_warped_space(model, request, self.space.lower)
        self.warp = self._stated[2]

    @cached_property
    def _read(self) -> tuple[MarginalPosterior, Tensor]:
        """Not before it is needed, as it factorises the model's covariance."""
        model, request, _ = self._stated
        return read_posterior(
            model,
            self.example.expand(2, -1),
            self.observed.evaluated.X,
            self.space.scale,
            request.posterior_transform,
            request.outcome_constraints,
        )

    @property
    def posterior(self) -> MarginalPosterior:
        return self._read[0]

    @property
    def limits(self) -> Tensor:
        return self._read[1]

    @property
    def p(self) -> int:
        return self.posterior.weights.shape[1] - self.limits.shape[1]

    @property
    def ref_point(self) -> Tensor | None:
        point = read_ref_point(self._stated[1].ref_point, self.p, self.space.lower)
        return point if self.warp is None or point is None else self.warp.warp(point)

    def fastest_mode(self) -> AbstractContextManager:
        """Inference mode, unless autograd or a user's function is needed.

        Most operations of a search are tiny, so that autograd's bookkeeping counts.
        """
        space, is_traced = self.space, self.posterior.needs_autograd or self.limits.shape[1] > 0
        if is_traced or space.is_constrained or space.is_post_processed:
            return nullcontext()
        return torch.inference_mode()

    def describe_shortage(self, q: int, available: int) -> str:
        found = "exist" if self.pool is not None else "were found"
        if self.replicate:
            return (
                f"q={q} evaluations were asked for, but only {available} {found} within "
                "max_replicates and outside X_avoid. Pass allow_fewer=True for a shorter batch."
            )
        taken = "evaluated, pending or avoided"
        if self.options.min_distance:
            taken += f", or within min_distance={self.options.min_distance} of another"
        size = "" if self.pool is None else f" among {self._pool_size} feasible ones"
        return (
            f"q={q} distinct new designs were asked for, but only {available} {found}{size}; "
            f"a design is not new if it is {taken}. Pass replicate=True to repeat designs, or "
            "allow_fewer=True for a shorter batch."
        )


def _enclosing_box(choices: Tensor, trained: list[Tensor], request: Request) -> Tensor:
    """A pool has no bounds, so its space takes in every design."""
    if len(choices) == 0:
        raise ValueError(f"choices is empty: it has shape {tuple(choices.shape)}.")
    box = torch.stack(choices.aminmax(dim=0))
    if request.post_processing_func is not None:
        space = Space(box, post_processing_func=request.post_processing_func)
        box = torch.stack(space.post_process(choices.double()).aminmax(dim=0))
    given: Any = [] if request.X_baseline is None else request.X_baseline
    baseline = as_designs("X_baseline", given, box.shape[1], choices)
    corners = torch.cat([box.double(), baseline.double(), *trained])
    return torch.stack(corners.aminmax(dim=0)).to(choices.dtype)


def _around_failures(
    request: Request,
    bounds: Tensor,
    trained: list[tuple[Tensor, Tensor]],
    failed: Tensor | None,
    penalised: list[Tensor],
) -> Request:
    """`request`, kept off the `penalised` designs, and off regions of those and the `failed`."""
    none, crashed = bounds[:0].double(), max(penalised, key=len, default=bounds[:0]).double()
    lost = crashed if failed is None else torch.cat([failed.double(), crashed])
    if len(lost) == 0 or not trained:
        return request
    X, counts = min(trained, key=lambda pair: len(pair[0]))
    constraints = list(request.nonlinear_inequality_constraints or ())
    if (margin := success_margin(X.repeat_interleave(counts, 0), lost, bounds)) is not None:
        constraints.append((margin, True))
    given = none if request.X_avoid is None else request.X_avoid
    avoid = torch.cat([as_designs("X_avoid", given, bounds.shape[1], none), *penalised])
    return replace(request, nonlinear_inequality_constraints=constraints, X_avoid=avoid)


def _check_tasks(model: Any, space: Space, choices: Tensor | None, request: Request) -> None:
    stated = request.posterior_transform, request.ref_point, request.outcome_constraints
    for member in members(model):
        if (column := task_column(member)) is None:
            continue
        if space.d > member.num_non_task_features:
            one_task = choices is not None and (choices[:, column] == choices[0, column]).all()
            if space.width[column] > 0 and not one_task:
                raise ValueError(
                    f"model is a MultiTaskGP, and its task column {column} is free to vary, so the "
                    f"task to optimise is ambiguous. Pass fixed_features={{{column}: task}}."
                )
        elif member.num_outputs > 1 and all(given is None for given in stated):
            raise ValueError(
                f"model is a MultiTaskGP with the output tasks {list(member._output_tasks)}, "
                "so the task to optimise is ambiguous. Build it with output_tasks=[task], or "
                "pass posterior_transform, or pass ref_point to make every task an objective."
            )
