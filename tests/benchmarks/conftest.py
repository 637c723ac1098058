from dataclasses import replace

import numpy as np
import pytest

from botorch_qhsri import QHSRIOptions


@pytest.fixture
def citycovid(tmp_path):
    """A folder in the layout of the public CityCOVID runs, with 60 made-up designs."""
    days = ",".join(f"2020-04-0{day} 00:00:00" for day in (1, 2, 3, 4))
    designs = np.random.default_rng(0).random((60, 9))
    files = {
        "abc_parameters.csv": [
            "instance," + ",".join("abcdefghi"),
            *(f"{i}," + ",".join(map(str, row)) for i, row in enumerate(designs)),
        ],
        "abc_results.csv": [
            ",hospitalizations" * 4 + ",deaths" * 4,
            f",{days},{days}",
            "instance" + "," * 8,
            *(f"{i},9,9,{10 + i},{20 + 2 * i},9,4,2,{63 - i}" for i in reversed(range(60))),
        ],
        "observed_chicago.csv": [
            "date,deaths,hospitalizations",
            *("2020-04-02,1,", "2020-04-03,2,10", "2020-04-04,3,20"),
        ],
    }
    for name, lines in files.items():
        (tmp_path / name).write_text("\n".join(lines) + "\n")
    return tmp_path


@pytest.fixture
def barrel(tmp_path):
    """The layout of the crossed-barrel file: 60 made-up designs, whose mean toughness is theta."""
    tests = [f"{i % 3},{i},{i % 5},{i % 7},{i + off}" for off in (-9, 1, 8) for i in range(60)]
    path = tmp_path / "barrel.csv"
    path.write_text("\n".join(["n,theta,r,t,toughness", *tests]))
    return path


@pytest.fixture
def short_nsga2(monkeypatch):
    """The paper's rule with a small search, for tests that do not judge its batches."""
    options = replace(QHSRIOptions.paper(), population=20, generations=2)
    monkeypatch.setattr(QHSRIOptions, "paper", lambda: options)


@pytest.fixture
def stock_qlogehvi(monkeypatch):
    """Keep BoTorch from compiling its optional C++ kernel, which takes half a minute."""
    monkeypatch.setattr("botorch.acquisition.multi_objective.logei._load_attempted", True)
