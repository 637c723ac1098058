"""Linear constraints within one point, in the format of `optimize_acqf`."""

from collections.abc import Sequence

import numpy as np
import torch
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp
from torch import Tensor

from botorch_qhsri._checks import as_finite, as_index, as_number, show
from botorch_qhsri._core.sums import sum_by

LinearTerms = Sequence[tuple[Tensor, Tensor, float]]
_MILP_SECONDS = 10
_INFEASIBLE = 2  # scipy.optimize.milp's status


class Linear:
    """The rows of `A x >= b`, some of which (`is_equality`) hold with equality."""

    def __init__(
        self, inequalities: LinearTerms | None, equalities: LinearTerms | None, bounds: Tensor
    ) -> None:
        given = {"inequality_constraints": inequalities, "equality_constraints": equalities}
        self.names = [name for name, terms in given.items() if terms]
        rows = [
            (*_read_row(f"{name}[{i}]", term, bounds.double()), name == "equality_constraints")
            for name in self.names
            for i, term in enumerate(given[name] or ())
        ]
        self.A = torch.stack([row for row, _, _ in rows])
        self.b = self.A.new_tensor([rhs for _, rhs, _ in rows])
        self.is_equality = torch.tensor([flag for _, _, flag in rows], device=bounds.device)
        size = self.A.abs() @ bounds.double().abs().amax(0)
        # What rounding a design to its dtype can do to a row.
        self.rounding = size * max(torch.finfo(bounds.dtype).eps, 1e-13)
        slack = torch.where(self.is_equality, 5e-7, 1e-10) * size.clamp_max(1)
        self.tolerance = torch.maximum(2 * self.rounding, slack)

    def holds(self, X: Tensor, strict: bool) -> Tensor:
        """Mask of the rows of `X` (`n x d`) that meet every constraint.

        Our own designs are held to rounding errors (`strict`); users' get `tolerance`.
        """
        shortfall = self.b - X @ self.A.T
        miss = torch.where(self.is_equality, shortfall.abs(), shortfall)
        return (miss <= (2 * self.rounding if strict else self.tolerance)).all(-1)

    def find_point(self, lower: Tensor, upper: Tensor, levels: dict[int, Tensor]) -> Tensor | None:
        """One feasible point (`1 x d`, or `0 x d` on a time-out); None if there is none."""
        low, width = lower.cpu().numpy(), (upper - lower).cpu().numpy()
        A = self.A.cpu().numpy()
        b = self.b.cpu().numpy() - A @ low
        scale = np.abs(A * width).max(-1).clip(min=self.tolerance.cpu().numpy()).clip(min=1e-300)
        # Unknowns: the design in the unit cube, then an indicator for each level of each
        # constrained discrete column; or just its position, where levels are evenly spaced.
        d = len(low)
        links, totals, tops = [], [], [np.ones(d)]
        for column, values in levels.items():
            if not A[:, column].any() or width[column] == 0:
                continue
            unit = (values.cpu().numpy() - low[column]) / width[column]
            even = np.allclose(np.diff(unit), unit[1], rtol=1e-9, atol=0)
            steps = unit[1:2] if even else unit[1:]
            links.append((column, -steps[None]))
            totals.append(np.full((1, len(steps)), float(not even)))
            tops.append(np.full(len(steps), len(unit) - 1 if even else 1))
        extra = sum(len(top) for top in tops[1:])
        main = np.hstack([A * width / scale[:, None], np.zeros((len(A), extra))])
        margin = self.tolerance.cpu().numpy()
        ceiling = np.where(self.is_equality.cpu().numpy(), (b + margin) / scale, np.inf)
        constraints = [LinearConstraint(main, (b - margin) / scale, ceiling)]
        if links:
            picks = sparse.csr_matrix(np.eye(d)[[column for column, _ in links]])
            linked = sparse.hstack([picks, sparse.block_diag([steps for _, steps in links])])
            at_most_one = sparse.hstack([0 * picks, sparse.block_diag(totals)])
            constraints += [LinearConstraint(linked, 0, 0), LinearConstraint(at_most_one, 0, 1)]
        result = milp(
            np.zeros(d + extra),
            constraints=constraints,
            integrality=np.arange(d + extra) >= d,
            bounds=Bounds(0, np.concatenate(tops)),
            options={"time_limit": _MILP_SECONDS},
        )
        if result.status == _INFEASIBLE:
            return None
        if result.x is None:
            return lower.new_zeros(0, d)
        return lower.new_tensor(low + result.x[:d] * width)[None]


def _read_row(name: str, term: tuple[Tensor, Tensor, float], like: Tensor) -> tuple[Tensor, float]:
    if not isinstance(term, tuple | list) or len(term) != 3:
        raise TypeError(f"{name} must be (indices, coefficients, rhs), got {show(term)}.")
    indices = torch.as_tensor(term[0], device="cpu")
    if indices.ndim == 2:
        raise ValueError(
            f"{name} has two-dimensional indices {show(indices)}, which tie the points of a batch "
            "together. Only constraints within one point are supported."
        )
    coefficients = as_finite(f"{name} coefficients", term[1], like).double()
    if indices.ndim != 1 or indices.shape != coefficients.shape:
        raise ValueError(
            f"{name} needs one coefficient per index, got indices {show(indices)} and "
            f"coefficients {show(coefficients)}."
        )
    d = like.shape[1]
    columns = torch.tensor(
        [as_index(name, i, d) for i in indices.tolist()], dtype=torch.long, device=like.device
    )
    return sum_by(columns, coefficients, d), as_number(f"{name} rhs", term[2])
