"""The paper's search of a box: NSGA-II, through pymoo."""

import numpy as np
from torch import Tensor

from botorch_qhsri._core.dominance import pareto_rank
from botorch_qhsri._core.random import integers
from botorch_qhsri._models.posterior.candidates import Candidates
from botorch_qhsri._qhsri.batch.base import Batch
from botorch_qhsri._qhsri.steps.front import front_coordinates
from botorch_qhsri._qhsri.steps.search.population import PopulationSearch

_POPULATION, _GENERATIONS = 500, 50  # the paper's population, run until it settles


class Nsga2Search(PopulationSearch):
    """NSGA-II finds the first front. Designs beyond it come from the default search."""

    def first(self, batch: Batch) -> Candidates:
        found = self._starts(batch)
        size = self.problem.options.population or _POPULATION
        rank = pareto_rank(front_coordinates(found, batch.incumbent), enough=size)
        X = self._evolve(found[rank.argsort(stable=True)[:size]], size, batch)
        return self._opened(found + Candidates.at(X, batch.posterior), batch)

    def _evolve(self, start: Candidates, size: int, batch: Batch) -> Tensor:
        # pymoo takes a second to import, which the default search need not pay.
        from pymoo.algorithms.moo.nsga2 import NSGA2
        from pymoo.core.problem import Problem as PymooProblem

        space, posterior, incumbent = self.problem.space, batch.posterior, batch.incumbent

        def to_unit(X: Tensor) -> np.ndarray:
            return ((X - space.lower) / space.width.clamp_min(1e-300)).clamp(0, 1).cpu().numpy()

        def to_designs(U: np.ndarray) -> Tensor:
            return space.lower + start.X.new_tensor(U) * space.width

        objectives = front_coordinates(start, incumbent).shape[1]
        task = PymooProblem(n_var=space.d, n_obj=objectives, xl=0.0, xu=1.0)
        algorithm = NSGA2(pop_size=size, sampling=to_unit(start.X), eliminate_duplicates=False)
        seed = int(integers(self.problem.generator, 2**31))
        generations = self.problem.options.generations or _GENERATIONS
        algorithm.setup(task, termination=("n_gen", generations), seed=seed)
        while algorithm.has_next():
            offspring = algorithm.ask()
            X = space.repair(to_designs(offspring.get("X")))
            if len(X) == 0:
                break
            offspring = offspring[: len(X)]
            costs = -front_coordinates(Candidates.at(X, posterior), incumbent)  # pymoo minimises
            offspring.set(X=to_unit(X), F=costs.cpu().numpy())
            algorithm.tell(infills=offspring)
        if algorithm.pop is None:
            return start.X
        X = space.repair(to_designs(algorithm.pop.get("X")))
        return X if len(X) else start.X
