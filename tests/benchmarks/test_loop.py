"""The closed loop: what it records, and that methods meet the same conditions."""

import pytest
import torch

from benchmarks.harness.loop import Case, Setup, final_gap, run_loop
from benchmarks.harness.methods import METHODS
from benchmarks.problems import PROBLEMS, Data, Task, make_task
from benchmarks.problems.lander import LunarLander
from botorch_qhsri._study.compare.limits import Limits


def watched(method, seen):
    def choose(step):
        seen.append((step, method(step)))
        return seen[-1][1]

    return choose


@pytest.mark.slow
def test_a_method_that_knows_the_optimum_closes_the_gap(device, dtype):
    best = make_task("hartmann6").problem.optimizers
    setup = Setup(device.type, str(dtype).removeprefix("torch."))
    run = run_loop(Case("hartmann6", "oracle", 2, 1), 0, setup, lambda s: best.to(s.X).repeat(2, 1))
    assert run["trace"]["evaluations"] == [30, 32]
    assert run["trace"]["unique"] == [30, 31]
    assert final_gap(run) == pytest.approx(0, abs=1e-4)
    assert run["optimum"] - run["trace"]["evaluated"][0] > 0.5


@pytest.mark.slow
def test_methods_share_the_data_and_model_of_a_seed_and_leave_the_global_generator(short_nsga2):
    seen, state = [], torch.get_rng_state()
    for seed, name in [(0, "pf"), (0, "thompson"), (1, "pf")]:
        run_loop(Case("noisy-branin", name, 2, 1), seed, method=watched(METHODS[name], seen))
    first, second, other = (step for step, _ in seen)
    assert torch.equal(first.Y, second.Y)
    means = [step.model.posterior(first.X).mean for step in (first, second)]
    assert torch.equal(*means)
    assert not torch.equal(first.X, other.X)
    assert torch.equal(state, torch.get_rng_state())


def test_the_estimate_is_the_true_value_at_the_best_posterior_mean():
    seen = []
    case = Case("noisy-branin", "sobol", 5, 1)
    trace = run_loop(case, 3, method=watched(METHODS["sobol"], seen))["trace"]
    step = seen[0][0]
    true = make_task("noisy-branin").evaluate(step.X, noise=False)
    mean = step.model.posterior(step.X).mean
    assert trace["estimated"][0] == pytest.approx(true[mean.argmax()].item())
    assert trace["evaluated"][0] == pytest.approx(true.max().item())
    assert trace["predicted"][0] == pytest.approx(mean.max().item())
    assert trace["unique"] == [10, 15]


def test_sobol_continues_the_initial_sequence():
    X = torch.quasirandom.SobolEngine(6, scramble=True, seed=4).draw(90, dtype=torch.float64)
    trace = run_loop(Case("hartmann6", "sobol", 30, 2), 4)["trace"]
    Y = make_task("hartmann6").evaluate(X)
    assert trace["evaluated"] == pytest.approx([Y[:n].max().item() for n in (30, 60, 90)])


@pytest.mark.slow
@pytest.mark.parametrize("method", ["qhsri", "qhsri-generator", "pf", "sobol"])
def test_a_pool_is_used_up_without_repeats(citycovid, method):
    run = run_loop(Case("citycovid", method, 15, 1), 0, Setup(data=Data(citycovid)))
    assert run["trace"]["unique"] == [45, 60]
    assert final_gap(run) == pytest.approx(0, abs=1e-9)


def test_a_costly_problem_is_measured_once_at_the_end(monkeypatch):
    problem = LunarLander(episodes=1, test_episodes=2)
    task = Task(problem, noisy=True, costly=True, baseline=torch.zeros(12))
    monkeypatch.setitem(PROBLEMS, "tiny-lander", lambda _: task)
    run = run_loop(Case("tiny-lander", "sobol", 2, 1, initial=4, replicates=2), 0)
    assert run["optimum"] is None
    assert run["trace"]["estimated"][0] is None
    assert isinstance(run["trace"]["estimated"][1], float)
    assert run["baseline"] == problem(torch.zeros(12).double(), noise=False).item()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("limits", "status"),
    [
        (Limits(seconds=0.01), "time-out (0.01 s a batch)"),
        (Limits(gigabytes=0.001), "memory cap (0.001 GB)"),
    ],
)
def test_a_limit_stops_a_peer_in_mid_batch_and_is_reported(limits, status):
    run = run_loop(Case("hartmann6", "qlogei", 10_000, 1), 0, Setup(limits=limits))
    assert run["status"] == status
    assert run["trace"]["evaluations"] == [30]
