import multiprocessing.forkserver

import pytest

from botorch_qhsri._campaign import planner


@pytest.fixture
def journal(tmp_path):
    return tmp_path / "run.jsonl"


@pytest.fixture(scope="session")
def processes():
    """A multiprocessing context whose processes start with torch already imported."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["botorch_qhsri._cli.pool"])
    multiprocessing.forkserver.ensure_running()
    return context


@pytest.fixture
def calls(monkeypatch):
    """The keyword arguments and results of the planner's fits and searches."""
    log = {"fit_gp": [], "build_portfolio": []}

    def spy(name):
        real = getattr(planner, name)

        def wrapper(*args, **kwargs):
            result = real(*args, **kwargs)
            log[name].append({**kwargs, "result": result})
            return result

        monkeypatch.setattr(planner, name, wrapper)

    for name in log:
        spy(name)
    return log
