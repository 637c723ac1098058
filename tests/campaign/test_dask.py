import functools
import os
import random
import subprocess
import threading
import time

import pytest

from botorch_qhsri import Campaign, EvaluationError, Optimizer
from botorch_qhsri._study.cli import main
from tests.campaign.simulators import SQUARE, die_once, three_noises
from tests.study.helpers import HANG, PATIENCE, noted_pids, scripted, square, survivors, wait_for

dask = pytest.importorskip("dask")
distributed = pytest.importorskip("distributed")


@pytest.fixture(scope="module")
def client(tmp_path_factory, processes):
    """A cluster that does not retry, so that a lost worker means a failed evaluation."""
    settings = {
        "distributed.scheduler.allowed-failures": 0,
        "distributed.worker.multiprocessing-method": "forkserver",
        "distributed.worker.profile.enabled": False,
        "temporary-directory": str(tmp_path_factory.mktemp("dask")),
    }
    with (
        dask.config.set(settings),
        distributed.LocalCluster(
            host="127.0.0.1",
            n_workers=1,
            threads_per_worker=1,
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
            memory_limit=0,
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


def test_replicates_are_separate_runs(client):
    opt = Optimizer(SQUARE, 3, noisy=True, initial_replicates=5)
    opt.run(three_noises, 20, 20, client.get_executor(), progress=False)
    assert len(opt.X.unique(dim=0)) == 4 and len(opt.Y.unique()) == 60


@pytest.mark.slow
def test_a_run_outlives_a_killed_worker(client, tmp_path):
    opt, f = Optimizer(SQUARE, seed=0), functools.partial(die_once, tmp_path / "died")
    (tmp_path / "died").touch()

    def arm(opt):
        if len(opt.X) >= 8 and not armed:
            armed.append((tmp_path / "died").unlink())

    armed = []
    opt.run(f, 40, 4, client.get_executor(), callback=arm, progress=False)
    errors = [error for error in opt.history().errors if error]
    assert len(opt.X) + len(errors) == 40 and 1 <= len(errors) <= 4
    assert all("KilledWorker" in error for error in errors) and opt.best()[1] > -1e-2


def test_stopping_waits_for_what_is_in_flight(client):
    opt = Optimizer(SQUARE, 3)
    opt.run(three_noises, 100, 6, client.get_executor(), callback=lambda _: True, progress=False)
    assert len(opt.X) == 6 and len(opt.X_pending) == 0


def test_a_client_is_not_an_executor(client):
    with pytest.raises(TypeError, match=r"client\.get_executor"):
        Optimizer(SQUARE).run(three_noises, 5, 5, client)


def test_the_command_finds_its_module_on_the_workers(client, tmp_path, monkeypatch, journal):
    (tmp_path / "on_dask.py").write_text("import os\ndef simulate(x):\n    return os.getpid()\n")
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path / "restored_afterwards")
    command = f"run on_dask:simulate --bounds -1:1 --q 4 --budget 4 --journal {journal.name}"
    assert main([*command.split(), "--scheduler", client.scheduler.address]) == 0
    workers = client.run(lambda: __import__("os").getpid()).values()
    assert set(Optimizer.read(journal).Y[:, 0].tolist()) == set(workers)


@pytest.mark.slow
def test_commands_and_functions_meet_their_timeouts(client, tmp_path, monkeypatch):
    def f(a, b):
        if a < 0.25:
            subprocess.run(["sh", "-c", f"echo {os.getpid()} >> pids; {HANG}"], cwd=tmp_path)
        return a

    monkeypatch.chdir(tmp_path)
    study = scripted(f'if awk "BEGIN {{ exit $1 >= 0.25 }}"; then {HANG}fi; echo $1', timeout=1)
    for function in (None, f):
        campaign = Campaign(study)
        campaign.run(function, 4, 4, client.get_executor(), progress=False)
        hung, *others = sorted(campaign.history(), key=lambda row: row["a"])
        assert "timeout of 1 s" in hung["failure"] and survivors() == []
        assert [row["y"] for row in others] == [row["a"] for row in others]


@pytest.mark.slow
def test_ctrl_c_ends_the_commands_on_the_workers(client, tmp_path, monkeypatch):
    def interrupt(campaign):
        wait_for(lambda: len(noted_pids()) == 4)
        raise KeyboardInterrupt

    monkeypatch.chdir(tmp_path)
    campaign = Campaign(scripted(f"if mkdir first; then echo 1; exit; fi; {HANG}"))
    with pytest.raises(KeyboardInterrupt):
        campaign.run(None, 2, 2, client.get_executor(), callback=interrupt, progress=False)
    assert survivors() == [] and len(campaign.pending()) == 1


RELEASE = threading.Event()


def held(a, b):
    RELEASE.wait(PATIENCE)
    return a


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["client", "scheduler"])
def test_a_lost_cluster_stops_the_run_and_blames_nothing(loss):
    settings = {"host": "127.0.0.1", "dashboard_address": None, "protocol": "tcp"}
    settings["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0", "dashboard": False}
    campaign = Campaign(square())
    RELEASE.clear()
    with (
        dask.config.set({"distributed.comm.timeouts.connect": "3s"}),  # for the teardown
        distributed.LocalCluster(n_workers=1, processes=False, **settings) as cluster,
        distributed.Client(cluster.scheduler_address, set_as_default=False) as client,
    ):

        def cut():
            wait_for(lambda: len(cluster.scheduler.tasks) == 6)
            if loss == "client":
                client.close()
            else:
                cluster.loop.add_callback(cluster.scheduler.stop)
                cluster.loop.add_callback(client.scheduler_comm.abort)

        cutter = threading.Thread(target=cut)
        cutter.start()
        try:
            with pytest.raises(EvaluationError, match="stay pending"):
                campaign.run(held, 20, 6, client.get_executor(), progress=False)
        finally:
            RELEASE.set()
            cutter.join()
    assert [row["status"] for row in campaign.history()] == ["pending"] * 6


@pytest.mark.slow
@pytest.mark.parametrize("remedy", ["seed", "timeout"])
def test_evaluations_on_a_worker_with_several_threads_can_be_repeated(remedy):
    def draw(generator):
        first = generator.random()
        time.sleep(0.05)  # in which another evaluation starts
        return first + generator.random()

    functions = {
        "seed": lambda a, b, seed: draw(random.Random(seed)),
        "timeout": lambda a, b: draw(random),
    }
    settings = {"n_workers": 1, "threads_per_worker": 2, "processes": False}
    settings |= {"host": "127.0.0.1", "protocol": "tcp"}
    settings["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0", "dashboard": False}
    campaign, timeout = Campaign(square()), PATIENCE if remedy == "timeout" else None
    with distributed.Client(dashboard_address=None, set_as_default=False, **settings) as client:
        executor = client.get_executor()
        campaign.run(functions[remedy], 4, 4, executor, timeout=timeout, progress=False)
    rows = campaign.history()
    assert [row["y"] for row in rows] == [draw(random.Random(row["seed"])) for row in rows]
