"""A user's request, checked, and in the terms of the later stages."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Generator, Tensor

from botorch_qhsri._checks import as_bounds, as_count, as_designs, as_finite, as_flag, show
from botorch_qhsri._core.apportionment import UNCAPPED
from botorch_qhsri._core.random import make_generator
from botorch_qhsri._options import QHSRIOptions
from botorch_qhsri._posterior import MarginalPosterior, read_posterior
from botorch_qhsri._posterior.models import (
    members,
    model_tensor,
    task_column,
    training_runs,
    unwrap,
)
from botorch_qhsri._posterior.reader import OutcomeConstraints
from botorch_qhsri._space import Space
from botorch_qhsri._space.levels import LevelsByColumn
from botorch_qhsri._space.linear import LinearTerms
from botorch_qhsri._space.nonlinear import NonlinearTerms
from botorch_qhsri._space.rows import first_copies, is_fresh, nearest, total_by_design


@dataclass(frozen=True, kw_only=True)
class Request:
    """The keywords that all generators share; `build_portfolio` documents them."""

    replicate: bool
    min_replicates: int
    max_replicates: int | Tensor | Sequence[int] | None
    allow_fewer: bool
    posterior_transform: Any
    ref_point: Tensor | Sequence[float] | None
    outcome_constraints: OutcomeConstraints | None
    X_pending: Tensor | None
    X_avoid: Tensor | None
    X_baseline: Tensor | None
    inequality_constraints: LinearTerms | None
    equality_constraints: LinearTerms | None
    nonlinear_inequality_constraints: NonlinearTerms | None
    fixed_features: Mapping[int, float] | None
    post_processing_func: Callable[[Tensor], Tensor] | None
    discrete_dims: LevelsByColumn | None
    cat_dims: LevelsByColumn | None
    seed: int | None
    options: QHSRIOptions | None

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> "Request":
        """Pick the keywords out of a function's `locals()`."""
        return cls(**{name: arguments[name] for name in cls.__dataclass_fields__})


@dataclass(frozen=True)
class Runs:
    """Distinct designs (`n x d`) and how many runs (`n`) each has."""

    X: Tensor
    counts: Tensor

    @classmethod
    def of(cls, rows: Tensor, counts: Tensor, tolerance: Tensor) -> "Runs":
        first = first_copies(rows, tolerance)
        heads = (first == torch.arange(len(rows), device=rows.device)).nonzero()[:, 0]
        return cls(rows[heads], torch.zeros_like(counts).index_add_(0, first, counts)[heads])

    def at(self, X: Tensor, tolerance: Tensor) -> Tensor:
        """The runs (`n`) of each of the distinct designs `X`."""
        return total_by_design(X, self.X, self.counts, tolerance)


class Problem:
    """Everything a portfolio is built from. Designs are float64, rounded to the result's dtype.

    Attributes:
        pool: the distinct feasible designs that may be proposed, or None for a box.
        baseline: the evaluated designs that set the goal.
    """

    posterior: MarginalPosterior
    generator: Generator

    def __init__(self, model: Any, bounds: Any, choices: Any, request: Request) -> None:
        """The model must be in eval mode."""
        if (bounds is None) == (choices is None):
            raise ValueError("Pass either bounds or choices, and not both.")
        self.model = unwrap(model)
        self._read_settings(request)
        like = model_tensor(self.model)
        if choices is None:
            bounds = as_bounds(bounds, like)
            if like is not None:
                bounds = bounds.to(torch.promote_types(bounds.dtype, like.dtype))
        else:
            choices = as_designs("choices", choices, None, like)
            if len(choices) == 0:
                raise ValueError(f"choices is empty: it has shape {tuple(choices.shape)}.")
            bounds = torch.stack(choices.aminmax(dim=0))
        self.generator = make_generator(request.seed, bounds.device)
        trained = training_runs(
            self.model, bounds.shape[1], "bounds" if choices is None else "choices"
        )
        self._read_caps(request.max_replicates, choices)
        if choices is not None:  # a pool has no bounds, so let its space take in every design
            given = _rows("X_baseline", request.X_baseline, bounds), *(X for X, _ in trained)
            choices = self._post_processed(choices, bounds, request)
            corners = torch.cat([torch.stack(choices.aminmax(dim=0)), *given])
            bounds = torch.stack(corners.aminmax(dim=0)).to(bounds.dtype)
        self.space = space = Space(
            bounds,
            inequality_constraints=request.inequality_constraints,
            equality_constraints=request.equality_constraints,
            nonlinear_inequality_constraints=request.nonlinear_inequality_constraints,
            fixed_features=request.fixed_features,
            post_processing_func=request.post_processing_func,
            discrete_dims=request.discrete_dims,
            cat_dims=request.cat_dims,
        )
        self._check_tasks(request, choices)
        self._read_designs(request, trained, bounds)
        self.pool = self._read_pool(space.enumerate() if choices is None else choices, choices)
        example = (space.lower[None] if self.pool is None else self.any_design).expand(2, -1)
        self.posterior, self.limits = read_posterior(
            model,
            example,
            self.evaluated.X,
            space.scale,
            request.posterior_transform,
            request.outcome_constraints,
        )
        self.ref_point = self._read_ref_point(request.ref_point)

    def is_open(self, X: Tensor, chosen: Tensor | None = None) -> Tensor:
        """Mask of the rows of `X` that may join the designs `chosen`; of copies, the first."""
        chosen = X[:0] if chosen is None else chosen
        known = torch.cat([self.evaluated.X, self.pending.X])
        barred = [self.avoided, chosen] if self.replicate else [self.avoided, chosen, known]
        allowed = is_fresh(X, torch.cat(barred), self.space.tolerance)
        others = torch.cat([known, chosen])
        if self.options.min_distance and len(others) and len(X):
            distance, _ = nearest(self.space.to_unit(X), self.space.to_unit(others))
            allowed &= (distance >= self.options.min_distance) | self.is_known(X)
        return allowed

    def is_known(self, X: Tensor) -> Tensor:
        """Mask of the rows of `X` that are evaluated or pending."""
        known = torch.cat([self.evaluated.X, self.pending.X])
        return first_copies(torch.cat([known, X]), self.space.tolerance)[len(known) :] < len(known)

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

    def caps(self, X: Tensor) -> Tensor:
        """The most runs (`n`) that the distinct designs `X` may have, pending ones included."""
        if self._row_caps is None:
            return X.new_full((len(X),), self._cap, dtype=torch.long)
        return self._row_caps.at(X, self.space.tolerance)

    def _read_settings(self, request: Request) -> None:
        self.options = QHSRIOptions() if request.options is None else request.options
        if not isinstance(self.options, QHSRIOptions):
            raise TypeError(f"options must be a QHSRIOptions, got {show(self.options)}.")
        self.replicate = as_flag("replicate", request.replicate)
        self.allow_fewer = as_flag("allow_fewer", request.allow_fewer)
        self.min_replicates = as_count("min_replicates", request.min_replicates)
        if not self.replicate and self.min_replicates > 1:
            raise ValueError(f"min_replicates={self.min_replicates} needs replicate=True.")
        if not self.replicate and request.max_replicates is not None:
            raise ValueError(f"max_replicates={show(request.max_replicates)} needs replicate=True.")

    def _read_caps(self, given: Any, choices: Tensor | None) -> None:
        self._cap, self._caps_by_row = UNCAPPED, None
        self._row_caps: Runs | None = None
        if given is None:
            return
        if not hasattr(given, "__len__") or getattr(given, "ndim", 1) == 0:
            self._cap = min(as_count("max_replicates", given, self.min_replicates), UNCAPPED)
            return
        if choices is None:
            raise ValueError(
                f"max_replicates={show(given)} gives a cap per row, which needs choices."
            )
        caps = as_finite("max_replicates", given, choices[:0].double())
        if caps.shape != choices.shape[:1] or (caps < 0).any() or (caps != caps.round()).any():
            raise ValueError(
                f"max_replicates must hold one whole number of at least 0 for each of the "
                f"{len(choices)} rows of choices, got {show(caps)} of shape {tuple(caps.shape)}."
            )
        self._caps_by_row = caps.clamp_max(UNCAPPED).long()

    def _post_processed(self, choices: Tensor, bounds: Tensor, request: Request) -> Tensor:
        space = Space(bounds, post_processing_func=request.post_processing_func)
        return space.post_process(choices.double())

    def _read_designs(
        self, request: Request, trained: list[tuple[Tensor, Tensor]], like: Tensor
    ) -> None:
        space = self.space

        def runs(name: str) -> Runs:
            rows = space.rounded(_rows(name, getattr(request, name), like))
            return Runs.of(rows, rows.new_ones(len(rows), dtype=torch.long), space.tolerance)

        self.pending, self.avoided, self.evaluated = (
            runs("X_pending"),
            runs("X_avoid").X,
            runs("X_baseline"),
        )
        if request.X_baseline is None and trained:
            rows, counts = (torch.cat(parts) for parts in zip(*trained, strict=True))
            merged = Runs.of(space.rounded(rows), counts, space.tolerance)
            self.evaluated = Runs(merged.X, -(-merged.counts // len(trained)))
        self.baseline = self.evaluated.X[space.contains(self.evaluated.X)]

    def repeatable(self) -> Tensor:
        """The evaluated and pending designs that the space of a box could have proposed."""
        space = self.space
        known = torch.cat([self.baseline, self.pending.X[space.contains(self.pending.X)]])
        known = known.clamp(space.lower, space.upper)
        return known[((space.post_process(known) - known).abs() <= space.tolerance).all(-1)]

    def _read_pool(self, rows: Tensor | None, choices: Tensor | None) -> Tensor | None:
        if rows is None:
            return None
        space = self.space
        allowed = (
            space.contains(rows) if space.rules else rows.new_ones(len(rows), dtype=torch.bool)
        )
        if not allowed.any():
            raise space.empty_error(f"No {'design' if choices is None else 'row of choices'} meets")
        self.any_design = rows[allowed.long().argmax()[None]]
        if self._caps_by_row is not None:
            self._row_caps = Runs(rows, self._caps_by_row)
            allowed &= self._caps_by_row > 0
        rows = rows if allowed.all() else rows[allowed]
        self._pool_size = len(rows)
        new = self.is_open(rows)
        return rows if new.all() else rows[new]

    def _read_ref_point(self, given: Any) -> Tensor | None:
        if given is None:
            return None
        p = self.posterior.weights.shape[1] - self.limits.shape[1]
        ref_point = as_finite("ref_point", given, self.space.lower).double()
        if p == 1 or ref_point.shape != (p,):
            raise ValueError(
                "ref_point takes one value per objective when there are several, but there "
                f"{'is 1' if p == 1 else f'are {p}'} and ref_point={show(ref_point)}."
            )
        return ref_point

    def _check_tasks(self, request: Request, choices: Tensor | None) -> None:
        for member in members(self.model):
            if (column := task_column(member)) is None:
                continue
            if self.space.d > member.num_non_task_features:
                one_task = choices is not None and (choices[:, column] == choices[0, column]).all()
                if self.space.width[column] > 0 and not one_task:
                    raise ValueError(
                        f"model is a MultiTaskGP, and its task column {column} is free to vary, so "
                        "the task to optimise is ambiguous. "
                        f"Pass fixed_features={{{column}: task}}."
                    )
            elif member.num_outputs > 1 and all(
                given is None
                for given in (
                    request.posterior_transform,
                    request.ref_point,
                    request.outcome_constraints,
                )
            ):
                raise ValueError(
                    f"model is a MultiTaskGP with the output tasks {list(member._output_tasks)}, "
                    "so the task to optimise is ambiguous. Build it with output_tasks=[task], or "
                    "pass posterior_transform, or pass ref_point to make every task an objective."
                )


def _rows(name: str, given: Any, like: Tensor) -> Tensor:
    d = like.shape[1]
    return like.new_zeros(0, d) if given is None else as_designs(name, given, d, like).double()
