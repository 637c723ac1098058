import multiprocessing.forkserver

import pytest

from botorch_qhsri._loop import proposal, surrogate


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
    log = {"fit_gp": [], "make_portfolio": []}

    def spy(module, name):
        real = getattr(module, name)

        def wrapper(*args, **kwargs):
            result = real(*args, **kwargs)
            kwargs = kwargs or vars(args[-1])  # a portfolio's request
            log[name].append({**kwargs, "result": result})
            return result

        monkeypatch.setattr(module, name, wrapper)

    spy(surrogate, "fit_gp")
    spy(proposal, "make_portfolio")
    return log
