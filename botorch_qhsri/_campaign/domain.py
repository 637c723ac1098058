"""Where a campaign's designs may lie, and how often each may be run."""

import hashlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from botorch_qhsri._campaign.ledger import Design
from botorch_qhsri._checks import as_bounds, as_count, as_designs, show
from botorch_qhsri._core.apportionment import UNCAPPED
from botorch_qhsri._core.random import make_generator, sobol
from botorch_qhsri._space import Space
from botorch_qhsri._space.rows import is_fresh

_SPREAD_CHOICES = 256  # this many choices lead the initial design in a space-filling order


class Domain:
    """The search space or the pool of choices, less `X_avoid`, with the caps on replicates.

    Attributes:
        bounds: `2 x d`. Its dtype and device are those of the whole campaign.
        rules: the keywords of `Space`.
        choices: `N x d`, or None for a box.
        avoid: `a x d` designs never to propose.
        max_replicates: as the generators take it.
    """

    def __init__(
        self,
        bounds: Any,
        rules: dict[str, Any],
        choices: Any = None,
        X_avoid: Any = None,
        max_replicates: int | Sequence[int] | Tensor | None = None,
    ) -> None:
        self.bounds = as_bounds(bounds).clone()
        if self.bounds.dtype not in (torch.float32, torch.float64):
            raise ValueError(f"bounds must be float32 or float64, got {self.bounds.dtype}.")
        self.d = self.bounds.shape[1]
        self.rules = rules
        self.space = Space(self.bounds, **rules)
        self.avoid = self.read("X_avoid", [] if X_avoid is None else X_avoid)
        self.choices = None if choices is None else self.read("choices", choices)
        self.max_replicates: int | Tensor | None = None
        self._cap = UNCAPPED
        self._caps: dict[Design, int] = {}
        if self.choices is not None:
            pool = self.space.post_process(self.choices.double())
            self._pool = pool[self.space.contains(pool)]
            if len(self._pool) == 0:
                raise self.space.empty_error("No row of choices meets")
        if isinstance(max_replicates, list | tuple) or _is_array(max_replicates):
            self.max_replicates = self._read_caps(max_replicates)
        elif max_replicates is not None:
            self.max_replicates = self._cap = as_count("max_replicates", max_replicates)

    def read(self, name: str, X: Any) -> Tensor:
        """A user's designs as `n x d`, in the campaign's dtype."""
        return as_designs(name, X, self.d, self.bounds).to(self.bounds.dtype, copy=True)

    def tensor(self, values: np.ndarray) -> Tensor:
        """A copy of `values` with the campaign's dtype and device."""
        return torch.from_numpy(np.array(values, dtype=float)).to(self.bounds)

    def cap(self, design: Design) -> int:
        """How often `design` may be run in all."""
        return self._caps.get(design, self._cap)

    def spread(self, n: int, seed: int) -> Tensor:
        """Up to `n` distinct designs that fill the space. Fewer mean that no more were found."""
        generator = make_generator(seed, self.bounds.device)
        if self.choices is None:
            X = self.space.sample(n + len(self.avoid), generator)
        else:
            X = self._pool[self._spread_choices(generator)]
        return X[is_fresh(X, self.avoid.double(), self.space.tolerance)][:n]

    def describe(self) -> dict[str, Any]:
        """The domain as a journal's header holds it."""
        rules = self.rules
        linear = {
            name: [[_listed(i), _listed(c), float(rhs)] for i, c, rhs in rules.get(name) or ()]
            for name in ("inequality_constraints", "equality_constraints")
        }
        by_column = {
            name: sorted(
                [int(column) % self.d, sorted(_listed(values))]
                for column, values in (rules.get(name) or {}).items()
            )
            for name in ("fixed_features", "discrete_dims", "cat_dims")
        }
        digest = None
        if self.choices is not None:
            rows = self.choices.double().cpu().numpy().astype("<f8")
            digest = hashlib.sha256(rows.tobytes()).hexdigest()
        return {
            "bounds": self.bounds.tolist(),
            "dtype": str(self.bounds.dtype).removeprefix("torch."),
            **linear,
            **by_column,
            "nonlinear_inequality_constraints": len(
                rules.get("nonlinear_inequality_constraints") or ()
            ),
            "post_processing_func": rules.get("post_processing_func") is not None,
            "choices": digest,
        }

    def _spread_choices(self, generator: torch.Generator) -> Tensor:
        """All rows of the pool: those nearest to Sobol points, then the rest at random."""
        unit = self.space.to_unit(self._pool).cpu().numpy()
        low, high = unit.min(0), unit.max(0)
        targets = low + (high - low) * sobol(generator, _SPREAD_CHOICES, self.d).cpu().numpy()
        _, nearest = KDTree(unit, balanced_tree=False).query(targets)
        rest = torch.randperm(len(unit), generator=generator, device=generator.device)
        return torch.cat([torch.from_numpy(nearest).to(rest), rest])

    def _read_caps(self, given: Any) -> Tensor:
        values = given.tolist() if hasattr(given, "tolist") else given
        if self.choices is None or len(values) != len(self.choices):
            raise ValueError(
                "max_replicates must be one integer, or one for each row of choices, got "
                f"max_replicates={show(given)}."
            )
        caps = [as_count("max_replicates", cap, minimum=0) for cap in values]
        designs = self.space.post_process(self.choices.double()).tolist()
        self._caps = {tuple(row): cap for row, cap in zip(designs, caps, strict=True)}
        return torch.tensor(caps, device=self.bounds.device)


def _is_array(value: Any) -> bool:
    return isinstance(value, Tensor | np.ndarray) and value.ndim > 0


def _listed(values: Any) -> list[Any]:
    return np.ravel(values.tolist() if isinstance(values, Tensor) else values).tolist()
