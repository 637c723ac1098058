"""Which pending design a told row is, when it comes without an id."""

import warnings
from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from botorch_qhsri._campaign.ledger import Design, Ledger
from botorch_qhsri._errors import QHSRIWarning
from botorch_qhsri._problem.domain import Domain
from botorch_qhsri._problem.parameters import is_rounding

_SAME_DESIGN = 1e-5  # of each range: what a round trip through text or float32 may change
_NEAR, _EXAMINED = 0.05, 200  # of each range, and rows: where we look for coarser rounding


class Matcher:
    """A told design within 1e-5 of a pending one is that one, unless it is a design of its own."""

    def __init__(self, domain: Domain) -> None:
        self._domain = domain
        self._lower, upper = domain.bounds.double().cpu().numpy()
        self._range = np.where(upper > self._lower, upper - self._lower, 1.0)
        self._search: tuple[int, KDTree, list[Design]] | None = None

    def identify(self, X: np.ndarray, ledger: Ledger, warn: bool = True) -> list[Design]:
        """The rows of `X`, each replaced by the pending design that it is a copy of."""
        designs = [tuple(row) for row in X.tolist()]
        unknown = [i for i, design in enumerate(designs) if design not in ledger.runs]
        if not unknown or not ledger.waiting:
            return designs
        if self._search is None or self._search[0] != ledger.asked:
            waiting = list(dict.fromkeys(ledger.waiting.values()))
            self._search = ledger.asked, KDTree(self._unit(waiting)), waiting
        _, tree, waiting = self._search
        gaps, nearest = tree.query(self._unit(X[unknown]), p=np.inf, distance_upper_bound=_NEAR)
        found = np.isfinite(gaps)
        rows, asked = np.array(unknown)[found], [waiting[j] for j in nearest[found]]
        same = (gaps[found] <= _SAME_DESIGN) & ~self._differ(X[rows], np.array(asked))
        missed = []
        for i, design, is_same in zip(rows.tolist(), asked, same.tolist(), strict=True):
            if ledger.pending_ids([design]) != [None]:
                if is_same:
                    designs[i] = design
                else:
                    missed.append((designs[i], design))
        if warn and 2 * len(missed) >= len(unknown):
            _warn_if_rounded(missed[:_EXAMINED])
        return designs

    def check_categories(self, X: np.ndarray) -> None:
        """Warn of a value that is none of its column's categories."""
        for column, levels in (self._domain.request.cat_dims or {}).items():
            known = np.ravel(levels.tolist() if hasattr(levels, "tolist") else levels)
            strange = ~np.isclose(X[:, column, None], known, rtol=1e-6, atol=0).any(1)
            if strange.any():
                row = int(strange.argmax())
                warnings.warn(
                    f"X[{row}, {column}] is {X[row, column]:g}, which is not in cat_dims[{column}]."
                    " It is stored as a category of its own. Are the columns in order?",
                    QHSRIWarning,
                    stacklevel=3,
                )

    def _unit(self, X: Any) -> np.ndarray:
        return (np.array(X) - self._lower) / self._range

    @cached_property
    def _pool(self) -> set[Design]:
        pool = self._domain.pool
        return set() if pool is None else set(map(tuple, pool.tolist()))

    def _differ(self, told: np.ndarray, asked: np.ndarray) -> np.ndarray:
        """Mask of the rows of `told` that are another level, candidate or rounded design."""
        if not len(told):
            return np.zeros(0, dtype=bool)
        domain, space = self._domain, self._domain.space
        differ = np.array([tuple(row) in self._pool for row in told.tolist()])
        if space.levels:
            X = domain.tensor(told).double()
            columns = space.levels.columns.tolist()
            differ |= (space.levels.snap(X).cpu().numpy() != asked)[:, columns].any(1)
        if domain.request.post_processing_func is not None:
            differ |= ((told != asked) & (told % 1 == 0) & (asked % 1 == 0)).any(1)
        return differ


def _warn_if_rounded(pairs: list[tuple[Design, Design]]) -> None:
    # Seven digits undo a detour through float32.
    rounded = [
        (told, asked)
        for told, asked in pairs
        if all(is_rounding(float(f"{a:.7g}"), b) for a, b in zip(told, asked, strict=True))
    ]
    if 2 * len(rounded) >= len(pairs):
        told, asked = rounded[0]
        warnings.warn(
            f"Rows of X look like roundings of pending designs, such as {list(told)} for "
            f"{list(asked)}. They are stored as new designs, and those stay pending. To match "
            "them, pass ids= to tell; or abandon the pending ones.",
            QHSRIWarning,
            stacklevel=4,
        )
