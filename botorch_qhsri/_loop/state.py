"""What the loop knows of a campaign."""

from dataclasses import dataclass

import numpy as np

Design = tuple[float, ...]


@dataclass(frozen=True)
class Snapshot:
    """A copy of the state, for a planner in another thread.

    Attributes:
        X: `n x d` designs of the successful evaluations.
        Y: `n x m` their outputs.
        failed: `f x d` designs of the failures that the design may be to blame for.
        pending: `p x d` running designs, repeats included.
        stragglers: how many of those belong to the first batch, asked for before any result.
        revision: changes whenever a portfolio built on this state goes out of date.
        position: evaluations asked for and finished so far; it names the random streams.
        Yvar: `n x m` known variances of `Y`, NaN where there is none.
        partial: the `k x d` designs of runs that have only some outputs, and their `k x m` outputs
            and known variances, NaN where missing.
    """

    X: np.ndarray
    Y: np.ndarray
    failed: np.ndarray
    pending: np.ndarray
    stragglers: int
    revision: int
    position: tuple[int, int]
    Yvar: np.ndarray | None = None
    partial: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None
