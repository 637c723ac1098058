"""A calibration, stated as a study."""

import csv
import math
import re
import shutil
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from botorch_qhsri import Campaign, JournalError, Optimizer, QHSRIWarning
from botorch_qhsri._study.output import printed_result
from tests.study.helpers import ENVIRONMENT, ROOT, square, write

STUDY = """
seed = 0
[parameters]
slope = { low = 0.1, high = 10, log = true }
start = { low = 0, high = 5 }
[observed]
beds = { file = "seen.csv", column = "patients", sd = 0.3, relative_sd = 0.1, length = 4 }
peak = { values = 8 }
"""
RUN = {"slope": 1, "start": 1, "beds": [4, 9, 4.5, 7], "peak": 4}


@pytest.fixture
def campaign():
    Path("seen.csv").write_text("day,patients\n0,4\n1,\n2,4\n")
    return Campaign(write(STUDY))


def test_the_misfit_follows_edits_of_the_observed_values(campaign):
    campaign.tell(RUN)
    assert campaign.best()[0]["misfit"] == pytest.approx((0 + 1 + 0.25) / 3)
    with open("seen.csv", "a") as file:
        file.write("3,4\n")
    assert campaign.history()[0]["misfit"] == pytest.approx((0 + 1 + 36 + 0.25) / 4)
    campaign.tell(RUN | {"start": 2, "beds": [0, 0, 0, 0]})
    assert Optimizer.read("study.jsonl").best()[1].item() == pytest.approx(37.25 / 4)
    write(STUDY.replace("length = 4", "length = 5"))
    with pytest.raises(JournalError, match="runs have 4 values of beds, but the study has 5"):
        campaign.history()


def test_series_come_as_lists_or_as_columns_and_fail_alone_by_name(campaign, qhsri):
    assert qhsri("ask study.toml --q 1").startswith("id,slope,start,seed,beds[0],beds[1],beds[2],")
    Path("a.csv").write_text("id,beds[0],beds[1],beds[2],beds[3],peak\n1,4,9,4.5,7,4\n")
    qhsri("tell study.toml a.csv")
    runs = [np.array(RUN["beds"]), [1, 2, 3], [1, 2, math.nan, 4]]
    campaign.tell(pd.DataFrame([RUN | {"start": i, "beds": beds} for i, beds in enumerate(runs)]))
    first, second, short, broken = campaign.history()
    assert first["misfit"] == second["misfit"] and second["beds[2]"] == 4.5
    assert "'beds' has 3 values, not 4" in short["failure"] and short["beds"] == [1, 2, 3]
    assert "'beds[2]' is nan" in broken["failure"]
    printed = printed_result('{"peak": 4, "beds": [4, 9, 4.5, 7]}\nbye', campaign._study.problem)
    assert printed.outcome == [4, 9, 4.5, 7, 4] and not printed.extras
    code = "import sys; from botorch_qhsri._study.cli import main; main(sys.argv[1:]); "
    command = [sys.executable, "-c", code + "sys.exit('torch' in sys.modules)"]
    subprocess.run([*command, "tell", "study.toml", "a.csv"], env=ENVIRONMENT, check=True)


@pytest.mark.parametrize(
    "series, message",
    [
        ({"values": [1, "x"]}, "value 1 must be a number"),
        ({"values": [1, 0], "relative_sd": 0.1}, "needs an sd"),
        ({"values": [1], "sd": 0}, "sd must be above 0"),
        ({"values": [1, 2], "length": 1}, "length must cover"),
        ({"values": [1], "length": 10**9}, "1,000,000"),
        ({"file": "gap.csv"}, "row 4, column 's': the row above is blank"),
        ({"file": "none.csv"}, "there is no file"),
    ],
)
def test_a_bad_series_is_named(series, message):
    Path("gap.csv").write_text("s\n1\n\n3\n")
    with pytest.raises(ValueError, match=f"observed.s: .*{message}"):
        Campaign(square(observed={"s": series}))


def test_long_outputs_are_kept_exactly_and_compactly():
    study = square(observed={"s": {"values": [1], "length": 2000}}, constraints={"y": {"max": 0.5}})
    outputs = np.random.default_rng(0).normal(size=2000)
    campaign = Campaign(study, "run.jsonl")
    campaign.run(lambda a, b: (outputs, 0.25), budget=2, q=2, progress=False)
    assert Optimizer.read("run.jsonl").Y[0].tolist() == [*outputs, 0.25, 0.25]
    assert len(Path("run.jsonl").read_text().splitlines()[-1]) < 12 * 2000
    assert campaign.best()[0]["misfit"] == pytest.approx((outputs[0] - 1) ** 2)


@pytest.mark.slow
@pytest.mark.filterwarnings("default::botorch_qhsri.QHSRIWarning")  # the command prints its doubts
def test_the_example_is_calibrated_and_reported(qhsri):
    shutil.copytree(ROOT / "examples/calibration", ".", dirs_exist_ok=True)
    qhsri("run study.toml --q 40 --budget 120 --quiet")
    qhsri("show study.toml --plausible draws.csv --report a.html")
    with open("draws.csv") as file:
        draws = [float(row["recovery"]) for row in csv.DictReader(file)]
    assert len(draws) == 1000 and np.median(draws) == pytest.approx(0.2, rel=0.5)
    page = Path("a.html").read_text()
    assert page.count('class="band"') == 2 and re.search(r"<td>recovery</td><td>0\.\d+</td>", page)
    assert "so it is kept" in qhsri("show study.toml --plausible observed.csv", 2)
    with warnings.catch_warnings(action="ignore", category=QHSRIWarning):
        assert Campaign("study.toml").plausible(3)[2].keys() == {"contact", "recovery", "admitted"}
