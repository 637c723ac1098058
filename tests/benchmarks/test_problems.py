"""The problems against BoTorch's, brute force, Gymnasium's controller and made-up data."""

import gzip
import math

import numpy as np
import pytest
import torch
from botorch.test_functions import Branin, Hartmann
from botorch.utils.multi_objective.box_decompositions import DominatedPartitioning
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.problems import PROBLEMS, Data, cnn, make_task, synthetic
from benchmarks.problems.citycovid import CityCovid
from benchmarks.problems.lander import HAND_MADE, LunarLander, action
from benchmarks.problems.synthetic import P1, P2, Repeated, RepeatedPair
from botorch_qhsri._study.compare.metrics import hypervolume

ANALYTIC = [n for n in PROBLEMS if not n.startswith(("lander", "cnn", "city", "barrel", "bbob"))]


def uniform(*shape):
    return torch.rand(*shape, dtype=torch.float64)


@pytest.fixture(autouse=True)
def _coarse_reference_fronts(monkeypatch):
    monkeypatch.setattr(synthetic, "_GRID", 300)
    monkeypatch.setattr(synthetic, "_SUMMANDS", 300)
    yield
    make_task.cache_clear()


@pytest.mark.parametrize("name", ANALYTIC)
def test_random_designs_stay_below_the_stated_optimum(name):
    task = make_task(name)
    Y = task.evaluate(uniform(2000, task.dim), noise=False)
    if task.ref_point is None:
        assert Y.max() < task.optimum
    else:
        assert 0.2 * task.optimum < hypervolume(Y, task.ref_point) < task.optimum


def test_repeated_is_the_mean_over_consecutive_blocks():
    X, hartmann = uniform(3, 4, 12), Hartmann(6)
    expected = (hartmann(X[..., :6]) + hartmann(X[..., 6:])) / 2
    torch.testing.assert_close(Repeated(hartmann, 12)(X), expected)
    pairs = (P2()(X[..., :2]) + P2()(X[..., 2:4])) / 2
    torch.testing.assert_close(RepeatedPair(P2(), 4)(X[..., :4]), pairs)
    with pytest.raises(ValueError, match="multiple of 6, got 8"):
        Repeated(hartmann, 8)


def test_repeated_branin_reaches_its_optimum():
    x = torch.tensor([(math.pi + 5) / 15, 2.275 / 15], dtype=torch.float64).repeat(1, 6)
    task = make_task("branin12")
    assert task.evaluate(x).item() == pytest.approx(task.optimum, abs=1e-5)


def test_p1_starts_with_branin_and_p2_is_negated_poloni():
    X = uniform(50, 2)
    torch.testing.assert_close(P1()(X)[:, 0], Branin()(15 * X - X.new_tensor([5.0, 0.0])))
    # Poloni's objectives are smallest at (1, 2), value 1, and at (-3, -1), value 0.
    Y = P2()((X.new_tensor([[1.0, 2.0], [-3.0, -1.0]]) + math.pi) / (2 * math.pi))
    torch.testing.assert_close(Y, -X.new_tensor([[1.0, 25.0], [16.7723, 0.0]]), atol=1e-4, rtol=0)


def test_repeated_front_matches_brute_force_over_pairs_of_blocks():
    problem, Y = RepeatedPair(P2(), 4), P2()(uniform(40_000, 2))
    Y = Y[synthetic.pareto_mask(-Y)]
    found = hypervolume(-(Y[:, None] + Y).flatten(0, 1) / 2, -problem.ref_point)
    assert found == pytest.approx(problem.max_hv, rel=0.01)
    assert problem.max_hv > P2().max_hv


@pytest.mark.parametrize(
    ("name", "deviation"),
    [
        ("noisy-branin", lambda x: P1()(x)[:, :1]),
        ("noisy-hartmann6", lambda x: (Hartmann(3)(x[:, :3]) + Hartmann(3)(x[:, 3:])).abs() / 2),
        ("noisy-branincurrin", lambda x: x.new_tensor([15, 0.63])),
        ("noisy-hartmann6-0.3", lambda x: 0.3),
        ("noisy-p1", lambda x: P2()(x).abs()),
        ("noisy-p2", lambda x: P1()(x).abs()),
    ],
)
def test_noise_has_the_stated_deviation(name, deviation):
    task = make_task(name)
    x = uniform(1, task.dim)
    residuals = task.evaluate(x.expand(20_000, -1)) - task.evaluate(x, noise=False)
    assert ((residuals / deviation(x)).std(0) - 1).abs().max() < 0.03
    assert (residuals / deviation(x)).mean(0).abs().max() < 0.03


@given(st.integers(0, 1000), st.integers(2, 3))
def test_hypervolume_matches_botorch(seed, m):
    Y = torch.randn(12, m, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)
    ref_point = Y.new_full((m,), -0.5)
    expected = DominatedPartitioning(ref_point, Y).compute_hypervolume().item()
    assert hypervolume(Y, ref_point) == pytest.approx(expected)


@pytest.mark.parametrize(("function", "seed"), [(1, 0), (12, 2), (24, 100)])
def test_a_bbob_run_meets_the_instance_after_its_seed(function, seed):
    import ioh

    task = make_task(f"bbob10-f{function}").for_seed(seed)
    theirs, x = ioh.get_problem(function, seed + 1, 10), uniform(1, 10)
    assert task.evaluate(x).item() == pytest.approx(-theirs((10 * x[0] - 5).tolist()))
    best = torch.tensor(theirs.optimum.x)[None] / 10 + 0.5
    assert task.true_score(best) == pytest.approx(task.optimum, abs=1e-8)


def test_the_barrel_averages_tests_and_scores_the_share_of_the_best_found(barrel):
    task = make_task("barrel", Data(barrel=barrel))
    pool = task.pool[task.pool[:, 1].argsort()]
    assert task.evaluate(pool)[:, 0].tolist() == pytest.approx(list(range(60)))
    assert [task.true_score(pool[:n]) for n in (57, 58, 60)] == pytest.approx([0, 1 / 3, 1])
    barrel.write_text("a,b\n1,2\n")
    for path in (barrel, barrel.parent, None):
        with pytest.raises(ValueError, match="--barrel must be a CSV file with the columns n, "):
            PROBLEMS["barrel"](Data(barrel=path))


def test_hand_made_weights_give_gymnasiums_heuristic():
    from gymnasium.envs.box2d.lunar_lander import heuristic

    world, random = LunarLander()._world, np.random.default_rng(0)
    states = np.hstack([random.normal(0, 0.4, (2000, 6)), random.random((2000, 2)) < 0.1])
    actions = [action(HAND_MADE, state) for state in states]
    assert actions == [heuristic(world, state) for state in states]
    assert set(actions) == {0, 1, 2, 3}


def test_lander_is_noisy_and_the_hand_made_controller_lands():
    problem = LunarLander(episodes=1, test_episodes=3)
    X = torch.tensor([HAND_MADE, HAND_MADE, [0.0] * 12], dtype=torch.float64)
    true, runs = problem(X, noise=False), problem(X)
    assert true[0] == true[1] > 150 > 0 > true[2]
    assert runs[0] != runs[1]


@pytest.mark.slow
def test_cnn_learns_the_bundled_digits():
    error, seconds = cnn.MnistCNN(cnn.SMALL)(torch.tensor([12, 12, 0, 0, 60, 8.0]).double())
    assert error < 25
    assert seconds > 0


@pytest.mark.slow
def test_cnn_reads_a_folder_of_idx_files(tmp_path):
    labels = np.arange(200, dtype=np.uint8) % 2
    pixels = np.repeat(255 * labels, 28 * 28)
    for part in ("train", "t10k"):
        (tmp_path / f"{part}-labels-idx1-ubyte").write_bytes(bytes(8) + labels.tobytes())
        images = gzip.compress(bytes(16) + pixels.tobytes())
        (tmp_path / f"{part}-images-idx3-ubyte.gz").write_bytes(images)
    assert cnn.MnistCNN(folder=tmp_path)(torch.tensor([8, 8, 0, 0, 40, 8.0]).double())[0] == 0
    with pytest.raises(ValueError, match="--mnist must hold train-images"):
        cnn.MnistCNN(folder=tmp_path / "missing")


def test_citycovid_discounts_older_days_and_skips_empty_ones(citycovid):
    task = make_task("citycovid", Data(citycovid))
    # Instance i errs by (i, 2i) beds on the last two days, and by (3, 0, 60 - i) deaths.
    i = torch.arange(60.0, dtype=torch.float64)
    beds = ((0.98 * i**2 + 4 * i**2) / 1.98).sqrt()
    deaths = ((0.95**2 * 9 + (60 - i) ** 2) / (0.95**2 + 1.95)).sqrt()
    torch.testing.assert_close(task.evaluate(task.pool), -torch.stack([beds, deaths], -1))
    with pytest.raises(ValueError, match="rows of the pool"):
        task.evaluate(uniform(1, 9))
    with pytest.raises(ValueError, match=r"--citycovid must be a folder .*github.com"):
        CityCovid(None)
