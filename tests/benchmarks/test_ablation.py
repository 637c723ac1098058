"""The ablation's variants."""

import pytest

from benchmarks import ablation
from benchmarks.loop import Case
from benchmarks.problems import Task


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in ablation.VARIANTS if name != "default"])
def test_every_variant_of_the_ablation_changes_the_designs_and_resumes(name, tmp_path, monkeypatch):
    problem = {"single": "hartmann6", "multi": "branincurrin", "noisy": "noisy-branin"}
    case = Case(problem[ablation.VARIANTS[name].suites[0]], "qhsri", 20, 3)
    evaluate, seen = Task.evaluate, []
    monkeypatch.setattr(Task, "evaluate", lambda t, X, **k: seen.append(X) or evaluate(t, X, **k))

    def designs(variant):
        seen.clear()
        assert ablation.median_gap(variant, case, 1, tmp_path / variant) > 0
        return [X.tolist() for X in seen]

    assert designs(name) != designs("default")
    assert designs(name) == []
