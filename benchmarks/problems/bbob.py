"""The 24 noiseless BBOB functions (Hansen et al., 2009), as the package `ioh` computes them."""

from botorch.test_functions.synthetic import SyntheticTestFunction
from torch import Tensor

from botorch_qhsri._extras import require

FUNCTIONS = range(1, 25)


def names(dim: int) -> list[str]:
    """What the benchmarks call the functions of `dim` variables."""
    return [f"bbob{dim}-f{function}" for function in FUNCTIONS]


class BBOB(SyntheticTestFunction):
    """One instance of a function on [-5, 5]^dim, minimised. Its optimal value is not shifted."""

    def __init__(self, function: int, dim: int, instance: int = 1) -> None:
        self.dim, self.continuous_inds = dim, list(range(dim))
        super().__init__(bounds=[(-5.0, 5.0)] * dim)
        self._function = require("ioh", extra="bench").get_problem(function, instance, dim)
        self._optimal_value = self._function.optimum.y

    def _evaluate_true(self, X: Tensor) -> Tensor:
        values = [self._function(x) for x in X.reshape(-1, self.dim).tolist()]
        return X.new_tensor(values).reshape(X.shape[:-1])
