"""A problem as a closed loop sees it, and a method that keeps its own state."""

from abc import ABC, abstractmethod

from torch import Tensor


class LoopTask(ABC):
    """Designs lie in the unit cube, and outcomes are in float64 on the CPU.

    A run gives the objectives, which are maximised, and then a slack for each outcome limit, which
    holds at 0 or more. A failed run gives NaN.

    Attributes:
        noisy: whether repeated runs differ.
        costly: whether `true_score` is so dear that only the final estimate gets one.
        pool: the only designs (`N x d`) that may be run, each once.
    """

    noisy: bool = False
    costly: bool = False
    pool: Tensor | None = None

    @property
    @abstractmethod
    def dim(self) -> int:
        """The number of variables."""

    @property
    @abstractmethod
    def num_objectives(self) -> int:
        """The number of outcomes that are not slacks."""

    @property
    @abstractmethod
    def ref_point(self) -> Tensor | None:
        """The hypervolume's reference point; None with one objective."""

    @abstractmethod
    def evaluate(self, X: Tensor) -> Tensor:
        """The outcomes (`n x m`) of one run of each design of `X` (`n x d`)."""

    @abstractmethod
    def true_score(self, X: Tensor) -> float:
        """The best value or the hypervolume of the designs `X` (`n x d`), without noise."""

    def evaluated_score(self, X: Tensor, Y: Tensor) -> float | None:
        """`true_score` of all that has run, with the outcomes `Y`; None if that is too dear."""
        return None if self.costly else self.true_score(X)


class Search:
    """One run of an ask-and-tell method, on the unit cube and maximising.

    `like` has the device and dtype of the run. The first `tell` brings the shared initial design,
    and each later one the results of the last `ask`.
    """

    def __init__(self, task: LoopTask, q: int, seed: int, like: Tensor) -> None:
        self.task, self.q, self.seed, self.like = task, q, seed, like

    def tell(self, X: Tensor, Y: Tensor) -> None:
        """Take designs (`n x d`) and their outcomes (`n x m`)."""
        raise NotImplementedError

    def ask(self) -> Tensor:
        """The next batch (`q x d`)."""
        raise NotImplementedError

    def best(self) -> tuple[Tensor, Tensor]:
        """Under noise: the designs (`k x d`) believed best, and their estimated objectives."""
        raise NotImplementedError
