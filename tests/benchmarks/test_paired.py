"""Paired comparisons against SciPy's paired test, and their verdicts."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from benchmarks.harness.loop import Case
from benchmarks.report.paired import compare, ratio
from benchmarks.report.summary import Series


def seeded(values):
    return dict(enumerate(values))


@given(st.integers(0, 1000), st.integers(2, 12))
def test_the_interval_is_the_paired_t_interval_of_logarithms(seed, n):
    ours, theirs = np.random.default_rng(seed).lognormal(size=(2, 15))
    result = ratio(seeded(ours), seeded(theirs[:n]))
    expected = stats.ttest_rel(np.log(ours[:n]), np.log(theirs[:n])).confidence_interval()
    assert [result.low, result.high] == pytest.approx(np.exp(expected))
    assert result.value == pytest.approx(stats.gmean(ours[:n] / theirs[:n]))
    assert ratio(seeded(theirs[:n]), seeded(ours)).low == pytest.approx(1 / result.high)


@pytest.mark.parametrize(
    ("ratios", "verdict"),
    [
        ([0.5, 0.4, 0.6, 0.5, 0.3], "ahead"),
        ([2, 3, 2, 1.5, 2], "behind"),
        ([0.01, 1, 1, 2, 1], "tie"),
        ([0.99] * 5, "tie"),
        ([1.01] * 5, "tie"),
        ([0.01] * 4, "too few seeds"),
        ([0.01], "too few seeds"),
    ],
)
def test_verdicts(ratios, verdict):
    assert ratio(seeded(ratios), seeded([1] * 9)).verdict == verdict


def test_without_shared_seeds_there_is_no_comparison():
    assert ratio({0: 1.0}, {1: 1.0}) is None


def test_without_an_optimum_the_larger_value_is_ahead():
    def series(values):
        runs = [
            {"seed": seed, "status": "done", "optimum": None, "trace": {"estimated": [value]}}
            for seed, value in enumerate(values)
        ]
        return Series(Case("lander", "qhsri", 1, 1), "cpu", "float64", runs)

    better, worse = series([4, 15, 26, 35, 45, -99]), series([0, 10, 20, 30, 40])
    assert (compare(better, worse).value, compare(better, worse).verdict) == (5, "ahead")
    assert compare(worse, better).verdict == "behind"
