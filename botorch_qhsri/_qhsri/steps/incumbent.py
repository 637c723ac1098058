"""What a design has to beat, and its expected improvement (EI) on that."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from botorch_qhsri import _tuning as tuning
from botorch_qhsri._core.dominance import non_dominated
from botorch_qhsri._core.improvement import (
    Patches,
    Staircase,
    corners_among,
    log_expected_excess,
    log_expected_excess_and_gradient,
)
from botorch_qhsri._models.posterior.candidates import Candidates
from botorch_qhsri._models.posterior.predictor import in_chunks
from botorch_qhsri._models.warp import OutcomeWarp
from botorch_qhsri._problem.outcomes import infer_ref_point, is_feasible, log_feasibility

_CHUNK = 2**21  # comparisons held at once
_LARGE_FRONT = 512  # from which its patches save more than they cost
_OUTLINE = 64  # points of a front that say how far behind it a design is
_ROWS = 2**16  # candidates scored at once


@dataclass(frozen=True)
class Incumbent:
    """The best so far, for `p` objectives and `c` constrained outcomes.

    Attributes:
        front: `f x p` best feasible means so far that beat `ref`; one row at most if `p` is 1.
        ref: `p` worst outcomes of interest.
        limits: `2 x c` lower and upper limits.
        scale: `p + c` prior deviations.
        warp: that of the objectives. All of the above are warped, but hypervolume is not.
        is_lowered: whether `front` is only what a good row of a pool reaches, and not the best.
    """

    front: Tensor
    ref: Tensor
    limits: Tensor
    scale: Tensor
    warp: OutcomeWarp | None = None
    is_lowered: bool = False

    @classmethod
    def from_means(
        cls,
        mean: Tensor,
        ref: Tensor | None,
        limits: Tensor,
        scale: Tensor,
        warp: OutcomeWarp | None = None,
    ) -> "Incumbent":
        """The incumbent among the means (`n x (p + c)`) of the evaluated designs."""
        p = mean.shape[1] - limits.shape[1]
        if ref is None:
            ref = mean[:, :p].amin(0) - 3 * scale[:p]
            if mean.shape[1] == 1:  # every mean beats it, which saves a host sync
                return cls(mean.amax(0, keepdim=True), ref, limits, scale)
            if p > 1:
                feasible = is_feasible(mean[:, p:], limits)
                inferred = infer_ref_point(mean[:, :p], feasible, 1e-3 * scale[:p])
                ref = torch.where(feasible.any(), inferred, ref)
        return cls(mean[:0, :p], ref, limits, scale, warp if p > 1 else None).reached(mean)

    @property
    def p(self) -> int:
        return self.ref.shape[0]

    @property
    def is_constrained(self) -> bool:
        return self.limits.shape[1] > 0

    def attained(self, mean: Tensor) -> Tensor:
        """The objectives (`n x p`) in `mean`; an infeasible row attains only `ref`."""
        if not self.is_constrained:
            return mean
        feasible = is_feasible(mean[:, self.p :], self.limits)
        return torch.where(feasible[:, None], mean[:, : self.p], self.ref)

    def reached(self, mean: Tensor) -> "Incumbent":
        """The incumbent once the outcomes `mean` (`n x (p + c)`) are reached."""
        points = torch.cat([self.front, self.attained(mean)])
        beats = (points > self.ref).all(-1)
        if self.p == 1:
            return replace(self, front=points.amax(0, keepdim=True) if beats.any() else points[:0])
        return replace(self, front=points[beats & non_dominated(points)])

    def fantasize(self, mean: Tensor) -> "Incumbent":
        """The incumbent for the rest of a batch that holds designs with the outcomes `mean`.

        With one objective it stays: a predicted optimum is no reason to stop looking near it.
        """
        return self if self.p == 1 else self.reached(mean)

    def ucb(self, mean: Tensor, variance: Tensor) -> Tensor:
        """Upper confidence bounds (`n x p`) on the objectives."""
        return mean[:, : self.p].add(variance[:, : self.p].sqrt(), alpha=tuning.BETA)

    def improving(self, mean: Tensor, variance: Tensor) -> Tensor:
        """Where (`n x p`) outcomes are likely to lie, should they improve on the front.

        That is `ucb`, once a dominated mean has risen to the front by as many deviations in each
        objective. From its own corner, it would have to pass the front in all of them at once.
        """
        if self.p > 1 and len(self.front):
            mean, deviation = mean[:, : self.p], variance[:, : self.p].sqrt()
            behind = (self._outline - mean.T[..., None]).div_(deviation.T[..., None]).amin(0)
            mean = mean.addcmul(deviation, behind.amax(-1, keepdim=True).clamp_min(0))
        return self.ucb(mean, variance)

    @cached_property
    def _outline(self) -> Tensor:
        """The ends of the front and a sample of the rest, as `p x 1 x k`."""
        sample = self.front[:: len(self.front) // _OUTLINE + 1]
        return torch.cat([self.front[self.front.argmax(0)], sample]).T.contiguous()[:, None]

    def corners(self, points: Tensor) -> Tensor:
        """What (`n x p`) each of `points` has to beat; see `corners_among`."""
        if len(self.front) == 0 or self.p == 1:
            return (self.front if len(self.front) else self.ref).expand_as(points)
        if self.p == 2:
            return self._staircase.corners_of(points)
        front = torch.cat([self.ref[None], self.front])
        rows = _CHUNK // front.numel() + 1
        if len(front) > _LARGE_FRONT:
            return in_chunks(lambda x: (self._patches.corners_of(x),), points, 4 * rows)[0]
        return in_chunks(lambda x: (corners_among(x, front, self.ref),), points, rows)[0]

    @cached_property
    def _staircase(self) -> Staircase:
        return Staircase.of(self.front, self.ref)

    @cached_property
    def _patches(self) -> Patches:
        return Patches.of(self.front, self.ref)

    def unwarp(self, points: Tensor) -> Tensor:
        """Objectives (`... x p`) in the units in which hypervolume counts."""
        return points if self.warp is None else self.warp.unwarp(points)

    def stretched(self, log_volume: Tensor, mean: Tensor) -> Tensor:
        """The real `log_volume` (`n`), from the warped one that `mean` (`n x k`) adds."""
        if self.warp is None:
            return log_volume
        return log_volume + self.warp.log_slope(mean[:, : self.p].maximum(self.ref)).sum(-1)

    def log_feasibility(self, mean: Tensor, variance: Tensor, bound: bool = False) -> Tensor:
        """Log probability (`...`) that every constraint holds, or with `bound` a bound on it."""
        if not self.is_constrained:
            return mean.new_zeros(mean.shape[:-1])
        return log_feasibility(mean[..., self.p :], variance[..., self.p :], self.limits, bound)

    def log_ei_over(
        self, mean: Tensor, variance: Tensor, best_f: Tensor, bound: bool = False
    ) -> Tensor:
        """Log expected volume (`...`) by which feasible outcomes exceed `best_f` (`... x p`)."""
        if not self.is_constrained:
            excess = log_expected_excess(mean - best_f, variance.sqrt())
            return excess[..., 0] if self.p == 1 else excess.sum(-1)
        excess = log_expected_excess(mean[..., : self.p] - best_f, variance[..., : self.p].sqrt())
        return excess.sum(-1) + self.log_feasibility(mean, variance, bound)

    def log_ei_over_and_gradient(
        self, mean: Tensor, variance: Tensor, best_f: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """`log_ei_over` (`n x 1`), and its gradients (`n x k`) in `mean` and in `variance`."""
        if self.is_constrained:
            with torch.enable_grad():
                moments = mean.detach().requires_grad_(), variance.detach().requires_grad_()
                value = self.log_ei_over(*moments, best_f)
                by_mean, by_variance = torch.autograd.grad(value.sum(), moments)
            return value.detach()[:, None], by_mean, by_variance
        value, by_mean, by_variance = log_expected_excess_and_gradient(mean - best_f, variance)
        return value if self.p == 1 else value.sum(-1, keepdim=True), by_mean, by_variance

    def log_ei(self, candidates: Candidates) -> Tensor:
        """`log_ei_over` (`n`) the corner that each candidate would improve on."""
        return self._log_ei(candidates, self.improving, bound=False)

    def log_ei_for_screening(self, candidates: Candidates, bound: bool = False) -> Tensor:
        """`log_ei` from the corners of `ucb`, so that it rises with each mean and variance.

        With `bound`, an upper bound on it that holds for any smaller variance.
        """
        return self._log_ei(candidates, self.ucb, bound)

    def _log_ei(self, found: Candidates, points: Callable[..., Tensor], bound: bool) -> Tensor:
        if len(found) > _ROWS:
            rows = torch.arange(len(found), device=found.X.device)
            return in_chunks(lambda i: (self._log_ei(found[i], points, bound),), rows, _ROWS)[0]
        mean, variance = found.mean, found.variance
        best_f = self.corners(mean[:, :1] if self.p == 1 else points(mean, variance))
        return self.stretched(self.log_ei_over(mean, variance, best_f, bound), mean)
