import functools

import pytest

from botorch_qhsri._campaign import Optimizer
from botorch_qhsri._cli import main
from tests.campaign.simulators import SQUARE, die_once, three_noises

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
    opt = Optimizer(SQUARE, 3, noisy=True)
    opt.run(three_noises, 20, 20, client.get_executor(), progress=False)
    assert len(opt.X.unique(dim=0)) == 4 and len(opt.Y.unique()) == 60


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
