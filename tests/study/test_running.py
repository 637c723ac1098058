import json
import os
import random
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from botorch_qhsri import Campaign, EvaluationError
from botorch_qhsri._campaign import runner
from botorch_qhsri._study.cli import main
from tests.study.helpers import (
    ENVIRONMENT,
    HANG,
    PATIENCE,
    QHSRI,
    finished,
    noted_pids,
    scripted,
    square,
    survivors,
    wait_for,
    write,
)

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="the simulators need a shell")

# Hangs on a tenth of its inputs and crashes on another tenth, by a digit that looks random.
TREACHEROUS = f"""
case $(awk "BEGIN {{ print int($1 * 1e6) % 10 }}") in
  3) {HANG};;
  7) echo "solver diverged at $1" >&2; kill -KILL $$;;
esac
awk "BEGIN {{ printf \\"%.17g\\n\\", ($1 - 0.3) ^ 2 + ($2 - 0.6) ^ 2 }}"
"""


def toml(script, top=""):
    scripted(script)
    ranges = "a = { low = 0, high = 1 }\nb = { low = 0, high = 1 }"
    command = 'command = ["./sim", "{a}", "{b}"]'
    return write(f'seed = 0\n{top}\n{command}\n[parameters]\n{ranges}\n[objectives]\ny = "min"\n')


def test_a_function_gets_its_own_types_constants_and_the_recorded_seed():
    seen = []

    def f(n, kind, days, seed):
        seen.append({"n": n, "kind": kind, "days": days, "seed": seed})
        return {"y": n, "cost": float(kind is None), "note": "ignored"}

    parameters = {"n": {"low": 1, "high": 9, "type": "int"}, "kind": {"choices": [None, True, 2.5]}}
    campaign = Campaign(
        square(parameters=parameters, constants={"days": 3}, constraints={"cost": {"max": 0}})
    )
    campaign.run(f, budget=20, q=10, progress=False, callback=lambda c: c.history() == [])
    assert repr(seen) == repr([{key: row[key] for key in seen[0]} for row in campaign.history()])
    (best,) = campaign.best()
    assert best["n"] == best["y"] == best["y_upper"] == min(r["n"] for r in seen if r["kind"])
    with pytest.raises(ValueError, match=r"must take the keywords \['n', 'kind', 'days'\]"):
        campaign.run(lambda n: n)
    with pytest.raises(ValueError, match="no command or function"):
        campaign.run()


def test_best_gives_intervals_under_noise():
    campaign = Campaign(square(noisy=True))
    campaign.run(lambda a, b: a + b + random.gauss(0, 0.2), 50, 50, progress=False)
    best, wider = campaign.best(3), campaign.best(3, level=0.99)
    assert len(best) == 3 and best[0]["y"] <= best[1]["y"] and best[0]["runs"] >= 1
    for row, wide in zip(best, wider, strict=True):
        assert wide["y_lower"] < row["y_lower"] < row["y"] < row["y_upper"] < wide["y_upper"]
        assert row["y"] == pytest.approx(row["a"] + row["b"], abs=0.4)


def test_each_value_is_one_argument_and_each_run_has_its_folder(folder):
    label = "two words; $(touch oops) {n} '"
    study = scripted(
        'printf "%s\\n" "$@" > arguments; '
        "echo chatter; echo careful >&2; echo '{\"y\": 1.5}'; echo",
        parameters={"n": {"low": 43, "high": 43, "type": "int"}, "kind": {"choices": [label]}},
        constants={"fast": True},
        workdir="runs",
    )
    study["command"] = ["./sim", "n={n}", "{kind}", '{"f": {fast}}', "{{n}}", 5, "{study_folder}"]
    campaign = Campaign(study)
    campaign.run(budget=1, progress=False)
    (row,) = campaign.history()
    arguments = ["n=43", label, '{"f": true}', "{n}", "5", str(folder)]
    assert Path("runs/1/arguments").read_text().splitlines() == arguments and row["y"] == 1.5
    assert Path("runs/1/stderr.txt").read_text() == "careful\n" and not list(folder.rglob("oops"))
    given = json.loads(Path("runs/1/parameters.json").read_text())
    assert given == {"id": 1, "n": 43, "kind": label, "fast": True, "seed": row["seed"]}


@pytest.mark.parametrize(
    "script, message",
    [
        ("seq 5000 >&2; echo no licence >&2; exit 3", "5000\nno licence\nThe command .* status 3"),
        ("kill -KILL $$", "signal 9"),
        ("echo done", "must be like .*, but is 'done'"),
        ("""echo '{"Y": 1}'""", "has no 'y' .did you mean 'Y'"),
        ("""echo '{"y": NaN}'""", "not finite"),
        ("""echo '{"y": "1"}'""", "must be a number"),
        ("""echo '{"failure": "no mesh"}'""", "no mesh"),
    ],
)
def test_a_failure_says_what_happened(script, message):
    campaign = Campaign(scripted(script))
    with pytest.raises(EvaluationError, match=message):
        campaign.run(budget=1, progress=False)
    assert len(campaign.history()[0]["failure"]) < 2200


def test_a_command_that_cannot_work_is_refused_before_anything_runs():
    study = scripted("")
    Path("sim").chmod(0o644)
    for command, message in (
        (study["command"], "is not executable"),
        (["./other", "{a}", "{b}"], "was not found"),
        (["sh", "{a}"], "never gets {b}"),
    ):
        campaign = Campaign(study | {"command": command})
        with pytest.raises(ValueError, match=message):
            campaign.run()
        assert campaign.history() == []


@pytest.mark.slow
def test_a_simulator_that_hangs_and_crashes_is_optimised_and_leaves_nothing(capsys):
    study = toml(TREACHEROUS, 'timeout = "2s"')
    assert main(["run", study, "--budget", "120", "--workers", "12", "--quiet"]) == 0
    campaign = Campaign(study)
    rows, out = campaign.history(), capsys.readouterr().out
    assert len(rows) == 120 and survivors() == [] and campaign.best()[0]["y"] < 1e-3
    for digit, words in ((3, "killed at its timeout of 2 s"), (7, "signal 9")):
        cursed = [row for row in rows if int(row["a"] * 1e6) % 10 == digit]
        assert cursed and all(words in row["failure"] for row in cursed)
        assert any(
            words in line and line.split()[0] == str(len(cursed)) for line in out.splitlines()
        )


@pytest.mark.slow
def test_sigterm_is_as_ctrl_c_and_no_child_survives():
    study = toml(f'if mkdir first; then echo 1; exit; fi\ntrap "" TERM\n{HANG}')
    with subprocess.Popen(
        [*QHSRI, "run", study, "--workers", "2"],
        env=ENVIRONMENT,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    ) as process:
        wait_for(lambda: len(noted_pids()) == 8 or process.poll() is not None)
        process.terminate()
        out, err = process.communicate(timeout=PATIENCE)
    assert process.returncode == 143 and "resumes" in err and "Traceback" not in err
    assert "1 evaluation, 2 pending" in out and survivors() == []


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM] if os.name == "posix" else [])
def test_the_simulator_of_a_killed_task_ends_and_its_evaluation_stays_pending(number):
    assert main(["ask", toml(HANG), "--q", "1", "--csv", "a.csv"]) == 0
    command = [*QHSRI, "evaluate", "study.toml", "a.csv", "--row", "1"]
    with subprocess.Popen(command, env=ENVIRONMENT) as process:
        wait_for(lambda: len(noted_pids()) == 4)
        time.sleep(0.2)  # a busy machine may run the simulator before its start is reported
        if number == signal.SIGTERM:  # a scheduler's may reach the job's other processes first
            for pid in noted_pids():
                os.kill(pid, number)
            time.sleep(0.1)
        process.send_signal(number)
    wait_for(lambda: not survivors())
    assert len(Campaign("study.toml").pending()) == 1


@pytest.mark.slow
@pytest.mark.parametrize("where", ["here", "workers", "threads"])
def test_a_python_function_is_killed_at_its_timeout_with_its_children(where):
    def f(kind):
        assert "torch" not in sys.modules
        if kind == "hangs":
            subprocess.run(["sh", "-c", f"echo {os.getpid()} >> pids; {HANG}"])
        if kind == "crashes":
            os._exit(3)
        return random.random()

    campaign = Campaign(square(parameters={"kind": {"choices": ["hangs", "crashes", "a", "b"]}}))
    with ThreadPoolExecutor(2) as threads:
        place = {"here": {}, "workers": {"workers": 2}, "threads": {"executor": threads}}[where]
        campaign.run(f, 4, 2, timeout=1, progress=False, **place)
    rows = {row["kind"]: row for row in campaign.history()}
    assert "timeout of 1 s" in rows["hangs"]["failure"] and survivors() == []
    assert "exit status 3" in rows["crashes"]["failure"]
    assert all(rows[kind]["y"] == random.Random(rows[kind]["seed"]).random() for kind in "ab")


def test_a_study_may_name_a_python_function(monkeypatch):
    monkeypatch.setattr(sys, "path", sys.path.copy())
    Path("named_sim.py").write_text("def f(a, b):\n    return a + b\n")
    campaign = Campaign(square(function="named_sim.py:f"))
    campaign.run(budget=3, progress=False)
    assert [row["y"] for row in campaign.history()] == [r["a"] + r["b"] for r in finished(campaign)]
    assert len(finished(campaign)) == 3


@pytest.mark.slow
def test_what_hangs_past_the_time_limit_is_killed_and_recorded(monkeypatch):
    monkeypatch.setattr(runner, "_GRACE_SECONDS", 0.5)
    campaign, start = Campaign(scripted(HANG)), time.monotonic()
    with pytest.raises(EvaluationError, match="after the time limit"):
        campaign.run(workers=2, time_limit=1, progress=False)
    assert [row["status"] for row in campaign.history()] == ["failed"] * 2
    assert survivors() == [] and time.monotonic() - start > 2
