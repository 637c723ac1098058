import math

import optuna
import pytest

from benchmarks.experiments import optuna_waves
from benchmarks.harness.results import read, write
from benchmarks.report import optuna_tables

HARTMANN = [0.20168952, 0.15001069, 0.47687398, 0.27533243, 0.31165162, 0.65730054]
OPTIMA = {
    "hartmann6": {f"x{i}": x for i, x in enumerate(HARTMANN)},
    "rosenbrock8": {f"x{i}": 1.0 for i in range(8)},
    "mixed7": {"a": math.pi, "b": 2.275, "rate": 10**-3.5, "depth": 7, "width": 96}
    | {"share": 0.35, "solver": "gmres"},
    "solvers": {"solver": "sgd", "rate": 10**-1.8, "momentum": 0.9, "nesterov": True},
    "tree": {"turn": "1", "turn1": "0", "turn10": "1"}
    | {f"x{path}": 0.7 * math.cos(n) for path, n in [("1", 3), ("10", 6), ("101", 13)]},
    "layers": {"layers": 3, "rate": 1e-3, "width0": 128, "width1": 64, "width2": 32}
    | {"dropout0": 0.3, "dropout1": 0.2, "dropout2": 0.1},
    "basins": {"kind": "hartmann", "hartmann0": 0.114589, "hartmann1": 0.555649}
    | {"hartmann2": 0.852547},
}


@pytest.mark.parametrize("name", optuna_waves.PROBLEMS)
def test_the_gap_is_zero_at_the_optimum(name):
    gap = optuna_waves.PROBLEMS[name](optuna.trial.FixedTrial(OPTIMA[name]))()
    assert abs(gap) < 1e-7  # BoTorch keeps Hartmann's coefficients in float32


def test_runs_share_a_first_wave_and_resume(tmp_path, capsys):
    arguments = f"--problems mixed7 --waves 2 --size 3 --out {tmp_path} --samplers tpe qhsri"
    for seeds in (["0"], ["0", "1"]):
        optuna_waves.main([*arguments.split(), "--seeds", *seeds])
    assert len(capsys.readouterr().out.splitlines()) == 4
    ours, theirs = (read(path)["runs"] for path in sorted(tmp_path.glob("*.json")))
    assert [run["gaps"][0] for run in ours] == [run["gaps"][0] for run in theirs]


def test_the_table_compares_on_shared_seeds(tmp_path):
    stamp = {"commit": "abc", "environment": {"optuna": "5", "cpu": "chip"}}
    for sampler, gaps, cpu in [("qhsri", [1, 5, 99], 2), ("gp", [4, 4], 50)]:
        runs = [{"seed": i, "gaps": [100, gap], "cpu": cpu, **stamp} for i, gap in enumerate(gaps)]
        case = {"problem": "p", "sampler": sampler, "waves": 2, "size": 9, "runs": runs}
        write(tmp_path / "optuna" / f"{sampler}.json", case)
    row = optuna_tables.make_tables(tmp_path)["optuna-waves"].splitlines()[-1]
    assert row == "| p, 2 x 9 | GPSampler | 3.0 | 4.0 | 0.56 | 1 of 2 | 2.0 | 50 |"
