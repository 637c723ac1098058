"""The default search of a box: a population that mutates and climbs, all in tensors.

For any aim, the maximiser of the expected gain over that aim lies on the front of mean and
deviation. So each member has an aim of its own, and together they trace the front.
"""

import math

import torch
from torch import Tensor

from botorch_qhsri._candidates import Candidates
from botorch_qhsri._goal import Goal
from botorch_qhsri._posterior import Belief
from botorch_qhsri._problem import Problem
from botorch_qhsri._random import integers, log_uniform, uniform
from botorch_qhsri._search.base import Search
from botorch_qhsri._search.climb import climb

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
        self.seeds = Candidates.at(X, problem.belief)
        self._set_goal(self.seeds)
        self._population = problem.options.population or _POPULATION
        # A call of `model.posterior` costs as much as thousands of rows on the fast path.
        self._kept = 512 if problem.belief.is_exact else 384

    def find_front(self, belief: Belief, goal: Goal) -> Candidates:
        found = self._starts(belief)
        generations = self.problem.options.generations or _GENERATIONS
        found = found + self._offspring(found, belief, goal, 2 * _OFFSPRING)
        if belief.is_differentiable:
            found = found + self._climbed(found, belief, goal, generations)
        for _ in range(self._mutation_steps(belief, generations)):
            found = found + self._offspring(found, belief, goal, _OFFSPRING)
        return self._opened(found, belief)

    def refresh(self, left: Candidates, belief: Belief, goal: Goal, chosen: Tensor) -> Candidates:
        if len(left) == 0:
            return left
        found = left[goal.promise(left).topk(min(self._kept, len(left))).indices]
        found = found + self._offspring(found, belief, goal, _OFFSPRING // 2, chosen)
        if belief.is_exact:
            found = found + self._climbed(found, belief, goal, _REFRESH_STEPS)
        return found

    def further(self, n: int, belief: Belief, goal: Goal, chosen: Tensor) -> Tensor:
        space, generator = self.problem.space, self.problem.generator
        parents = torch.cat([chosen, self.baseline.X[goal.promise(self.baseline).argmax()[None]]])
        for attempt in range(_RETRIES):
            size = _SURPLUS * n * 2**attempt
            X = torch.cat([space.mutate(parents, size, generator), self._anywhere(size // 8)])
            X = X[self.problem.is_open(X, chosen)]
            if len(X):
                return X[goal.promise(Candidates.at(X, belief)).topk(min(n, len(X))).indices]
        return X

    def _starts(self, belief: Belief) -> Candidates:
        """The evaluated designs, then the space-filling seeds."""
        starts = self.baseline[: len(self.problem.baseline)] + self.seeds
        return starts if belief is self.problem.belief else Candidates.at(starts.X, belief)

    def _opened(self, found: Candidates, belief: Belief) -> Candidates:
        """What was found beyond the evaluated designs, after those that may be repeated."""
        found = found[len(self.problem.baseline) :]
        if self.problem.replicate and len(known := self.problem.repeatable()):
            found = Candidates.at(known, belief) + found
        return found[self.problem.is_open(found.X)]

    def _mutation_steps(self, belief: Belief, generations: int) -> int:
        """Gradients cannot choose a category, and rounding undoes part of their work."""
        if not belief.is_differentiable:
            return generations
        return 4 if self.problem.space.is_rounded else 1

    def _anywhere(self, n: int) -> Tensor:
        space = self.problem.space
        U = uniform(self.problem.generator, n, space.d)
        return space.repair(space.from_unit(U))

    def _offspring(
        self, found: Candidates, belief: Belief, goal: Goal, n: int, chosen: Tensor | None = None
    ) -> Candidates:
        """Perturbations of the best candidates, the very best most often."""
        generator = self.problem.generator
        order = goal.promise(found).topk(min(len(found), 256)).indices
        parents = found.X[order[log_uniform(generator, 1, len(order) + 0.99, n // 2).long() - 1]]
        # The most promising candidates may all share one region; the best means add others.
        if chosen is None:
            merit = goal.attained(self.baseline.mean)
            best = merit.topk(min(len(merit), 8), dim=0).indices.reshape(-1)
            chosen = self.baseline.X[best]
        others = chosen[integers(generator, len(chosen), n // 4)]
        X = self.problem.space.mutate(torch.cat([parents, others]), n, generator)
        return Candidates.at(X, belief) if len(X) else found[:0]

    def _climbed(self, found: Candidates, belief: Belief, goal: Goal, steps: int) -> Candidates:
        generator, size = self.problem.generator, self._population
        aims = self._aims(goal)
        # Each member starts from the best of a random subset: large for some, tiny for others.
        seen = torch.cat(
            [
                goal.promise(found).topk(min(len(found), _RIVALS)).indices,
                integers(generator, len(found), _RIVALS),
            ]
        )
        rivals = found[seen]
        gain = goal.log_gain(rivals.mean, rivals.variance, aims[:, None])
        share = log_uniform(generator, 0.005, 2.0, size, 1)
        share[: goal.p] = 1
        gain = gain.masked_fill(uniform(generator, size, len(seen)) > share, -math.inf)
        X = climb(rivals.X[gain.argmax(-1)], aims, belief, goal, self.problem.space, steps)
        X = self.problem.space.repair(X)
        return Candidates.at(X, belief) if len(X) else found[:0]

    def _aims(self, goal: Goal) -> Tensor:
        """Corners of the gaps in the front, some lowered to exploit and some raised to explore."""
        generator, size, p = self.problem.generator, self._population, goal.p
        scale = goal.scale[:p]
        aims = goal.ref.expand(size, p)
        if len(goal.front):
            member = integers(generator, len(goal.front), size)
            member[:p] = goal.front.argmax(0)[:size]
            axis = torch.arange(size, device=member.device)[:, None] % p
            outwards = torch.where(axis == torch.arange(p, device=member.device), 1.0, -1.0)
            points = goal.front[member]
            aims = goal.corners(points.nextafter(outwards * math.inf + points))
        side = (4 * uniform(generator, size, 1)).floor()
        shift = log_uniform(generator, 1e-3, 1.0, size, 1) * (
            (side == 0).double() - (side == 1).double()
        )
        shift[:p] = -10 if p == 1 else 0
        return aims + shift * scale
