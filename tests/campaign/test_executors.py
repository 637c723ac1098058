"""Executors that are not quite those of concurrent.futures, and what a worker gets."""

import time
from concurrent.futures import Future, ThreadPoolExecutor
from types import SimpleNamespace

import pytest
import torch

from botorch_qhsri import Optimizer
from botorch_qhsri._campaign.evaluation import Task, evaluate, evaluate_here
from tests.campaign.simulators import SQUARE, bowl
from tests.conftest import needs_cuda


class Uncancellable(Future):
    def cancel(self):
        raise NotImplementedError("Cancel not implemented")


class LikeParsl(ThreadPoolExecutor):
    def submit(self, function, *arguments):
        future = Uncancellable()
        super().submit(lambda: future.set_result(function(*arguments)))
        return future


class LikeSubmitit(ThreadPoolExecutor):
    def submit(self, function, *arguments):
        future = super().submit(function, *arguments)
        return SimpleNamespace(done=future.done, result=future.result, cancel=future.cancel)


def test_futures_that_cannot_be_cancelled_are_waited_for():
    opt = Optimizer(SQUARE, num_initial=1000)
    with LikeParsl(1) as executor:
        opt.run(
            lambda x: time.sleep(0.05) or 1.0, 1000, 6, executor, time_limit=0.2, progress=False
        )
    assert len(opt.X) < 1000 and len(opt.X_pending) == len(opt.X_failed) == 0


def test_jobs_without_callbacks_are_polled():
    opt = Optimizer(SQUARE, num_initial=8, seed=0)
    with LikeSubmitit(2) as executor:
        opt.run(lambda x: bowl(x) if x[0] > 0.125 else None, 8, 4, executor, progress=False)
    assert len(opt.X) == 7 and torch.allclose(opt.Y[:, 0], bowl(opt.X))
    with pytest.raises(TypeError, match="must return a future"):
        opt.run(bowl, 9, 1, SimpleNamespace(submit=lambda *_: 17), progress=False)


def on_a_worker(f, seed):
    task = Task(f, 1, (0.5,), seed, "run", dtype=torch.float64, driver=("another", 0))
    with torch.random.fork_rng([]):
        return evaluate(task).outcome


def test_cuda_is_seeded_before_it_has_started(monkeypatch):
    seeds = []
    monkeypatch.setattr(torch.cuda, "is_initialized", lambda: False)
    monkeypatch.setattr(torch.cuda, "manual_seed_all", seeds.append)
    assert on_a_worker(lambda x: seeds[-1], 5) == [5]
    assert evaluate_here(Task(lambda x: seeds[-1], 1, (0.5,), 6, "run")).outcome == [6]


def gpu_noise(x):
    return torch.rand((), device="cuda")


@needs_cuda
def test_a_workers_first_gpu_evaluation_follows_its_seed():
    first, second = (Optimizer(SQUARE, seed=0) for _ in range(2))
    first.run(gpu_noise, 1, 1, timeout=600, progress=False)
    second.run(gpu_noise, 1, 1, timeout=600, progress=False)
    assert torch.equal(first.Y, second.Y)
