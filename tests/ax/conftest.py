import logging
from types import SimpleNamespace

import pytest

from botorch_qhsri.ax import _queue, _surrogate


@pytest.fixture(autouse=True)
def _quiet():
    logging.disable(logging.INFO)  # Ax logs every trial
    yield
    logging.disable(logging.NOTSET)


@pytest.fixture
def calls(monkeypatch):
    """The keywords and results of each real fit, and the keywords of each real portfolio."""
    seen = SimpleNamespace(fits=[], models=[], portfolios=[])
    fit_gp, build_portfolio = _surrogate.fit_gp, _queue.build_portfolio

    def fit(*args, **kwargs):
        seen.fits.append(kwargs)
        seen.models.append(fit_gp(*args, **kwargs))
        return seen.models[-1]

    def build(**kwargs):
        seen.portfolios.append(kwargs)
        return build_portfolio(**kwargs)

    monkeypatch.setattr(_surrogate, "fit_gp", fit)
    monkeypatch.setattr(_queue, "build_portfolio", build)
    return seen
