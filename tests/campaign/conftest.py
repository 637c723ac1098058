import multiprocessing.forkserver

import pytest

from tests.support import spy_on_the_loop


@pytest.fixture
def journal(tmp_path):
    return tmp_path / "run.jsonl"


@pytest.fixture(scope="session")
def processes():
    """A multiprocessing context whose processes start with torch already imported."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["botorch_qhsri._campaign.optimizer"])
    multiprocessing.forkserver.ensure_running()
    return context


@pytest.fixture
def calls(monkeypatch):
    """The keyword arguments and results of the planner's fits and searches."""
    log = {"fit_gp": [], "Cursor": []}

    def record(name, keywords, result):
        log[name].append({**keywords, "result": result})

    spy_on_the_loop(monkeypatch, record)
    return log
