"""Finding candidates on and near the front of mean and deviation."""

from botorch_qhsri._qhsri.problem import Problem
from botorch_qhsri._qhsri.steps.search.base import Search
from botorch_qhsri._qhsri.steps.search.nsga2 import Nsga2Search
from botorch_qhsri._qhsri.steps.search.pool import PoolSearch
from botorch_qhsri._qhsri.steps.search.population import PopulationSearch

__all__ = ["Search", "start_search"]


def start_search(problem: Problem) -> Search:
    if problem.pool is not None:
        return PoolSearch(problem)
    return (Nsga2Search if problem.options.search == "nsga2" else PopulationSearch)(problem)
