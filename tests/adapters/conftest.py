import optuna
import pytest

from botorch_qhsri._loop import planner


@pytest.fixture(autouse=True)
def _quiet_optuna():
    before = optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    yield
    optuna.logging.set_verbosity(before)


@pytest.fixture
def fits(monkeypatch):
    """The state of the campaign at each portfolio that is built."""
    states, new_plan = [], planner.Planner._new_plan

    def recorded(self, state):
        plan = new_plan(self, state)
        if isinstance(plan, planner.PortfolioPlan):
            states.append(state)
        return plan

    monkeypatch.setattr(planner.Planner, "_new_plan", recorded)
    return states
