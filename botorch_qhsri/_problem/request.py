"""The keywords that all generators share."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from botorch_qhsri._options import QHSRIOptions
from botorch_qhsri._problem.outcomes import OutcomeConstraints
from botorch_qhsri._problem.space.levels import LevelsByColumn
from botorch_qhsri._problem.space.linear import LinearTerms
from botorch_qhsri._problem.space.nonlinear import NonlinearTerms


@dataclass(frozen=True)
class Request:
    """The keywords of `build_portfolio`, in its order and not yet checked."""

    replicate: bool = False
    min_replicates: int = 1
    max_replicates: int | Tensor | Sequence[int] | None = None
    allow_fewer: bool = False
    posterior_transform: Any = None
    ref_point: Tensor | Sequence[float] | None = None
    outcome_constraints: OutcomeConstraints | None = None
    X_pending: Tensor | None = None
    X_avoid: Tensor | None = None
    X_baseline: Tensor | None = None
    inequality_constraints: LinearTerms | None = None
    equality_constraints: LinearTerms | None = None
    nonlinear_inequality_constraints: NonlinearTerms | None = None
    fixed_features: Mapping[int, float] | None = None
    post_processing_func: Callable[[Tensor], Tensor] | None = None
    discrete_dims: LevelsByColumn | None = None
    cat_dims: LevelsByColumn | None = None
    seed: int | None = None
    options: QHSRIOptions | None = None
    objective: Any = None

    @property
    def constraints(self) -> dict[str, Any]:
        """The keywords of `Space`."""
        names = (
            "inequality_constraints equality_constraints nonlinear_inequality_constraints "
            "fixed_features post_processing_func discrete_dims cat_dims"
        )
        return {name: getattr(self, name) for name in names.split()}
