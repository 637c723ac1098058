import functools
import multiprocessing
import os
import random
import signal
import threading
import time
import warnings
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
import torch

from botorch_qhsri._campaign import EvaluationError, Optimizer, runner
from botorch_qhsri._loop import surrogate
from tests.campaign.simulators import SQUARE, bowl, die_once, three_noises

PATIENCE = 120  # seconds after which a wait means a hang


@pytest.fixture
def threads():
    with ThreadPoolExecutor(8) as pool:
        yield pool


@pytest.fixture(params=["here", "batches", "asynchronous"])
def mode(request, threads):
    executor = None if request.param == "here" else threads
    return {"executor": executor, "synchronous": request.param == "batches", "progress": False}


def finished(opt):
    return len(opt.history().X)


class Manual(Executor):
    """Finishes a call only when `finishes(serial number)` says so."""

    def __init__(self, finishes):
        self.finishes, self.futures = finishes, []

    def submit(self, function, task):
        future = Future()
        self.futures.append((future, functools.partial(function, task)))
        if self.finishes(len(self.futures) - 1):
            future.set_result(function(task))
        return future

    def cancel_first(self):
        self.futures[0][0].cancel()

    def finish_all(self):
        self.finishes = lambda _: True
        for future, call in self.futures:
            if not future.done():
                future.set_result(call())


@pytest.mark.slow
def test_the_budget_is_met_exactly_and_counts_earlier_results(mode):
    opt, in_flight = Optimizer(SQUARE, seed=0), []
    opt.tell([[0.9, 0.9], [0.8, 0.1]], [-0.72, None])
    waiting = opt.ask(3)
    opt.run(bowl, 37, 8, callback=lambda o: in_flight.append(len(o.X_pending)), **mode)
    assert finished(opt) == 37 and len(opt.X_pending) == 0 and max(in_flight) < 8
    assert len(opt.X.unique(dim=0)) == 36 and all(x in opt.X.tolist() for x in waiting.tolist())
    assert torch.allclose(opt.Y[:, 0], bowl(opt.X)) and opt.best()[1] > -5e-3
    opt.run(bowl, 20, 8, **mode)
    assert finished(opt) == 37


def test_one_slow_evaluation_holds_up_no_other():
    executor, opt = Manual(lambda serial: serial > 0), Optimizer(SQUARE, seed=0)

    def release(opt):
        if finished(opt) == 24:
            executor.finish_all()

    opt.run(bowl, 25, 6, executor, callback=release, progress=False)
    assert torch.equal(opt.X[-1:], Optimizer(SQUARE, seed=0).ask(1))


def test_workers_are_refilled_while_the_model_refits(monkeypatch, threads):
    monkeypatch.setattr(runner, "_QUICK_SECONDS", 0)
    refitting, refilled = threading.Event(), threading.Event()
    opt, fit_gp, started = Optimizer(SQUARE, seed=0), surrogate.fit_gp, []
    X = opt.ask(10)
    opt.tell(X, bowl(X))

    def slow_fit(X, *args, **kwargs):
        if len(X) > 10 and not refitting.is_set():
            refitting.set()
            assert refilled.wait(PATIENCE)
        return fit_gp(X, *args, **kwargs)

    def f(x):
        started.append(x)
        if len(started) > 1:
            assert refitting.wait(PATIENCE)
        if len(started) == 4:  # two more than can be in flight at once
            refilled.set()
        return bowl(x)

    monkeypatch.setattr(surrogate, "fit_gp", slow_fit)
    opt.run(f, 40, 2, threads, callback=lambda _: refilled.is_set(), progress=False)
    assert len(opt.X) >= 14 and len(opt.X_failed) == 0


@pytest.mark.slow
def test_a_quick_function_cannot_spend_the_budget_on_a_stale_plan(calls):
    opt = Optimizer(SQUARE, seed=0)
    opt.run(bowl, 80, 10, Manual(lambda _: True), progress=False)
    assert len(calls["fit_gp"]) >= 5


@pytest.mark.slow
def test_batches_are_reproducible_whatever_finishes_first(threads, journal):
    def f(x, seed):
        time.sleep(random.SystemRandom().uniform(0, 0.005))
        return bowl(x) + np.random.default_rng(seed).normal(0, 0.1) if seed % 9 else None

    def campaign(executor, journal=None):
        with Optimizer(SQUARE, noisy=True, seed=3, journal=journal) as opt:
            opt.run(f, 90, 30, executor, synchronous=True, pass_seed=True, progress=False)
        return opt

    here, there = campaign(None), campaign(threads, journal)
    for opt in (there, Optimizer.read(journal)):
        assert torch.equal(here.Y, opt.Y) and torch.equal(here.history().X, opt.history().X)


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_forked_workers_share_no_random_numbers_and_match_a_serial_run():
    def campaign(executor):
        opt = Optimizer(SQUARE, 3, noisy=True, seed=0)
        opt.run(three_noises, 30, 30, executor, synchronous=True, progress=False)
        return opt.Y

    with ProcessPoolExecutor(3, multiprocessing.get_context("fork")) as pool:
        Y = campaign(pool)
    assert len(Y.unique()) == 90
    before = random.getstate(), np.random.get_state()[1].tolist(), torch.get_rng_state().tolist()
    assert torch.equal(Y, campaign(None))
    assert before == (
        random.getstate(),
        np.random.get_state()[1].tolist(),
        torch.get_rng_state().tolist(),
    )


def test_replicates_that_are_copies_draw_a_warning():
    with pytest.warns(UserWarning, match="pass_seed=True"):
        Optimizer(SQUARE, noisy=True).run(bowl, 10, 10, progress=False)
    with warnings.catch_warnings(action="error"):  # a count may well come out the same twice
        Optimizer(SQUARE, noisy=True).run(lambda x: 3, 10, 10, progress=False)


@pytest.mark.slow
def test_a_design_is_not_blamed_for_a_cancellation(calls):
    executor, opt = Manual(lambda serial: serial > 0), Optimizer(SQUARE)
    opt.run(bowl, 30, 5, executor, callback=lambda _: executor.cancel_first(), progress=False)
    assert len(opt.X_failed) == 1 and len(calls["Cursor"][-1]["X_avoid"]) == 0


@pytest.mark.slow
def test_a_run_in_which_a_tenth_fails_finishes(mode):
    def f(x):
        match hash(tuple(x.tolist())) % 40:
            case 0:
                raise RuntimeError("the solver diverged")
            case 1:
                return float("nan")
            case 2:
                raise SystemExit(1)
            case 3:
                return "oops"
        return bowl(x)

    opt = Optimizer(SQUARE, seed=0)
    opt.run(f, 160, 40, **mode)
    history = opt.history()
    expected = [hash(tuple(x)) % 40 < 4 for x in history.X.tolist()]
    assert history.failed.tolist() == expected and len(expected) == 160 and any(expected)
    assert [error is not None for error in history.errors] == expected
    assert opt.Y.isfinite().all() and opt.best()[1] > -5e-3


@pytest.mark.slow
def test_a_run_in_which_all_fails_stops_early_and_does_no_lasting_harm(mode, journal, calls):
    def misspelt(x):
        return x.sun()

    with Optimizer(SQUARE, journal=journal) as opt:
        with pytest.raises(EvaluationError, match=r"(?s)Traceback.*in misspelt.*'sun'"):
            opt.run(misspelt, 10_000, 8, **mode)
        assert 20 <= finished(opt) < 1000
    with Optimizer(SQUARE, journal=journal) as opt:
        opt.run(bowl, finished(opt) + 40, 8, **mode)
    assert {len(call["X_avoid"]) for call in calls["Cursor"]} == {0}
    assert opt.best()[1] > -1e-2


def test_a_short_run_in_which_all_fails_raises_too(mode):
    with pytest.raises(EvaluationError, match=r"(?s)All 3 .*returned None"):
        Optimizer(SQUARE).run(lambda x: None, 3, 8, **mode)


def test_quick_crashes_do_not_stop_a_run_whose_slow_evaluations_work():
    executor, opt = Manual(lambda serial: serial > 0), Optimizer(SQUARE, num_initial=1000)
    works = []

    def release(opt):
        if finished(opt) >= 70:
            works.append(True)
            executor.finish_all()

    opt.run(lambda x: 1.0 if works else None, 90, 4, executor, callback=release, progress=False)
    assert finished(opt) == 90 and len(opt.X_failed) >= 70


def test_a_simulator_that_breaks_down_later_stops_the_run():
    opt = Optimizer(SQUARE, num_initial=1000)
    with pytest.raises(EvaluationError, match="The last 100 evaluations"):
        opt.run(lambda x: 1.0 if finished(opt) < 5 else None, 1000, 10, progress=False)
    assert finished(opt) == 105


def test_the_wrong_number_of_outputs_is_an_error_at_once(mode):
    opt = Optimizer(SQUARE)
    with pytest.raises(ValueError, match="returned 2 values, but 1 are expected"):
        opt.run(lambda x: x, 100, 4, **mode)
    assert finished(opt) == 0 and len(opt.X_pending) == 4


def test_a_broken_process_pool_loses_nothing(tmp_path, processes):
    opt, f = Optimizer(SQUARE, num_initial=100), functools.partial(die_once, tmp_path / "died")
    with ProcessPoolExecutor(1, processes) as pool, pytest.raises(EvaluationError, match="broke"):
        opt.run(f, 20, 6, pool, progress=False)
    assert len(opt.X_failed) == 1 and len(opt.X_pending) <= 5
    with ProcessPoolExecutor(1, processes) as pool:
        opt.run(f, 20, 6, pool, progress=False)
    assert len(opt.X) == 19 and len(opt.X_pending) == 0


def test_a_callback_stops_the_run_and_running_evaluations_are_kept(mode):
    opt, returned = Optimizer(SQUARE, num_initial=100), []
    opt.run(lambda x: returned.append(x) or 1.0, 1000, 8, callback=lambda o: len(o.X) > 8, **mode)
    assert 8 < len(opt.X) == len(returned) <= 24


def test_nothing_starts_after_the_time_limit(mode, monkeypatch):
    class Clock:
        monotonic = staticmethod(lambda: len(returned))

    opt, returned = Optimizer(SQUARE, num_initial=100), []
    monkeypatch.setattr(runner, "time", Clock)
    opt.run(lambda x: returned.append(x) or 1.0, 1000, 8, time_limit=10, **mode)
    assert 10 <= len(opt.X) == len(returned) <= 18


def test_ctrl_c_keeps_results_and_leaves_the_rest_pending(journal):
    def finishes(serial):
        if serial == 5:
            signal.raise_signal(signal.SIGINT)
        return serial < 3

    executor = Manual(finishes)
    with Optimizer(SQUARE, journal=journal) as opt, pytest.raises(KeyboardInterrupt):
        opt.run(bowl, 100, 8, executor, progress=False)
    assert [future.cancelled() for future, _ in executor.futures[3:5]] == [True, True]
    assert not any(thread.name.startswith("qhsri") for thread in threading.enumerate())
    with Optimizer(SQUARE, journal=journal) as opt:
        waiting = opt.X_pending
        opt.run(bowl, 8, 8, progress=False)
    assert len(waiting) == 5 and torch.equal(opt.X[3:], waiting)


def test_ctrl_c_during_a_write_waits_for_it(journal, monkeypatch):
    with Optimizer(SQUARE, journal=journal) as opt:
        monkeypatch.setattr(os, "fsync", lambda _: signal.raise_signal(signal.SIGINT))
        with pytest.raises(KeyboardInterrupt):
            opt.tell([0.5, 0.5], 1.0)
    assert len(opt.X) == len(Optimizer.read(journal).X) == 1


@pytest.mark.slow
def test_a_run_ends_when_the_space_is_used_up(mode):
    opt = Optimizer(SQUARE, discrete_dims={0: [0, 0.2, 0.6, 1], 1: [0, 0.2, 0.6, 1]})
    with pytest.warns(UserWarning, match="after 16 of 50"):
        opt.run(bowl, 50, 5, **mode)
    assert len(opt.X.unique(dim=0)) == 16


def test_an_error_in_a_refit_reaches_the_caller(threads, monkeypatch):
    monkeypatch.setattr(surrogate, "fit_gp", lambda *args, **kwargs: 1 / 0)
    opt = Optimizer(SQUARE)
    with pytest.raises(ZeroDivisionError):
        opt.run(bowl, 100, 5, threads, progress=False)
    assert len(opt.X) >= 5


def test_the_bar_shows_progress_the_best_value_and_failures(capsys):
    values = iter([3.0, None, 1.25, 2.0])
    Optimizer(SQUARE, maximize=False).run(lambda x: next(values), 4, 4)
    last = capsys.readouterr().err.split("\r")[-1]
    assert "4/4" in last and "best 1.25, 1 failed" in last


@pytest.mark.parametrize(
    "arguments, match",
    [
        ({"f": 3}, "f=3"),
        ({"budget": 0}, "budget=0"),
        ({"q": 1.5}, r"q=1\.5"),
        ({"executor": 4}, "executor must be"),
        ({"time_limit": -1}, "time_limit=-1"),
        ({"callback": "stop"}, "callback='stop'"),
        ({"synchronous": 1}, "synchronous=1"),
    ],
)
def test_bad_arguments_are_named(arguments, match):
    with pytest.raises((ValueError, TypeError), match=match):
        Optimizer(SQUARE).run(**{"f": bowl, "budget": 5, "q": 5, **arguments})


def test_a_callback_may_look_but_not_ask():
    with pytest.raises(RuntimeError, match="ask cannot be called while run"):
        Optimizer(SQUARE).run(bowl, 5, 5, callback=Optimizer.ask, progress=False)
