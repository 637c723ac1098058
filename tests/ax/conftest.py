import logging
from types import SimpleNamespace

import pytest

from tests.support import spy_on_the_loop


@pytest.fixture(autouse=True)
def _quiet():
    logging.disable(logging.INFO)  # Ax logs every trial
    yield
    logging.disable(logging.NOTSET)


@pytest.fixture
def calls(monkeypatch):
    """The keywords and results of each real fit, and the keywords of each real portfolio."""
    seen = SimpleNamespace(fits=[], models=[], portfolios=[])

    def record(name, keywords, result):
        (seen.fits if name == "fit_gp" else seen.portfolios).append(keywords)
        seen.models += [result] if name == "fit_gp" else []

    spy_on_the_loop(monkeypatch, record)
    return seen
