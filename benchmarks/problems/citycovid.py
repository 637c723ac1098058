"""Calibration of the CityCOVID simulator, as a pool of published runs.

The runs are Sandia's (MIT licence): 1,156 designs with one row each. They come from the paper's
simulator but are not the paper's data set, which has replicates.
"""

from pathlib import Path

import torch
from botorch.test_functions.base import MultiObjectiveTestProblem
from botorch.utils.transforms import normalize
from torch import Tensor

from benchmarks.problems.task import pool_rows
from botorch_qhsri._extras import require
from botorch_qhsri._study.compare.metrics import hypervolume

SOURCE = (
    "https://github.com/sandialabs/Bayesian-calibration-of-stochastic-agent-based-model-via-"
    "random-forest"
)
FILES = ("abc_parameters.csv", "abc_results.csv", "observed_chicago.csv")
DISCOUNTS = {"hospitalizations": 0.98, "deaths": 0.95}


def discounted_error(simulated: Tensor, observed: Tensor, age: Tensor, discount: float) -> Tensor:
    """Root mean square error (`n`) of series (`n x t`), a day weighing `discount ** age`."""
    weights = discount**age
    return ((simulated - observed).square() @ weights / weights.sum()).sqrt()


class CityCovid(MultiObjectiveTestProblem):
    """Discounted errors in hospital beds and in deaths, minimised, at the rows of `designs`.

    The designs are scaled to the unit cube. The reference point is the pool's median errors.
    """

    dim = 9
    num_objectives = 2
    continuous_inds = list(range(9))  # noqa: RUF012
    _bounds = [(0.0, 1.0)] * 9

    def __init__(self, folder: Path | None, negate: bool = False) -> None:
        if folder is None or not all((folder / name).exists() for name in FILES):
            raise ValueError(
                f"--citycovid must be a folder with {', '.join(FILES)} (data/ in {SOURCE}); "
                f"got {folder}."
            )
        designs, errors = _load(folder)
        median = errors.median(0).values
        self._ref_point, self._max_hv = median.tolist(), hypervolume(-errors, -median)
        super().__init__(negate=negate)
        self.register_buffer("designs", normalize(designs, torch.stack(designs.aminmax(dim=0))))
        self.register_buffer("errors", errors)

    def _evaluate_true(self, X: Tensor) -> Tensor:
        return self.errors.to(X)[pool_rows(X, self.designs)]


def _load(folder: Path) -> tuple[Tensor, Tensor]:
    pd = require("pandas", extra="bench")
    parameters = pd.read_csv(folder / FILES[0], index_col=0)
    runs = pd.read_csv(folder / FILES[1], header=[0, 1], index_col=0).loc[parameters.index]
    observed = pd.read_csv(folder / FILES[2], index_col=0, parse_dates=True)
    errors = []
    for name, discount in DISCOUNTS.items():
        target = observed[name].dropna()
        series = runs[name].rename(columns=pd.Timestamp)[target.index]
        age = (target.index.max() - target.index).days
        tensors = (torch.tensor(part.to_numpy(float).copy()) for part in (series, target, age))
        errors.append(discounted_error(*tensors, discount))
    return torch.tensor(parameters.to_numpy(float)), torch.stack(errors, -1)
