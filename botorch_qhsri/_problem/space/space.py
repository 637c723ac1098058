"""The search space: bounds, fixed and discrete columns, constraints and post-processing."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Generator, Tensor

from botorch_qhsri._checks import as_index, as_number, show
from botorch_qhsri._core.random import integers, log_uniform, normal, shifted_sobol, sobol, uniform
from botorch_qhsri._problem.space.levels import Levels, LevelsByColumn, read_levels
from botorch_qhsri._problem.space.linear import Linear, LinearTerms
from botorch_qhsri._problem.space.nonlinear import Nonlinear, NonlinearTerms
from botorch_qhsri._problem.space.projection import Projection
from botorch_qhsri._problem.space.rows import is_fresh, same_design_tolerance

MAX_ENUMERATED = 100_000  # a discrete space up to this size is listed, not searched
_WALK_STEPS = 24
_SAMPLING_TRIES = 6


class Space:
    """Where designs may lie.

    Designs are `n x d` float64 tensors in the user's units. Those that `repair` and `sample`
    return are final: they survive the cast to `dtype` unchanged.
    """

    def __init__(
        self,
        bounds: Tensor,
        *,
        inequality_constraints: LinearTerms | None = None,
        equality_constraints: LinearTerms | None = None,
        nonlinear_inequality_constraints: NonlinearTerms | None = None,
        fixed_features: Mapping[int, float] | None = None,
        post_processing_func: Callable[[Tensor], Tensor] | None = None,
        discrete_dims: LevelsByColumn | None = None,
        cat_dims: LevelsByColumn | None = None,
    ) -> None:
        """`bounds` has passed `as_bounds`."""
        self.bounds = bounds = bounds.clone()
        self.dtype, self.d = bounds.dtype, bounds.shape[1]
        span = bounds[1].double() - bounds[0].double()
        self.scale = torch.where(span > 0, span, bounds[0].double().abs().clamp_min(1))
        self.tolerance = same_design_tolerance(self.scale, self.dtype)

        bounds = _fix(bounds, fixed_features)
        ordered = read_levels("discrete_dims", discrete_dims, bounds)
        unordered = read_levels("cat_dims", cat_dims, bounds)
        if both := sorted(ordered.keys() & unordered.keys()):
            raise ValueError(f"discrete_dims and cat_dims both have the columns {both}.")
        levels = ordered | unordered
        self.levels = Levels(levels, set(unordered)) if levels else None
        self.lower, self.upper = bounds.double().clone()
        for column, values in levels.items():
            self.lower[column], self.upper[column] = values[0], values[-1]
        self.width = self.upper - self.lower
        columns = range(self.d)
        varies = self.width > 0
        self.continuous = varies & varies.new_tensor([c not in levels for c in columns])
        self._unordered = set(unordered)
        self.ordered = varies & varies.new_tensor([c not in unordered for c in columns])

        if post_processing_func is not None and not callable(post_processing_func):
            raise TypeError(
                f"post_processing_func must be callable, got {show(post_processing_func)}."
            )
        self._post_process = post_processing_func
        self.linear = self.nonlinear = None
        if inequality_constraints or equality_constraints:
            self.linear = Linear(inequality_constraints, equality_constraints, bounds)
        if nonlinear_inequality_constraints:
            self.nonlinear = Nonlinear(nonlinear_inequality_constraints, bounds.mean(0))
        self._projection = None
        if self.linear or self.nonlinear:
            self._projection = Projection(self.lower, self.upper, self.linear, self.nonlinear)
        self.is_constrained = self._projection is not None
        self.is_post_processed = post_processing_func is not None
        self.is_rounded = bool(levels) or self.is_post_processed
        others = {
            "nonlinear_inequality_constraints": nonlinear_inequality_constraints,
            "fixed_features": fixed_features,
            "discrete_dims": discrete_dims,
            "cat_dims": cat_dims,
            "post_processing_func": post_processing_func,
        }
        self._stated = (self.linear.names if self.linear else []) + [
            f"{name}={show(given)}" if name == "fixed_features" else name
            for name, given in others.items()
            if given
        ]
        self._witness = self._prove_feasible(levels)

    def to_unit(self, X: Tensor) -> Tensor:
        return (X - self.lower) / self.scale

    def from_unit(self, U: Tensor) -> Tensor:
        """Points of the box, with equally likely levels when `U` (`n x d`) is uniform."""
        X = self.lower + U * self.width
        return self.levels.spread(X, U) if self.levels else X

    def level_keyword(self, ordered: bool) -> dict[int, Any]:
        """`discrete_dims`, or else `cat_dims`, as they were understood."""
        levels, unordered = self.levels.by_column if self.levels else {}, self._unordered
        return {c: values for c, values in levels.items() if (c not in unordered) == ordered}

    def rounded(self, X: Tensor) -> Tensor:
        """`X` as it would be returned, in float64."""
        return X.to(self.dtype).double()

    def contains(self, X: Tensor) -> Tensor:
        """Mask of the feasible rows of `X` (`n x d`)."""
        X = X.double()
        inside = ((self.lower - self.tolerance <= X) & (self.upper + self.tolerance >= X)).all(-1)
        if self.levels:
            inside &= ((self.levels.snap(X) - X).abs() <= self.tolerance).all(-1)
        return self._meets_constraints(X, inside, strict=False)

    def project(self, X: Tensor) -> Tensor:
        """`X` moved into the bounds and towards the constraints, but not to discrete levels."""
        X = X.clamp(self.lower, self.upper)
        return self._projection(X, self.ordered) if self._projection else X

    def is_near_feasible(self, X: Tensor) -> Tensor:
        """Mask of the rows of `X` that would be feasible if no column were discrete."""
        inside = (X.clamp(self.lower, self.upper) == X).all(-1)
        return self._meets_constraints(X, inside, strict=True)

    def repair(self, X: Tensor) -> Tensor:
        """Feasible designs near the rows of `X`, in order; rows that resist are dropped."""
        X = self._round_to_levels(X) if self.levels else self.project(X)
        X = self.rounded(X)
        if self._post_process:
            X = self.post_process(X)
            return X[self.contains(X)].clamp(self.lower, self.upper)
        return X[self.is_near_feasible(X)] if self._projection else X

    def post_process(self, X: Tensor) -> Tensor:
        """Apply the user's function as `optimize_acqf` does, to `n x 1 x d` designs."""
        if self._post_process is None or len(X) == 0:
            return X
        given = X.to(self.dtype, copy=True).unsqueeze(-2)
        result = self._post_process(given)
        if not isinstance(result, Tensor) or result.shape != given.shape:
            got = f"shape {tuple(result.shape)}" if isinstance(result, Tensor) else show(result)
            raise ValueError(
                f"post_processing_func must keep its input's shape {tuple(given.shape)}, got {got}."
            )
        return self.rounded(result.detach().squeeze(-2))

    def enumerate(self) -> Tensor | None:
        """Every feasible design, or None if the space is continuous or too large to list."""
        levels = self.levels.by_column if self.levels else {}
        size = math.prod(len(values) for values in levels.values())
        if size > MAX_ENUMERATED or self.continuous.any():
            return None
        X = self.lower.repeat(size, 1)
        position = torch.arange(size, device=X.device)
        for column, values in levels.items():
            X[:, column], position = values[position % len(values)], position // len(values)
        X = self.post_process(X)
        return X[self.contains(X)]

    def sample(self, n: int, generator: Generator, hints: Tensor | None = None) -> Tensor:
        """Up to `n` distinct, space-filling designs. `hints` are points that may be feasible."""
        found = self.lower.new_zeros(0, self.d)
        for attempt in range(_SAMPLING_TRIES):
            size = n if attempt == 0 else max(2 * n, 256 * 2**attempt)
            X = self.repair(self._scatter(size, generator))
            if attempt > 0:  # a hard region: grow outwards from whatever is known to be in it
                known = [self._witness] if hints is None else [self._witness, hints]
                known.append(self._on_faces(size, generator))
                seeds = torch.cat([found, X, self.repair(torch.cat(known))])
                listed = self.enumerate() if attempt == 1 else None
                if listed is not None:
                    X = listed[uniform(generator, len(listed)).argsort()]
                elif len(seeds):
                    X = torch.cat([seeds, self.mutate(seeds, size, generator)])
            found = torch.cat([found, X[is_fresh(X, found, self.tolerance)]])
            if len(found) >= n:
                break
        if len(found) == 0:
            raise self.empty_error("No design was found that meets")
        return found[:n]

    def starts(self, n: int, generator: Generator, hints: Tensor) -> Tensor:
        """`sample` for a search, which does not mind if two designs happen to be one."""
        if self.is_constrained or self.is_rounded:
            return self.sample(n, generator, hints)
        return self.repair(self.from_unit(shifted_sobol(generator, n, self.d)))

    def mutate(self, parents: Tensor, n: int, generator: Generator) -> Tensor:
        """Up to `n` feasible offspring of `parents`, at distances on every scale."""
        base, first, second = parents[integers(generator, len(parents), 3, n)]
        radius = log_uniform(generator, 3e-3, 0.3, n, 1)
        share = log_uniform(generator, min(1 / self.d, 0.5), 2.0, n, 1)  # of the columns that move
        step = radius * normal(generator, n, self.d) * (uniform(generator, n, self.d) < share)
        # A third follow the difference of two parents, and so a ridge or a thin region.
        along = uniform(generator, n, 1)
        step = torch.where(along < 1 / 3, 3 * along * (first - second), step * self.width)
        X = base + step * self.ordered
        return self.repair(self.levels.hop(X, generator) if self.levels else X)

    def empty_error(self, start: str) -> ValueError:
        return ValueError(f"{start} all of: {', '.join(['bounds', *self._stated])}.")

    def _prove_feasible(self, levels: dict[int, Tensor]) -> Tensor:
        if self.linear is None:
            return self.lower.new_zeros(0, self.d)
        point = self.linear.find_point(self.lower, self.upper, levels)
        if point is None:
            raise self.empty_error("The constraints are infeasible: it is impossible to meet")
        return point

    def _meets_constraints(self, X: Tensor, mask: Tensor, strict: bool) -> Tensor:
        if self.linear:
            mask = mask & self.linear.holds(X, strict)
        if self.nonlinear:  # users' callables see only designs that meet every other constraint
            mask = mask.masked_scatter(mask, self.nonlinear.holds(X[mask]))
        return mask

    def _round_to_levels(self, X: Tensor) -> Tensor:
        assert self.levels is not None
        if self._projection is None:
            return self.levels.snap(self.project(X))
        movable = self.width > 0
        relaxed = self._projection(X.clamp(self.lower, self.upper), movable)
        X = self._projection(self.levels.snap(relaxed), self.continuous)
        failed = (~self.is_near_feasible(X)).nonzero()[:, 0]
        if len(failed):  # round one column at a time, and let the others make up for it
            retry = relaxed[failed]
            for column in self.levels.by_column:
                retry[:, column], movable[column] = self.levels.snap(retry)[:, column], False
                retry = self._projection(retry, movable)
            X[failed] = retry
        return X

    def _on_faces(self, n: int, generator: Generator) -> Tensor:
        """Points with most columns at a bound or at zero, as "at most k of d" needs them."""
        X = self.from_unit(uniform(generator, n, self.d))
        corners = self.lower + self.width * uniform(generator, n, self.d).round()
        ends = [self.lower, self.upper, torch.zeros_like(self.lower), corners]
        anchors = torch.stack(torch.broadcast_tensors(*ends), 1)
        position = torch.arange(n, device=X.device)
        free = uniform(generator, n, self.d) < log_uniform(generator, 0.5 / self.d, 1.0, n, 1)
        return torch.where(free, X, anchors[position, position % len(ends)])

    def _scatter(self, n: int, generator: Generator) -> Tensor:
        """`n` points spread over the constraints' region, not yet repaired."""
        X = self.from_unit(sobol(generator, 4 * n if self._projection else n, self.d))
        if self._projection is None:
            return X
        inside = X[self.is_near_feasible(X)]
        if len(inside) >= n:
            return inside[:n]
        # Projected points crowd the boundary. Pull them inwards, then walk along the differences
        # of other points: such steps keep equalities, and tend to the uniform distribution.
        size = max(n, 4 * self.d, 64)
        X = self._projection(
            self.lower + sobol(generator, size, self.d) * self.width, self.width > 0
        )
        feasible = X[self.is_near_feasible(X)]
        if len(feasible) == 0:
            return X[:n]
        X = feasible[torch.arange(size, device=X.device) % len(feasible)]
        trial = torch.lerp(X, X.mean(0), uniform(generator, size, 1))
        for _ in range(_WALK_STEPS):
            X = torch.where(self.is_near_feasible(trial)[:, None], trial, X)
            first, second = X[integers(generator, size, 2, size)]
            trial = X + log_uniform(generator, 0.5 / self.d, 2.0, size, 1) * (first - second)
        return torch.cat([inside, X])[:n]


def _fix(bounds: Tensor, fixed_features: Mapping[int, float] | None) -> Tensor:
    """`bounds` with each fixed column shrunk to its value."""
    if fixed_features is None:
        return bounds
    if not isinstance(fixed_features, Mapping):
        raise TypeError(f"fixed_features must map columns to values, got {show(fixed_features)}.")
    fixed = bounds.clone()
    for key, given in fixed_features.items():
        column = as_index("fixed_features", key, bounds.shape[1])
        value = bounds.new_tensor(as_number(f"fixed_features[{key}]", given))
        lower, upper = bounds[:, column]
        # Bounds are often made in float32 and converted, which moves them by a rounding error.
        if not lower.float() <= value.float() <= upper.float():
            raise ValueError(
                f"fixed_features[{key}]={given!r} lies outside that column's range, "
                f"{lower:g} to {upper:g}."
            )
        fixed[:, column] = value
    return fixed
