"""The test cases that Optuna ships for samplers."""

import pytest

from botorch_qhsri.optuna import QHSRISampler

cases = pytest.importorskip("optuna.testing.pytest_samplers")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::botorch_qhsri.QHSRIWarning")
class TestSampler(
    cases.BasicSamplerTestCase, cases.RelativeSamplerTestCase, cases.MultiObjectiveSamplerTestCase
):
    @pytest.fixture
    def sampler(self):
        return lambda: QHSRISampler(seed=0)
