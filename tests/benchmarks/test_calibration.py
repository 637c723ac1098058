"""The calibration family: its problems, its peers and its command."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from benchmarks.__main__ import main
from benchmarks.experiments.calibration import play
from benchmarks.problems.scored import calibration as problems
from benchmarks.problems.scored.base import Folders
from benchmarks.problems.scored.families import Case


def test_predator_and_prey_follow_scipys_solver():
    def slope(_, y):
        return y[0] * (1 - 0.5 * y[1]), y[1] * (0.3 * y[0] - 0.8)

    solved = solve_ivp(slope, (0, 10), [4, 1.5], t_eval=np.arange(1, 21) / 2, rtol=1e-9, atol=1e-9)
    ours = problems.predator_prey(np.array([[1, 0.5, 0.8, 0.3, 4, 1.5]]))
    assert ours[0] == pytest.approx(solved.y.T.ravel(), abs=1e-4)


@pytest.mark.parametrize("method", ["es-mda", "least-squares", "dfo-ls"])
def test_each_peer_solves_a_regression_in_nists_format(method, tmp_path):
    if method == "dfo-ls":
        pytest.importorskip("dfols")
    x = np.linspace(1, 2, 6)
    rows = "\n".join(f"{2 * each**3 + (-1) ** i / 100} {each}" for i, each in enumerate(x))
    head = "  b1 = 1 1 2.0 0.1\n  b2 = 1 1 3.0 0.1\n" + "\n" * 58
    (tmp_path / "DanWood.dat").write_text(head + rows)
    problem = problems.nist("DanWood", 0, Folders(nist=tmp_path))
    assert play(Case("power", lambda: problem, 20, 8), method, Folders())["gap"] < 0.1


def test_the_command_stores_runs_and_prints_their_table(tmp_path, capsys):
    main(["calibration", "es-mda", "--only", "heat-16 6", "--out", str(tmp_path)])
    row = capsys.readouterr().out.splitlines()[2].split("|")
    assert row[1].strip() == "ES-MDA" and float(row[2]) < 1e-3
