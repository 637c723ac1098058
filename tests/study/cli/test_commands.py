import csv
import io
import os
import re
import signal
import subprocess
import sys
import time

import pytest
import torch
from botorch.test_functions import Hartmann

from botorch_qhsri._campaign import Optimizer, runner
from botorch_qhsri._study.cli import main
from botorch_qhsri._study.cli.arguments import parse
from botorch_qhsri._study.cli.targets import known_problems, make_target

SIMULATOR = """
import os, pathlib, time

answer = 42

def simulate(x):
    return (x[0] - 0.5) ** 2 + (x[1] + 2) ** 2 / 100

def pair(x, seed):
    assert type(x).__name__ == "ndarray" and isinstance(seed, int)
    return x[0], -x[0], x[1] - 2

def crashes(x):
    if x[0] < 0.25:
        os._exit(3)
    return x[0]

def broken(x):
    raise KeyError("licence")

def hangs_later(x):
    if len(list(pathlib.Path().glob("done-*"))) < 3:
        pathlib.Path(f"done-{time.time_ns()}").touch()
        return 1.0
    pathlib.Path("hanging").write_text(str(os.getpid()))
    time.sleep(600)
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    (tmp_path / "mysim.py").write_text(SIMULATOR)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    yield tmp_path
    sys.modules.pop("mysim", None)


def failed_with(*errors):
    """Write run.jsonl, with a result, these errors, and a pending design."""
    with Optimizer([[-1.0], [1.0]], journal="run.jsonl") as opt:
        opt.tell([-0.1], -1 / 3)
        opt._ledger.tell([(0.5,)] * len(errors), errors)
        opt.ask()


@pytest.mark.slow
def test_hartmann_is_minimised_and_its_gap_is_right(qhsri):
    out = qhsri("run Hartmann --q 50 --budget 200 --seed 0")
    assert out.startswith("Hartmann: minimise 1 objective of 6 variables\n200 evaluations")
    y, *x = map(float, re.search(r"x5\n(.*)", out)[1].split())
    assert y == pytest.approx(Hartmann()(torch.tensor(x).double()).item(), abs=1e-3) and y < -2.5
    assert float(re.search(r"Gap (\S+)", out)[1]) == pytest.approx(y + 3.32237, rel=0.01, abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", known_problems())
def test_every_test_function_can_be_evaluated(name):
    target = make_target(parse(["run", name]))
    opt = Optimizer(target.bounds, seed=0, **target.keywords)
    opt.run(target.function, 2, 2, progress=False)
    assert len(opt.X) == 2
    assert opt.maximize[0] == (name in ("Cosine8", "Labs"))
    if opt.outcome_constraints:
        assert torch.equal(opt.history().feasible, target.problem.is_feasible(opt.X))


@pytest.mark.slow
@pytest.mark.parametrize(
    "command, pattern, low, high",
    [
        ("cosine8 --q 40 --budget 120", r"(?s)maximise.*Gap (\S+)", 0, 1),
        ("ConstrainedGramacy --q 20 --budget 80", r"(?s)2 constraints.*Gap (\S+)", -1e-3, 0.05),
        ("BraninCurrin --q 20 --budget 80", r"Hypervolume (\S+), of a possible 59.36", 50, 59.37),
        ("Branin --noise 1 --q 50 --budget 200", r"(?s)estimates.*runs.*noise: Gap (\S+)", 0, 2),
    ],
)
def test_each_kind_of_test_function_is_solved(qhsri, command, pattern, low, high):
    assert low <= float(re.search(pattern, qhsri(f"run {command} --seed 0"))[1]) <= high


@pytest.mark.parametrize(
    "words", ["--bounds -5:10 0:1 -.5:-1e-3 --q 2", "--q 2 --bounds=-5:10 0:1 -.5:-1e-3"]
)
def test_negative_bounds_are_not_flags(words):
    arguments = parse(f"run a:b {words} --ref-point -1e3 -2".split())
    assert arguments.bounds == [(-5, 10), (0, 1), (-0.5, -0.001)]
    assert (arguments.q, arguments.ref_point) == (2, [-1000, -2])


def test_an_own_function_is_run_resumed_and_shown(qhsri):
    command = "run mysim:simulate --bounds 0:1 -5:10 --minimize --q 10 --journal run.jsonl --seed 0"
    qhsri(f"{command} --budget 10")
    assert "Resuming after 10 evaluations" in qhsri(f"{command} --budget 30")
    out = qhsri("show run.jsonl --top 3")
    assert out.startswith("mysim:simulate: minimise 1 objective of 2 variables\n30 evaluations")
    table = [list(map(float, line.split())) for line in out.splitlines()[-3:]]
    assert table[0] == pytest.approx([0, 0.5, -2], abs=0.2) and table == sorted(table)
    other = command.replace("simulate", "broken")
    assert "name is 'mysim:simulate' there" in qhsri(other, status=2)


def test_the_options_for_an_own_function(qhsri, folder):
    options = "--objectives 2 --constraints 1 --integer 1 --numpy --pass-seed --journal run.jsonl"
    out = qhsri(f"run {folder}/mysim.py:pair --bounds 0:1 0:3 --q 8 --budget 8 {options}")
    assert set(Optimizer.read("run.jsonl").X[:, 1].tolist()) == {0, 1, 2, 3}
    assert "Pareto set: 4 designs" in out


def test_a_crashed_worker_fails_one_evaluation(qhsri):
    out = qhsri("run mysim:crashes --bounds 0:1 --q 8 --budget 8 --workers 2 --journal run.jsonl")
    history = Optimizer.read("run.jsonl").history()
    assert torch.equal(history.failed, history.X[:, 0] < 0.25)
    assert "8 evaluations, 2 failed" in out and "exit status 3" in out


def test_wider_bounds_are_adopted_on_request(qhsri):
    command = "run mysim:simulate --minimize --q 4 --journal run.jsonl --bounds 0:1"
    qhsri(f"{command} 0:1 --budget 4")
    assert "widen" in qhsri(f"{command} -5:1 --budget 8", status=2)
    assert "Resuming after 4" in qhsri(f"{command} -5:1 --budget 8 --widen")


@pytest.mark.slow
@pytest.mark.parametrize("limit", ["--timeout 1", "--time-limit 4"])
def test_a_function_that_hangs_is_killed_and_recorded(qhsri, folder, monkeypatch, limit):
    monkeypatch.setattr(runner, "_GRACE_SECONDS", 0.5)
    qhsri("run mysim:simulate --bounds 0:1 0:1 --workers 1 --budget 1")  # starts the fork server
    out = qhsri(f"run mysim:hangs_later --bounds 0:1 --workers 1 --budget 4 {limit}")
    assert "4 evaluations, 1 failed" in out and "killed" in out
    with pytest.raises(ProcessLookupError):
        os.kill(int((folder / "hanging").read_text()), 0)


def test_a_broken_function_shows_its_traceback(qhsri):
    err = qhsri("run mysim:broken --bounds 0:1", status=1)
    assert 'mysim.py", line' in err and "KeyError: 'licence'" in err


@pytest.mark.slow
def test_ctrl_c_ends_the_command_and_its_workers(folder):
    command = "run mysim:hangs_later --bounds 0:1 --workers 1 --journal run.jsonl"
    with subprocess.Popen(
        [sys.executable, "-m", "botorch_qhsri", *command.split()],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        marker = folder / "hanging"
        while process.poll() is None and not (marker.exists() and marker.read_text()):
            time.sleep(0.05)
        os.killpg(process.pid, signal.SIGINT)
        out, err = process.communicate(timeout=300)
    assert process.returncode == 130 and "Traceback" not in err and "resumes" in err
    assert "3 evaluations, 1 pending" in out
    with pytest.raises(ProcessLookupError):
        os.kill(int(marker.read_text()), 0)


@pytest.mark.parametrize(
    "command, message",
    [
        ("run Hartman", "Try Hartmann"),
        ("run Hartmann --dim 5", "Hartmann refuses"),
        ("run Branin --dim 5", "Branin has 2"),
        ("run Branin --minimize", "--minimize is for your own function"),
        ("run Branin --device nowhere", "--device nowhere"),
        ("run Branin --q 0", "'0' is not a whole number"),
        ("run Branin --time-limit soon", "'soon' is not a time"),
        ("run Branin --workers 2 --scheduler x", "not allowed with"),
        ("run Branin --journal mysim.py", "not a journal"),
        ("run Branin --journal missing/run.jsonl", "missing/run.jsonl"),
        ("run mysim:simulate", "needs --bounds"),
        ("run mysim:simulate --bounds 0,1", "'0,1' is not of the form"),
        ("run mysim:simulate --bounds -1:-2", "'-1:-2' has LOW above HIGH"),
        ("run mysim:simulate --bounds -inf:0", "'-inf' is not a finite"),
        ("run mysim:simulate --bounds 0:1 --integer 1", "--integer 1"),
        ("run mysim:simulate --bounds 0:1 --noise 1", "--noise is for"),
        ("run mysim:simulat --bounds 0:1", "no attribute 'simulat'"),
        ("run mysim:answer --bounds 0:1", "cannot be called"),
        ("run yoursim:simulate --bounds 0:1", "no module 'yoursim'"),
        ("run mysim: --bounds 0:1", "module:function"),
        ("show missing.jsonl", "missing.jsonl"),
    ],
)
def test_mistakes_are_named(qhsri, command, message):
    assert message in qhsri(command, status=2)


def test_an_error_inside_the_module_keeps_its_traceback(folder):
    (folder / "mysim.py").write_text("import os\nos.no_such_thing\n")
    with pytest.raises(RuntimeError, match="Importing mysim") as caught:
        main(["run", "mysim:simulate", "--bounds", "0:1"])
    assert isinstance(caught.value.__cause__, AttributeError)


def test_csv_holds_every_evaluation_exactly(qhsri, folder):
    failed_with('two\nlines, "quoted", caf\u00e9')
    before = (folder / "run.jsonl").read_bytes()
    assert "overwrite the journal" in qhsri("show run.jsonl --csv ./run.jsonl", status=2)
    assert "2 evaluations, 1 failed, 1 pending" in qhsri("show run.jsonl --csv run.csv")
    text = (folder / "run.csv").read_text("utf-8-sig")
    assert text == qhsri("show run.jsonl --csv -") and (folder / "run.jsonl").read_bytes() == before
    ok, failed, pending = csv.DictReader(io.StringIO(text))
    assert (ok["status"], float(ok["x0"]), float(ok["y0"])) == ("ok", -0.1, -1 / 3)
    assert (failed["y0"], failed["error"]) == ("", 'two\nlines, "quoted", caf\u00e9')
    assert pending["status"] == "pending"


@pytest.mark.parametrize("separator", ",;\t")
def test_error_texts_stay_text_in_a_spreadsheet_and_a_terminal(qhsri, separator):
    failed_with("\x1b[2J\ud800", "=1+1", " +A1", "@SUM(A1)", "-A1", "1/2", "a;=A1\n=A2\t=A3\r=A4")
    text = qhsri("show run.jsonl --csv -")
    cells = [c for row in csv.reader(io.StringIO(text), delimiter=separator) for c in row]
    assert [c for c in cells if re.match(r"\s*([=+@]|-A|1/2)", c)] == []
    shown = qhsri("show run.jsonl")
    assert r"\x1b[2J" in shown and "\x1b" not in shown + text
