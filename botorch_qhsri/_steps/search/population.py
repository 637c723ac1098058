"""The default search of a box: a population that mutates and climbs, all in tensors.

For any best_f, the maximiser of the expected gain over that best_f lies on the front of mean and
deviation. So each member has an best_f of its own, and together they trace the front.
"""

import math

import torch
from torch import Tensor

from botorch_qhsri._core.random import integers, log_uniform, uniform
from botorch_qhsri._posterior import MarginalPosterior
from botorch_qhsri._posterior.candidates import Candidates
from botorch_qhsri._problem.problem import Problem
from botorch_qhsri._steps.incumbent import Incumbent
from botorch_qhsri._steps.search.ascent import ascend
from botorch_qhsri._steps.search.base import Search

_POPULATION, _GENERATIONS = 32, 16
_REFRESH_STEPS = 4
_RIVALS = 128  # a climb starts from among this many of the best candidates, and as many others
_OFFSPRING = 256
_SURPLUS = 3  # candidates made for each design that `further` returns
_RETRIES = 4


class PopulationSearch(Search):
    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        X = problem.space.sample(
            problem.options.raw_samples, problem.generator, problem.evaluated.X
        )
        self.seeds = Candidates.at(X, problem.posterior)
        self._set_incumbent(self.seeds)
        self._population = problem.options.population or _POPULATION
        # A call of `model.posterior` costs as much as thousands of rows on the fast path.
        self._kept = 512 if problem.posterior.is_exact else 384

    def find_front(self, posterior: MarginalPosterior, incumbent: Incumbent) -> Candidates:
        found = self._starts(posterior)
        generations = self.problem.options.generations or _GENERATIONS
        found = found + self._offspring(found, posterior, incumbent, 2 * _OFFSPRING)
        if posterior.is_differentiable:
            found = found + self._ascended(found, posterior, incumbent, generations)
        for _ in range(self._mutation_steps(posterior, generations)):
            found = found + self._offspring(found, posterior, incumbent, _OFFSPRING)
        return self._opened(found, posterior)

    def refresh(
        self, left: Candidates, posterior: MarginalPosterior, incumbent: Incumbent, chosen: Tensor
    ) -> Candidates:
        if len(left) == 0:
            return left
        found = left[incumbent.log_ei(left).topk(min(self._kept, len(left))).indices]
        found = found + self._offspring(found, posterior, incumbent, _OFFSPRING // 2, chosen)
        if posterior.is_exact:
            found = found + self._ascended(found, posterior, incumbent, _REFRESH_STEPS)
        return found

    def further(
        self, n: int, posterior: MarginalPosterior, incumbent: Incumbent, chosen: Tensor
    ) -> Tensor:
        space, generator = self.problem.space, self.problem.generator
        parents = torch.cat(
            [chosen, self.baseline.X[incumbent.log_ei(self.baseline).argmax()[None]]]
        )
        for attempt in range(_RETRIES):
            size = _SURPLUS * n * 2**attempt
            X = torch.cat([space.mutate(parents, size, generator), self._anywhere(size // 8)])
            X = X[self.problem.is_open(X, chosen)]
            if len(X):
                return X[incumbent.log_ei(Candidates.at(X, posterior)).topk(min(n, len(X))).indices]
        return X

    def _starts(self, posterior: MarginalPosterior) -> Candidates:
        """The evaluated designs, then the space-filling seeds."""
        starts = self.baseline[: len(self.problem.baseline)] + self.seeds
        return starts if posterior is self.problem.posterior else Candidates.at(starts.X, posterior)

    def _opened(self, found: Candidates, posterior: MarginalPosterior) -> Candidates:
        """What was found beyond the evaluated designs, after those that may be repeated."""
        found = found[len(self.problem.baseline) :]
        if self.problem.replicate and len(known := self.problem.repeatable()):
            found = Candidates.at(known, posterior) + found
        return found[self.problem.is_open(found.X)]

    def _mutation_steps(self, posterior: MarginalPosterior, generations: int) -> int:
        """Gradients cannot choose a category, and rounding undoes part of their work."""
        if not posterior.is_differentiable:
            return generations
        return 4 if self.problem.space.is_rounded else 1

    def _anywhere(self, n: int) -> Tensor:
        space = self.problem.space
        U = uniform(self.problem.generator, n, space.d)
        return space.repair(space.from_unit(U))

    def _offspring(
        self,
        found: Candidates,
        posterior: MarginalPosterior,
        incumbent: Incumbent,
        n: int,
        chosen: Tensor | None = None,
    ) -> Candidates:
        """Perturbations of the best candidates, the very best most often."""
        generator = self.problem.generator
        order = incumbent.log_ei(found).topk(min(len(found), 256)).indices
        parents = found.X[order[log_uniform(generator, 1, len(order) + 0.99, n // 2).long() - 1]]
        # The most promising candidates may all share one region; the best means add others.
        if chosen is None:
            merit = incumbent.attained(self.baseline.mean)
            best = merit.topk(min(len(merit), 8), dim=0).indices.reshape(-1)
            chosen = self.baseline.X[best]
        others = chosen[integers(generator, len(chosen), n // 4)]
        X = self.problem.space.mutate(torch.cat([parents, others]), n, generator)
        return Candidates.at(X, posterior) if len(X) else found[:0]

    def _ascended(
        self, found: Candidates, posterior: MarginalPosterior, incumbent: Incumbent, steps: int
    ) -> Candidates:
        generator, size = self.problem.generator, self._population
        best_f = self._best_f(incumbent)
        # Each member starts from the best of a random subset: large for some, tiny for others.
        seen = torch.cat(
            [
                incumbent.log_ei(found).topk(min(len(found), _RIVALS)).indices,
                integers(generator, len(found), _RIVALS),
            ]
        )
        rivals = found[seen]
        gain = incumbent.log_ei_over(rivals.mean, rivals.variance, best_f[:, None])
        share = log_uniform(generator, 0.005, 2.0, size, 1)
        share[: incumbent.p] = 1
        gain = gain.masked_fill(uniform(generator, size, len(seen)) > share, -math.inf)
        X = ascend(
            rivals.X[gain.argmax(-1)], best_f, posterior, incumbent, self.problem.space, steps
        )
        X = self.problem.space.repair(X)
        return Candidates.at(X, posterior) if len(X) else found[:0]

    def _best_f(self, incumbent: Incumbent) -> Tensor:
        """Corners of the gaps in the front, some lowered to exploit and some raised to explore."""
        generator, size, p = self.problem.generator, self._population, incumbent.p
        scale = incumbent.scale[:p]
        best_f = incumbent.ref.expand(size, p)
        if len(incumbent.front):
            member = integers(generator, len(incumbent.front), size)
            member[:p] = incumbent.front.argmax(0)[:size]
            axis = torch.arange(size, device=member.device)[:, None] % p
            outwards = torch.where(axis == torch.arange(p, device=member.device), 1.0, -1.0)
            points = incumbent.front[member]
            best_f = incumbent.corners(points.nextafter(outwards * math.inf + points))
        side = (4 * uniform(generator, size, 1)).floor()
        shift = log_uniform(generator, 1e-3, 1.0, size, 1) * (
            (side == 0).double() - (side == 1).double()
        )
        shift[:p] = -10 if p == 1 else 0
        return best_f + shift * scale
