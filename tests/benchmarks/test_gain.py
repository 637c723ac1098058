import numpy as np
import pytest

from benchmarks.experiments import gain
from benchmarks.harness.results import write
from benchmarks.problems.scored.base import box, with_optimum
from benchmarks.problems.scored.families import Case
from benchmarks.report import gain_tables


@pytest.mark.slow
def test_the_gains_that_follow_add_up_to_the_progress():
    values = []

    def f(X):
        values.append(np.square(X - 0.3).sum(1, keepdims=True))
        return values[-1]

    steps = gain.steps(Case("bowl", lambda: with_optimum(f, box(2, 0, 1), 0, 8), 6, 3))
    first, *later = (batch.min() for batch in values if len(batch) == 6)
    assert len(steps) == 2 and all(expected > 0 for expected, _ in steps)
    assert sum(followed for _, followed in steps) == pytest.approx(first - min(first, *later))


def test_the_table_sorts_batches_by_their_ratio(tmp_path):
    runs = {"f": {"a": [[None, 1], [1, 0], [1, 5]], "b": [[1, 0.2], [1, 11]]}}
    write(tmp_path / gain_tables.GAIN, {"runs": runs, "commit": "abc"})
    row = gain_tables.make_tables(tmp_path)["gain"].splitlines()[-1]
    assert row == "| all | 2 | 4 of 5 | 25% | 50% | 25% |"
