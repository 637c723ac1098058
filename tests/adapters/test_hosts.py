"""The generator inside the real hosts, and the examples of docs/adapters.md."""

import re
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from gest_api.vocs import VOCS

from botorch_qhsri.gest import QHSRIGenerator

ROOT = Path(__file__).parents[2]
NO_HOST_IS_IMPORTED = """
import sys
from botorch_qhsri import *
assert not {"optuna", "gest_api", "libensemble", "xopt"} & sys.modules.keys()
"""
CHECKS = """
if __name__ == "__main__":
    assert study.best_value < 1e-3
    ended = history[history["sim_ended"]]
    assert best[0]["error"] == ended["error"][ended["cost"] < 5].min()
    assert not generator._feed.running()
    for table in (xopt.data, history[history["sim_ended"]]):
        assert len(table) == len(set(table["_id"])) == 60
        assert table["error"][table["cost"] < 5].min() < 0.2501
        assert (table["layers"][20:] == 4).mean() > 0.5
"""


@pytest.mark.slow
def test_the_page_as_a_script(tmp_path, monkeypatch):
    page = (ROOT / "docs" / "adapters.md").read_text("utf-8")
    blocks = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    (tmp_path / "script.py").write_text("\n".join([NO_HOST_IS_IMPORTED, *blocks, CHECKS]))
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    subprocess.run([sys.executable, "script.py"], cwd=tmp_path, check=True, timeout=600)


@pytest.mark.slow
def test_xopt_with_failures_constants_and_old_data(fits):
    from xopt import Evaluator, Xopt
    from xopt.evaluator import DummyExecutor

    def simulate(point):
        if point["x"] > 0.8:
            raise RuntimeError("diverged")
        return {"f": (point["x"] - point["centre"]) ** 2}

    vocs = VOCS(variables={"x": [0, 1]}, constants={"centre": 0.3}, objectives={"f": "MINIMIZE"})
    evaluator = Evaluator(function=simulate, max_workers=10, executor=DummyExecutor())
    xopt = Xopt(generator=QHSRIGenerator(vocs, seed=0), evaluator=evaluator, strict=False)
    xopt.add_data(pd.DataFrame({"x": [0.0], "f": [0.09]}))
    xopt.evaluate_data({"x": 0.9})
    for _ in range(2):
        xopt.step()
    known = xopt.data[:12]
    assert fits[0].failed[:, 0].tolist() == known["x"][known["x"] > 0.8].tolist()
    assert fits[0].X[:, 0].tolist() == known["x"][known["x"] <= 0.8].tolist()
    assert len(fits[0].pending) == 0
    assert xopt.generator.best()[0]["f"] == xopt.data["f"].min() < 1e-4
