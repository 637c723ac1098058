"""Comparisons of two methods on the seeds that both ran."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import stats

from benchmarks.report.summary import Group, Series, subject

LEAST_PAIRS = 5
NEGLIGIBLE = 1.05  # two methods that stall in one local optimum differ surely, but by nothing


@dataclass(frozen=True)
class Comparison:
    """A ratio of ours over theirs, or a difference, with its 95% interval from `pairs` pairs."""

    value: float
    low: float
    high: float
    pairs: int
    is_ratio: bool = True

    @property
    def verdict(self) -> str:
        """Where ours stands. Small ratios are good, and so are large differences."""
        if self.pairs < LEAST_PAIRS:
            return "too few seeds"
        if not self.is_ratio:
            return "ahead" if self.low > 0 else "behind" if self.high < 0 else "tie"
        if self.high < 1 and self.value < 1 / NEGLIGIBLE:
            return "ahead"
        return "behind" if self.low > 1 and self.value > NEGLIGIBLE else "tie"


def _mean_interval(values: Sequence[float]) -> np.ndarray:
    """The mean and Student's 95% interval, which is NaN for one value."""
    half = stats.t.ppf(0.975, len(values) - 1) * stats.sem(values) if len(values) > 1 else math.nan
    return np.mean(values) + np.array([0, -half, half])


def geometric_mean(ratios: Sequence[float]) -> Comparison | None:
    """The geometric mean of independent `ratios`, if there are any."""
    if not ratios:
        return None
    return Comparison(*np.exp(_mean_interval(np.log(ratios))).tolist(), len(ratios))


def ratio(ours: Mapping[int, float], theirs: Mapping[int, float]) -> Comparison | None:
    """The geometric mean of ours over theirs, on the seeds that both have."""
    return geometric_mean([ours[seed] / theirs[seed] for seed in ours if seed in theirs])


def compare(ours: Series, theirs: Series) -> Comparison | None:
    """The ratio of final gaps or, where the optimum is unknown, the difference of final values."""
    if not ours.done or not theirs.done:
        return None
    if ours.has_optimum:
        return ratio(ours.final_gaps(), theirs.final_gaps())
    a, b = (series.by_seed(series.trace("estimated")[:, -1]) for series in (ours, theirs))
    gains = [a[seed] - b[seed] for seed in a if seed in b]
    return Comparison(*_mean_interval(gains).tolist(), len(gains), False) if gains else None


def strongest_peer(group: Group) -> tuple[Series, Series, Comparison] | None:
    """Our method, the peer against which its gap ratio is worst, and that ratio."""
    ours = subject(group)
    if ours is None or not ours.has_optimum:
        return None
    found = [(ours, s, result) for s in group if s.is_peer and (result := compare(ours, s))]
    return max(found, key=lambda item: item[2].value, default=None)
