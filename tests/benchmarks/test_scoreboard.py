import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from benchmarks.__main__ import main
from benchmarks.harness.scoring import Variant, play
from benchmarks.problems.scored import pools, simulators, suites
from benchmarks.problems.scored.base import Folders, Pool
from benchmarks.problems.scored.families import FAMILIES, Case, cases
from benchmarks.report.scoreboard_tables import difference, interval
from botorch_qhsri import _tuning as tuning


def test_the_two_sets_share_no_case(tmp_path):
    for family in FAMILIES:
        tuned, published = (
            cases(family, name, "full", Folders(tmp_path, tmp_path))
            for name in ("tuning", "publishing")
        )
        assert len(tuned) == 3 * len(cases(family, "tuning", "quick", Folders(tmp_path, tmp_path)))
        assert not tuned.keys() & published.keys()


@pytest.mark.parametrize(("gap", "score"), [(5, 0), (1, 0), (1e-3, 0.3), (2e-3, 0.26), (0, 1)])
def test_the_score_is_the_share_of_targets_reached(gap, score):
    problem = replace(suites.bbob(1, 2, 1), gap=lambda _: gap)
    assert problem.judge(np.zeros((1, 2)))["score"] == pytest.approx(score)
    assert problem.judge(np.zeros((0, 2)))["score"] == 0


def test_an_answer_is_judged_without_noise():
    import ioh

    problem, best = suites.constant_noise(1, 3, 2), ioh.get_problem(1, 2, 3).optimum.x[None]
    assert problem.run(best.repeat(50, 0), np.random.default_rng(0)).std() > 1
    assert problem.judge(best)["score"] == 1


def test_an_infeasible_answer_reaches_nothing():
    problem = suites.g_problem("g24", 0)
    X = problem.sobol(4096)
    Y = problem.run(X, None)
    feasible = (Y[:, 1:] <= 0).all(1)
    assert problem.judge(X[Y[:, 0].argmin()][None])["score"] == 0
    assert 0 < problem.gap(X[feasible][Y[feasible, 0].argmin()][None]) < 0.1


def test_the_line_between_two_spheres_has_cocos_best_hypervolume():
    import ioh

    ends = [ioh.get_problem(1, instance, 2).optimum.x for instance in (2, 4)]
    assert 0 < suites.bbob_pair(1, 2, 1).gap(np.linspace(*ends, 2000)) < 1e-3


@pytest.mark.parametrize("p", [2, 3])
def test_dtlz2s_front_has_the_stated_hypervolume(p):
    problem = suites.known_front("dtlz2", 4, p, 0)
    X = problem.sobol(8192)
    X[:, p - 1 :] = 0.5
    assert 0 < problem.gap(X) < 0.02


def test_rare_losses_move_the_best_mean_away_from_the_best_median():
    problem = simulators.rare_losses(2, 0)
    X, rng = problem.sobol(512), np.random.default_rng(0)
    runs = np.hstack([problem.run(X, rng) for _ in range(300)])
    assert problem.gap(X[np.median(runs, 1).argmin()][None]) > 0.3
    assert problem.gap(X[runs.mean(1).argmin()][None]) < 0.1


def test_the_interval_is_students_for_one_family_and_welchs_for_two():
    a, b = np.random.default_rng(0).normal(1, [[1], [3]], (2, 12))
    mean, half = interval([a])
    assert (mean - half, mean + half) == pytest.approx(
        stats.ttest_1samp(a, 0).confidence_interval()
    )
    mean, half = interval([a, b])
    welch = stats.ttest_ind(a / 2, -b / 2, equal_var=False).confidence_interval()
    assert (mean - half, mean + half) == pytest.approx(welch)


def test_differences_are_paired_by_case():
    ours = {"f": {name: {"score": i / 10 + 0.01} for i, name in enumerate("abcd")}}
    theirs = {"f": {name: {"score": i / 10} for i, name in reversed(list(enumerate("abc")))}}
    assert difference(ours, theirs, "f") == "+1.0 ± 0.0"
    assert difference(theirs, ours, "f") == "**-1.0 ± 0.0**"


def test_a_variant_changes_constants_only_while_it_is_applied():
    variant, before = Variant.parse("POPULATION=7 warp=False raw_samples=9"), tuning.POPULATION
    with variant.applied():
        assert tuning.POPULATION == 7
    assert before == tuning.POPULATION
    assert (variant.keywords["warp"], variant.keywords["options"].raw_samples) == (False, 9)
    for text, message in [("NO_SUCH=1", "NO_SUCH"), ("warp=print(1)", "literal")]:
        with pytest.raises(ValueError, match=message):
            Variant.parse(text)


def test_a_pool_averages_its_repeats_and_counts_its_best_rows(tmp_path):
    rows = [(x, -x + error) for x in range(40) for error in (-50, 50)]
    pd.DataFrame(rows, columns=["x", "Score"]).to_csv(tmp_path / "autoam.csv", index=False)
    pool = pools.measured("autoam", 1, Folders(tmp_path))
    assert pool.loss.tolist() == pool.columns["x0"]
    assert pool.judge(np.flatnonzero(np.isin(pool.loss, [1, 2, 3])))["score"] == 0.5


@pytest.mark.slow
@pytest.mark.parametrize("method", ["qhsri", "thompson", "peer"])
def test_each_method_finds_more_than_random_picks_would_in_an_easy_pool(method):
    X = np.random.default_rng(0).random((400, 2))
    pool = Pool({"a": X[:, 0].tolist(), "b": X[:, 1].tolist()}, np.square(X - 0.4).sum(1))
    assert play("pools", Case("bowl", lambda: pool, 20, 3), method)["score"] >= 0.5


@pytest.mark.slow
def test_the_command_resumes_and_runs_no_case_twice(tmp_path, capsys):
    arguments = ["score", "--family", "bbob", "--method", "random", "--jobs", "1"]
    main([*arguments, "--out", str(tmp_path), "--only", "bbob(24, "])
    (path,) = tmp_path.rglob("*.json")
    content = json.loads(path.read_text())
    for run in content["runs"]["bbob"].values():
        run["seconds"] = 100.0
    path.write_text(json.dumps(content))
    main([*arguments, "--out", str(tmp_path), "--only", "bbob(2"])
    runs = json.loads(path.read_text())["runs"]["bbob"]
    assert (len(runs), sum(run["seconds"] == 100 for run in runs.values())) == (12, 2)
    assert "| bbob | 12 |" in capsys.readouterr().out
