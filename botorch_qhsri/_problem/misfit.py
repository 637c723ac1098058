"""The observations that a simulator is calibrated to, and the misfit of its outputs.

Like `named.py`, this imports no torch.
"""

import reprlib
from dataclasses import dataclass
from typing import Any

import numpy as np

MAX_OUTPUTS = 1_000_000
# A residual counts as this many deviations at most, so that float32 holds every misfit.
LARGEST_RESIDUAL = 1e15
_CHUNK = 2**22  # numbers whose residuals are held at once


@dataclass(frozen=True, eq=False)
class Observations:
    """The `m` values that the first `m` outputs should match, series after series.

    Attributes:
        values: `m`, NaN where nothing was observed.
        sd: `m` stated errors, NaN throughout a series that has none.
        lengths: of the series.
        scale: `m` divisors of the residuals: `sd`, or the root mean square of the series.
    """

    values: np.ndarray
    sd: np.ndarray
    lengths: tuple[int, ...]
    scale: np.ndarray

    @classmethod
    def read(cls, observed: Any, observed_sd: Any = None) -> "Observations":
        """From the arguments of `Optimizer` of these names."""
        is_nested = _is_nested(observed)
        series = [_numbers("observed", each) for each in (observed if is_nested else [observed])]
        values, lengths = np.concatenate(series), tuple(map(len, series))
        if len(values) > MAX_OUTPUTS:
            raise ValueError(
                f"observed has {len(values):,} values, above the limit of {MAX_OUTPUTS:,} a run."
            )
        if np.isnan(values).all() or 0 in lengths:
            raise ValueError(
                "observed needs a value to compare with, and no empty series, got "
                f"observed={reprlib.repr(observed)}."
            )
        sd = _read_errors(observed_sd, lengths)
        scales = []
        for own, errors in zip(series, np.split(sd, np.cumsum(lengths)[:-1]), strict=True):
            seen = ~np.isnan(own)
            if np.isnan(errors[seen]).all():
                errors[:] = np.nan
                size = np.abs(own[seen]).max(initial=0)
                rms = size * np.sqrt(np.square(own[seen] / size).mean()) if size else 1.0
                scales.append(np.full(len(own), rms))
            elif (errors[seen] > 0).all():
                scales.append(np.where(seen, errors, 1.0))
            else:
                raise ValueError(
                    "observed_sd must be positive for every observed value of a series, or None "
                    f"for all of them, got {reprlib.repr(errors.tolist())}."
                )
        return cls(values, sd, lengths, np.concatenate(scales))

    def __len__(self) -> int:
        return len(self.values)

    @property
    def compared(self) -> np.ndarray:
        """The positions of the values that were observed."""
        return np.flatnonzero(~np.isnan(self.values))

    def residuals(self, Y: np.ndarray) -> np.ndarray:
        """`n x k`, over `scale`, for the `k` compared values."""
        residuals = Y[:, columns := self.compared].astype(float, copy=False)
        with np.errstate(over="ignore"):
            residuals -= self.values[columns]
            residuals /= self.scale[columns]
        return residuals.clip(-LARGEST_RESIDUAL, LARGEST_RESIDUAL, out=residuals)

    def misfit(self, Y: np.ndarray) -> np.ndarray:
        """The mean squared residual (`n`) of each row of `Y`, whose first `m` columns count."""
        misfit, step = np.empty(len(Y)), _CHUNK // len(self)
        for start in range(0, len(Y), step):
            rows = slice(start, start + step)
            misfit[rows] = np.square(self.residuals(Y[rows])).mean(1)
        return misfit

    def describe(self) -> dict[str, Any]:
        """The arguments of `read`, as a journal holds them."""

        def listed(numbers: np.ndarray) -> list[list[float | None]]:
            parts = np.split(numbers, np.cumsum(self.lengths)[:-1])
            return [np.where(np.isnan(part), np.array(None), part).tolist() for part in parts]

        is_stated = not np.isnan(self.sd).all()
        return {
            "observed": listed(self.values),
            "observed_sd": listed(self.sd) if is_stated else None,
        }


def _read_errors(given: Any, lengths: tuple[int, ...]) -> np.ndarray:
    """One number, one for each value, or for each series either of those or None."""
    is_listed = isinstance(given, list | tuple) or getattr(given, "ndim", 0) > 0
    if is_listed and len(given) == len(lengths):
        pairs = list(zip(given, lengths, strict=True))
    else:
        pairs = [(given, sum(lengths))]
    parts = [(_numbers("observed_sd", each), length) for each, length in pairs]
    if any(len(part) not in (1, length) for part, length in parts):
        raise ValueError(
            "observed_sd must be one number, or one for each series or each value of observed "
            f"(lengths {reprlib.repr(list(lengths))}), got {reprlib.repr(given)}."
        )
    return np.concatenate([np.broadcast_to(part, length) for part, length in parts])


def _is_nested(value: Any) -> bool:
    if not isinstance(value, list | tuple):
        return getattr(value, "ndim", 0) > 1 and len(value) > 0
    return any(isinstance(each, list | tuple) or getattr(each, "ndim", 0) for each in value)


def _numbers(name: str, value: Any) -> np.ndarray:
    """A number or a flat list of them as a vector. None becomes NaN."""
    try:
        array = np.asarray(value.tolist() if hasattr(value, "tolist") else value)
        if array.dtype.kind not in "iufO" or array.ndim > 1:
            raise TypeError(array.dtype)
        array = array.astype(np.float64).ravel()
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} must be a list of numbers, or a list of such series, got "
            f"{reprlib.repr(value)}."
        ) from error
    if np.isinf(array).any():
        raise ValueError(f"{name} must not hold an infinity, got {reprlib.repr(value)}.")
    return array
