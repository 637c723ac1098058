import logging
from types import SimpleNamespace

import pytest

from botorch_qhsri._loop import proposal, surrogate


@pytest.fixture(autouse=True)
def _quiet():
    logging.disable(logging.INFO)  # Ax logs every trial
    yield
    logging.disable(logging.NOTSET)


@pytest.fixture
def calls(monkeypatch):
    """The keywords and results of each real fit, and the keywords of each real portfolio."""
    seen = SimpleNamespace(fits=[], models=[], portfolios=[])
    fit_gp, make_portfolio = surrogate.fit_gp, proposal.make_portfolio

    def fit(*args, **kwargs):
        seen.fits.append(kwargs)
        seen.models.append(fit_gp(*args, **kwargs))
        return seen.models[-1]

    def build(model, bounds, choices, request):
        seen.portfolios.append({"model": model, "bounds": bounds, **vars(request)})
        return make_portfolio(model, bounds, choices, request)

    monkeypatch.setattr(surrogate, "fit_gp", fit)
    monkeypatch.setattr(proposal, "make_portfolio", build)
    return seen
