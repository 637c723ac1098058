"""The default search of a box: a population that mutates and follows gradients, all in tensors.

For any `best_f`, the design with the most expected improvement on it lies on the front of mean and
deviation. So each member has its own `best_f`, and together they trace the front.
"""

import math

import torch
from torch import Tensor

from botorch_qhsri import _tuning as tuning
from botorch_qhsri._batch.base import Batch
from botorch_qhsri._batch.basins import Basins
from botorch_qhsri._core.random import integers, log_uniform, normal, uniform
from botorch_qhsri._posterior import MarginalPosterior
from botorch_qhsri._posterior.candidates import Candidates
from botorch_qhsri._problem.problem import Problem
from botorch_qhsri._space.rows import is_fresh
from botorch_qhsri._steps.incumbent import Incumbent
from botorch_qhsri._steps.search.ascent import ascend
from botorch_qhsri._steps.search.base import Search

_RETRIES = 4


class PopulationSearch(Search):
    def __init__(self, problem: Problem) -> None:
        size, told = problem.options.raw_samples, problem.observed.evaluated.X
        super().__init__(problem, problem.space.sample(size, problem.generator, told))
        self._population = problem.options.population or tuning.POPULATION
        # The posterior after the rounds, and its cheaper stand-in near the batch.
        self._after_rounds: tuple[MarginalPosterior, MarginalPosterior] | None = None

    def first(self, batch: Batch) -> Candidates:
        found, steps = self._starts(batch), self.problem.options.generations or tuning.GENERATIONS
        found = found + self._offspring(found, batch, 2 * tuning.OFFSPRING)
        if batch.posterior.is_differentiable:
            found = found + self._ascended(found, batch, steps)
            # Gradients cannot choose a category, and rounding undoes part of their work.
            steps = 4 if self.problem.space.is_rounded else 1
        for _ in range(steps):
            found = found + self._offspring(found, batch, tuning.OFFSPRING)
        return self._opened(found, batch)

    def refresh(self, left: Candidates, batch: Batch) -> Candidates:
        kept = 512 if batch.posterior.is_exact else 384  # then one call of `model.posterior` does
        found = left[batch.incumbent.log_ei(left).topk(min(kept, len(left))).indices]
        found = found + self._offspring(found, batch, tuning.OFFSPRING // 2)
        if batch.posterior.is_exact:
            found = found + self._ascended(found, batch, tuning.REFRESH_STEPS)
        return found

    def around(self, basins: Basins, batch: Batch) -> Candidates:
        """Ascents from each basin's best design, and perturbations on every scale within it."""
        space, generator, count = self.problem.space, self.problem.generator, len(basins.X)
        basin = torch.arange(tuning.OFFSPRING, device=basins.X.device) % count
        reach = basins.radius[basin, None] * space.width * space.ordered
        steps = normal(generator, len(basin), space.d) * log_uniform(
            generator, 0.2, 1.5, len(basin), 1
        )
        steps, X = steps * reach / math.sqrt(space.d), basins.X[basin]
        if batch.posterior.is_differentiable:
            few = slice(4 * count)
            starts = space.project(X[few] + steps[few] / 2)
            best_f = basins.best_f[basin[few]]
            peaks = ascend(
                starts, best_f, batch.posterior, batch.incumbent, space, tuning.BASIN_STEPS
            )
            moved = (peaks - X[few]) / space.scale
            inside = (0.99 * basins.radius[basin[few]] / moved.norm(dim=-1)).clamp_max(1)
            X = torch.lerp(X[few], peaks, inside[:, None]).repeat(len(X) // len(peaks) + 1, 1)[
                : len(X)
            ]
            steps[few] = 0
        X = space.repair(X + steps / 2)
        return Candidates.at(X, batch.posterior) if len(X) else self.seeds[:0]

    def further(self, n: int, batch: Batch) -> Tensor:
        space, generator, log_ei = (
            self.problem.space,
            self.problem.generator,
            batch.incumbent.log_ei,
        )
        parents = torch.cat([batch.X, self.baseline.X[log_ei(self.baseline).argmax()[None]]])
        if self._after_rounds is None or self._after_rounds[0] is not batch.posterior:
            near = batch.posterior.near(parents[: tuning.NEAR_A_BATCH], tuning.NEAR_A_BATCH)
            self._after_rounds = batch.posterior, near
        posterior = self._after_rounds[1]
        for attempt in range(_RETRIES):
            size = tuning.SURPLUS * n * 2**attempt
            close = space.mutate(parents, size, generator)
            X = torch.cat(
                [close, space.repair(space.from_unit(uniform(generator, size // 8, space.d)))]
            )
            X = X[self.problem.observed.is_open(X, batch.X)]
            if len(X):
                return X[log_ei(Candidates.at(X, posterior)).topk(min(n, len(X))).indices]
        return X

    def _starts(self, batch: Batch) -> Candidates:
        """The leading evaluated designs, then the space-filling seeds."""
        starts = self.leading + self.seeds
        is_current = batch.posterior is self.posterior or batch.posterior is self.problem.posterior
        return starts if is_current else Candidates.at(starts.X, batch.posterior)

    def _opened(self, found: Candidates, batch: Batch) -> Candidates:
        """What was found beyond the evaluated designs, after those that may be repeated."""
        observed = self.problem.observed
        found = found[len(self.leading) :]
        if self.problem.replicate and len(known := observed.repeatable()):
            if len(self.leading) < len(observed.baseline):
                wanted = torch.cat([self.leading.X, observed.pending.X])
                known = known[~is_fresh(known, wanted, self.problem.space.tolerance)]
            found = Candidates.at(known, batch.posterior) + found
        return found[observed.is_open(found.X)]

    def _offspring(self, found: Candidates, batch: Batch, n: int) -> Candidates:
        """Perturbations of the best candidates, the very best most often."""
        generator, chosen = self.problem.generator, batch.X
        order = batch.incumbent.log_ei(found).topk(min(len(found), tuning.OFFSPRING)).indices
        parents = found.X[order[log_uniform(generator, 1, len(order) + 0.99, n // 2).long() - 1]]
        # Those may all share one region; the best means add others.
        if len(chosen) == 0:
            merit = batch.incumbent.attained(self.baseline.mean)
            chosen = self.baseline.X[merit.topk(min(len(merit), 8), dim=0).indices.reshape(-1)]
        others = chosen[integers(generator, len(chosen), n // 4)]
        X = self.problem.space.mutate(torch.cat([parents, others]), n, generator)
        return Candidates.at(X, batch.posterior) if len(X) else found[:0]

    def _ascended(self, found: Candidates, batch: Batch, steps: int) -> Candidates:
        """Each member starts from the best of a random subset: large for some, tiny for others."""
        generator, size, incumbent = self.problem.generator, self._population, batch.incumbent
        best_f, space = self._best_f(incumbent), self.problem.space
        leading = incumbent.log_ei(found).topk(min(len(found), tuning.STARTS)).indices
        starts = found[torch.cat([leading, integers(generator, len(found), tuning.STARTS)])]
        log_ei = incumbent.log_ei_over(starts.mean, starts.variance, best_f[:, None])
        share = log_uniform(generator, 0.005, 2.0, size, 1)
        share[: incumbent.p] = 1
        log_ei = log_ei.masked_fill(uniform(generator, size, len(starts)) > share, -math.inf)
        X = ascend(starts.X[log_ei.argmax(-1)], best_f, batch.posterior, incumbent, space, steps)
        X = space.repair(X)
        return Candidates.at(X, batch.posterior) if len(X) else found[:0]

    def _best_f(self, incumbent: Incumbent) -> Tensor:
        """Corners of the gaps in the front, some lowered to exploit and some raised to explore."""
        generator, size, p = self.problem.generator, self._population, incumbent.p
        best_f = incumbent.corners(incumbent.ref[None])
        if p > 1 and len(incumbent.front):
            member = integers(generator, len(incumbent.front), size)
            member[:p] = incumbent.front.argmax(0)[:size]
            axis = torch.arange(size, device=member.device)[:, None] % p
            outwards = torch.where(axis == torch.arange(p, device=member.device), 1.0, -1.0)
            points = incumbent.front[member]
            best_f = incumbent.corners(points.nextafter(outwards * math.inf + points))
        sign = (2 * uniform(generator, size, 1) - 1).round()  # 0 for half of them
        shift = log_uniform(generator, 1e-3, 1.0, size, 1) * sign
        shift[:p] = -10 if p == 1 else 0
        return torch.addcmul(best_f, shift, incumbent.scale[:p])
