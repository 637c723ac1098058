"""The toughness of 600 printed crossed-barrel structures, as a pool.

Measured by Gongora et al., Sci. Adv. 6, eaaz1708 (2020), and published under the MIT licence in
PV-Lab/Benchmarking with Liang et al., npj Comput. Mater. 7, 188 (2021).
"""

from pathlib import Path

import torch
from botorch.test_functions.synthetic import SyntheticTestFunction
from botorch.utils.transforms import normalize
from torch import Tensor

from benchmarks.problems.task import pool_rows
from botorch_qhsri._extras import require

SOURCE = "https://github.com/PV-Lab/Benchmarking"
PARAMETERS = ["n", "theta", "r", "t"]


class CrossedBarrel(SyntheticTestFunction):
    """The mean toughness of a structure's tests, maximised, at the unit-cube rows of `designs`."""

    dim = 4
    continuous_inds = list(range(4))  # noqa: RUF012
    _bounds = [(0.0, 1.0)] * 4
    _is_minimization_by_default = False

    def __init__(self, path: Path | None) -> None:
        columns = [*PARAMETERS, "toughness"]
        tests = require("pandas", extra="bench").read_csv(path) if path and path.is_file() else ()
        if not set(columns) <= set(tests):
            raise ValueError(
                f"--barrel must be a CSV file with the columns {', '.join(columns)} (the crossed "
                f"barrel in {SOURCE}); got {path}."
            )
        super().__init__()
        means = tests.groupby(PARAMETERS, as_index=False)["toughness"].mean()
        rows = torch.tensor(means.to_numpy(float))
        designs = rows[:, :-1]
        self.register_buffer("designs", normalize(designs, torch.stack(designs.aminmax(dim=0))))
        self.register_buffer("toughness", rows[:, -1])

    def _evaluate_true(self, X: Tensor) -> Tensor:
        return self.toughness.to(X)[pool_rows(X, self.designs)]
