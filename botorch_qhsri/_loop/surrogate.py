"""From a campaign's results to its models."""

from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, field

from botorch.models import ModelList
from botorch.models.model import Model
from torch import Tensor

from botorch_qhsri._models import fit_gp


@dataclass(frozen=True)
class Table:
    """Runs of some outputs: `X` is `n x d`; `Y` and `Yvar` (NaN where unknown) are `n x m`."""

    X: Tensor
    Y: Tensor
    Yvar: Tensor | None = None

    def rows(self, index: Tensor) -> "Table":
        return Table(self.X[index], self.Y[index], None if self.Yvar is None else self.Yvar[index])


@dataclass(eq=False)
class Surrogate:
    """A model for each table, fitted when first needed. The other fields are those of `fit_gp`.

    Attributes:
        warm_starts: the latest model of each table, by its key.
    """

    tables: Mapping[Hashable, Table]
    bounds: Tensor
    noisy: bool
    seed: int
    kernel: str = "auto"
    cat_dims: Collection[int] = ()
    warm_starts: Mapping[Hashable, Model] = field(default_factory=dict)
    _is_fitted: bool = field(default=False, init=False)

    def fit_all(self) -> list[Model]:
        if not self._is_fitted:
            tables, earlier = self.tables, self.warm_starts
            self.warm_starts = {key: self.fit(tables[key], earlier.get(key)) for key in tables}
            self._is_fitted = True
        return list(self.warm_starts.values())

    @property
    def model(self) -> Model:
        """The outputs of all the tables, in order."""
        members = self.fit_all()
        return members[0] if len(members) == 1 else ModelList(*members)

    def fit(self, table: Table, warm_start: Model | None) -> Model:
        return fit_gp(
            table.X,
            table.Y,
            self.bounds,
            noisy=self.noisy,
            Yvar=table.Yvar,
            kernel=self.kernel,
            cat_dims=self.cat_dims,
            warm_start=warm_start,
            seed=self.seed,
        )
