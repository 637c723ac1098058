"""The ablation's variants."""

import functools

import pytest

from benchmarks.experiments import ablation
from benchmarks.harness.loop import Case
from benchmarks.problems import Task

SMALL = {
    "multi": Case("dtlz2", "qhsri", 20, 1),
    "pairs": Case("noisy-p2", "qhsri", 40, 1),
    "replication": Case("noisy-branin", "qhsri", 200, 3),
}


def designs(variant, case, folder):
    evaluate, seen = Task.evaluate, []
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Task, "evaluate", lambda t, X, **k: seen.append(X) or evaluate(t, X, **k))
        ablation.run_variant(variant, {case: 1}, folder)
    return [X.tolist() for X in seen]


@pytest.fixture(scope="module")
def default(tmp_path_factory):
    plain = ablation.Variant("the defaults", ())
    return functools.cache(lambda case: designs(plain, case, tmp_path_factory.mktemp("default")))


@pytest.mark.slow
@pytest.mark.parametrize("variant", ablation.VARIANTS.values(), ids=ablation.VARIANTS)
def test_every_variant_changes_the_designs_and_resumes(variant, default, tmp_path):
    suite, _ = ablation.find_case(variant.problems[0])
    case = SMALL.get(suite, Case("hartmann6", "qhsri", 60, 2, initial=100))
    assert designs(variant, case, tmp_path) != default(case)
    assert designs(variant, case, tmp_path) == []


def test_some_rows_of_a_batch_hold_a_weight_and_most_do_not():
    assert 0 < ablation.weighted_rows(100) < 50
