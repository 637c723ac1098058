"""The default search of a box: a population that mutates and follows gradients, all in tensors.

For any `best_f`, the design with the most expected improvement on it lies on the front of mean and
deviation. So each member has its own `best_f`, and together they trace the front.
"""

import math

import torch
from torch import Tensor

from botorch_qhsri import _tuning as tuning
from botorch_qhsri._core.random import integers, log_uniform, uniform
from botorch_qhsri._models.posterior.candidates import Candidates
from botorch_qhsri._models.posterior.predictor import Predictor
from botorch_qhsri._problem.space.rows import is_fresh
from botorch_qhsri._qhsri.batch.base import Batch
from botorch_qhsri._qhsri.problem import Problem
from botorch_qhsri._qhsri.steps.incumbent import Incumbent
from botorch_qhsri._qhsri.steps.search.ascent import ascend
from botorch_qhsri._qhsri.steps.search.base import Search
from botorch_qhsri._qhsri.steps.search.limits import along_limits

_RETRIES = 4


class PopulationSearch(Search):
    def __init__(self, problem: Problem) -> None:
        size, told = problem.options.raw_samples, problem.observed.evaluated.X
        super().__init__(problem, problem.space.starts(size, problem.generator, told))
        self._population = problem.options.population or tuning.POPULATION

    def first(self, batch: Batch) -> Candidates:
        found, steps = self._starts(batch), self.problem.options.generations or tuning.GENERATIONS
        n = tuning.OFFSPRING
        plan = [(n, 0)] * steps  # each generation's perturbations, and steps of ascent
        if batch.posterior.is_differentiable:
            # Gradients cannot choose a category, and rounding undoes part of their work.
            plan = [(n, steps), *[(n, 0)] * 3 * self.problem.space.is_rounded]
            if batch.incumbent.is_constrained and tuning.MARGINS:
                found = found + self._along_limits(_ranked(found, batch), batch)
        for part in batch.posterior.parts:
            found = self._with_optima(found, part, batch)
        for size, ascent in [(2 * n, 0), *plan]:
            found = found + self._generation(_ranked(found, batch), batch, size, ascent)
        return self._opened(found, batch)

    def refresh(self, left: Candidates, batch: Batch) -> Candidates:
        # Few enough that, on the general path, one call of `model.posterior` does.
        found = _ranked(left, batch, 3 * tuning.OFFSPRING // 2)
        return found + self._generation(found, batch, tuning.OFFSPRING // 2, steps=0)

    def further(self, n: int, batch: Batch) -> Tensor:
        """They are ranked without the batch, which perturbations are too scattered to repeat."""
        space, generator = self.problem.space, self.problem.generator
        log_ei = batch.incumbent.log_ei
        parents = torch.cat([batch.X, self.baseline.X[log_ei(self.baseline).argmax()[None]]])
        posterior = self.posterior.near(parents[: tuning.NEAR], tuning.NEAR)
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

    def _generation(self, ranked: Candidates, batch: Batch, n: int, steps: int) -> Candidates:
        """The ends of ascents of `steps`, and `n` perturbations."""
        X = ranked.X[:0]
        if steps:
            members = self._members(ranked, batch)
            X = ascend(*members, batch.posterior, batch.incumbent, self.problem.space, steps)
        offspring = self._offspring(torch.cat([X, ranked.X[: tuning.OFFSPRING]]), batch, n)
        X = torch.cat([self.problem.space.repair(X), offspring]) if len(X) else offspring
        return Candidates.at(X, batch.posterior) if len(X) else ranked[:0]

    def _with_optima(self, found: Candidates, part: Predictor, batch: Batch) -> Candidates:
        if part.optima is None:
            return found
        space = self.problem.space
        X = space.repair(part.optima(_ranked(found, batch).X, space, self.problem.generator))
        return found + Candidates.at(X, batch.posterior)

    def _along_limits(self, ranked: Candidates, batch: Batch) -> Candidates:
        space, margin = self.problem.space, ranked.X.new_tensor(tuning.MARGINS)
        X = ranked.X[torch.arange(len(margin), device=margin.device) % len(ranked)]
        posterior = batch.posterior.near(X, tuning.NEAR)
        X = space.repair(along_limits(X, margin, posterior, batch.incumbent, space))
        return Candidates.at(X, batch.posterior) if len(X) else ranked[:0]

    def _offspring(self, best: Tensor, batch: Batch, n: int) -> Tensor:
        """Perturbations of the `best` designs, the first most often."""
        generator, chosen = self.problem.generator, batch.X
        parents = best[log_uniform(generator, 1, len(best) + 0.99, n // 2).long() - 1]
        # Those may all share one region; the best means add others.
        if len(chosen) == 0:
            merit = batch.incumbent.attained(self.baseline.mean)
            chosen = self.baseline.X[merit.topk(min(len(merit), 8), dim=0).indices.reshape(-1)]
        others = chosen[integers(generator, len(chosen), n // 4)]
        return self.problem.space.mutate(torch.cat([parents, others]), n, generator)

    def _members(self, ranked: Candidates, batch: Batch) -> tuple[Tensor, Tensor]:
        """Starts and their `best_f`. Each is the best of a random subset, large or tiny."""
        generator, size, incumbent = self.problem.generator, self._population, batch.incumbent
        best_f = self._best_f(incumbent)
        starts = ranked[: 4 * size] + ranked[integers(generator, len(ranked), 4 * size)]
        log_ei = incumbent.log_ei_over(starts.mean, starts.variance, best_f[:, None])
        share = log_uniform(generator, 0.005, 2.0, size, 1)
        share[: incumbent.p] = 1
        log_ei = log_ei.masked_fill(uniform(generator, size, len(starts)) > share, -math.inf)
        return starts.X[log_ei.argmax(-1)], best_f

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


def _ranked(found: Candidates, batch: Batch, count: int | None = None) -> Candidates:
    """`found` by falling EI, or the first `count` of them."""
    return found[batch.incumbent.log_ei(found).argsort(descending=True)[:count]]
