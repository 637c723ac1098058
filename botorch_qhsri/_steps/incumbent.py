"""What a design has to beat, and how much it promises to."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.special import erfcx, log_ndtr

from botorch_qhsri._core.dominance import non_dominated
from botorch_qhsri._posterior.candidates import Candidates
from botorch_qhsri._posterior.predictor import in_chunks

BETA = 0.5
EXPLORATORY_BETA = 2.5  # now and then, or a confident model never finds the ends of a front
_CHUNK = 2**21  # comparisons held at once


@dataclass(frozen=True)
class Incumbent:
    """The state of a problem with `p` objectives and `c` constrained outcomes.

    Attributes:
        front: `f x p` best feasible means so far that beat `ref`; one row at most if `p` is 1.
        ref: `p` worst outcomes of interest.
        limits: `2 x c` lower and upper limits.
        scale: `p + c` prior deviations.
        beta: the deviations by which a candidate is taken to beat its mean.
    """

    front: Tensor
    ref: Tensor
    limits: Tensor
    scale: Tensor
    beta: float = BETA

    @classmethod
    def from_means(
        cls, mean: Tensor, ref: Tensor | None, limits: Tensor, scale: Tensor
    ) -> "Incumbent":
        """The incumbent set by the means (`n x (p + c)`) of the evaluated designs."""
        p = mean.shape[1] - limits.shape[1]
        incumbent = cls(mean[:0, :p], mean[:, :p].amin(0) - 3 * scale[:p], limits, scale)
        if ref is None and p > 1 and len(front := incumbent.reached(mean).front):
            # A margin from the front's range alone would trap the search around a narrow front.
            spread = mean[:, :p].std(0, correction=0).maximum(1e-3 * scale[:p])
            ref = front.amin(0) - 0.2 * (front.amax(0) - front.amin(0)).maximum(2 * spread)
        return (incumbent if ref is None else replace(incumbent, ref=ref)).reached(mean)

    @property
    def p(self) -> int:
        return len(self.ref)

    def is_feasible(self, mean: Tensor) -> Tensor:
        outcomes = mean[:, self.p :]
        return ((outcomes >= self.limits[0]) & (outcomes <= self.limits[1])).all(-1)

    def attained(self, mean: Tensor) -> Tensor:
        """The objectives (`n x p`) in `mean`; an infeasible row attains only `ref`."""
        if self.limits.shape[1] == 0:
            return mean
        return torch.where(self.is_feasible(mean)[:, None], mean[:, : self.p], self.ref)

    def reached(self, mean: Tensor) -> "Incumbent":
        """The incumbent once the outcomes `mean` (`n x (p + c)`) are reached."""
        points = torch.cat([self.front, self.attained(mean)])
        points = points[(points > self.ref).all(-1)]
        if self.p == 1:
            return replace(self, front=points.amax(0, keepdim=True) if len(points) else points)
        return replace(self, front=points[non_dominated(points)])

    def fantasize(self, mean: Tensor) -> "Incumbent":
        """The incumbent for the rest of a batch that holds designs with the outcomes `mean`.

        With one objective it stays: a predicted optimum is no reason to stop looking near it.
        """
        return self if self.p == 1 else self.reached(mean)

    def ucb(self, candidates: Candidates) -> Tensor:
        """Objectives (`n x p`) at the mean plus `beta` deviations."""
        return self._ucb(candidates.mean, candidates.variance)

    def corners(self, points: Tensor) -> Tensor:
        """The lower corner (`n x p`) of the box around what each of `points` adds to the front.

        A dominated point gets what it would have to beat in each objective on its own.
        """
        front = torch.cat([self.ref[None], self.front])
        if self.p == 1 or len(front) == 1:
            return front[-1].expand_as(points)
        if self.p == 2:
            first, order = self.front[:, 0].sort()
            second = self.front[order, 1]
            ahead = torch.searchsorted(first, points[:, 0].contiguous())
            above = torch.searchsorted(-second, -points[:, 1], right=True)
            columns = torch.cat([self.ref[:1], first]), torch.cat([second, self.ref[1:]])
            return torch.stack([columns[0][above], columns[1][ahead]], -1)
        rows = _CHUNK // front.numel() + 1
        return in_chunks(lambda x: (corners_among(x, front, self.ref),), points, rows)[0]

    def log_feasibility(self, mean: Tensor, variance: Tensor, bound: bool = False) -> Tensor:
        """Log probability (`...`) that every constraint holds.

        With `bound`, an upper bound on it that holds for any smaller variance.
        """
        if self.limits.shape[1] == 0:
            return mean.new_zeros(mean.shape[:-1])
        outcomes, deviation = mean[..., self.p :], variance[..., self.p :].sqrt()
        reach = 1e6 * deviation.detach()
        above = (outcomes - self.limits[0]).minimum(reach) / deviation
        below = (self.limits[1] - outcomes).minimum(reach) / deviation
        near, far = above.minimum(below), above.maximum(below)
        one_sided = log_ndtr(near)
        if bound:
            return (one_sided * (near < 0)).sum(-1)
        overshoot = (log_ndtr(-far) - one_sided).clamp(-700, -1e-15)
        return (one_sided + (-overshoot.expm1()).log()).sum(-1)

    def log_ei_over(
        self, mean: Tensor, variance: Tensor, best_f: Tensor, bound: bool = False
    ) -> Tensor:
        """Log expected volume (`...`) by which feasible outcomes exceed `best_f` (`... x p`)."""
        if self.limits.shape[1] == 0:
            return log_expected_excess(mean - best_f, variance.sqrt()).sum(-1)
        excess = log_expected_excess(mean[..., : self.p] - best_f, variance[..., : self.p].sqrt())
        return excess.sum(-1) + self.log_feasibility(mean, variance, bound)

    def log_ei_over_and_gradient(
        self, mean: Tensor, variance: Tensor, best_f: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """`log_ei_over` (`n`), and its gradient (`n x k`) in `mean` and in `variance`."""
        if self.limits.shape[1]:
            with torch.enable_grad():
                moments = mean.detach().requires_grad_(), variance.detach().requires_grad_()
                value = self.log_ei_over(*moments, best_f)
                by_mean, by_variance = torch.autograd.grad(value.sum(), moments)
            return value.detach(), by_mean, by_variance
        value, mills, bracket, spread = _excess_terms(mean - best_f, variance.sqrt())
        return value.sum(-1), mills / (bracket * spread), 0.5 / (bracket * variance)

    def log_ei(self, candidates: Candidates, bound: bool = False) -> Tensor:
        """`log_ei_over` (`n`) over each candidate's own corner: log EI, if there is one objective.

        With `bound`, an upper bound on it that holds for any smaller variance.
        """

        def compute(moments: Tensor) -> tuple[Tensor]:
            mean, variance = moments.unbind(1)
            best_f = self.corners(self._ucb(mean, variance))
            return (self.log_ei_over(mean, variance, best_f, bound),)

        return in_chunks(compute, torch.stack([candidates.mean, candidates.variance], 1), 2**16)[0]

    def _ucb(self, mean: Tensor, variance: Tensor) -> Tensor:
        return mean[:, : self.p].add(variance[:, : self.p].sqrt(), alpha=self.beta)


def corners_among(
    points: Tensor, rivals: Tensor, ref: Tensor, seen: Tensor | None = None
) -> Tensor:
    """`Incumbent.corners` for any `rivals` (`f x p`), of which each point sees a mask (`n x f`)."""
    behind = rivals.T[:, None] < points.T[:, :, None]
    count = behind.sum(0, dtype=torch.int16)
    covers_the_rest = count == behind
    if seen is not None:
        covers_the_rest &= seen
    return torch.where(covers_the_rest, rivals.T[:, None], -math.inf).amax(-1).T.maximum(ref)


def log_expected_excess(mean: Tensor, deviation: Tensor) -> Tensor:
    """log E[max(Y, 0)] for normal Y. BoTorch's helper gives the same in three times the steps."""
    return _excess_terms(mean, deviation)[0]


def _excess_terms(mean: Tensor, deviation: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """E[max(Y, 0)] = spread * pdf(z) * bracket, with bracket = 1 + z * mills = 1 + z * cdf / pdf.

    Beyond z = 6 the excess is the mean, which `spread` takes over.
    """
    z = (mean / deviation).clamp_max(6)
    middle = z.clamp_min(-1e3)
    mills = erfcx(middle * -(0.5**0.5)) * (math.pi / 2) ** 0.5
    bracket, spread = middle * mills + 1, deviation.maximum(mean / 6)
    value = torch.addcmul((bracket * spread).log(), z, z, value=-0.5) - math.log(2 * math.pi) / 2
    return value, mills, bracket, spread
