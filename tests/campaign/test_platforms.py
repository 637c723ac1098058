"""What Windows and cluster file systems do differently, on stand-ins for them."""

import errno
import os
import stat
import subprocess
import sys
from pathlib import Path

import psutil
import pytest

from botorch_qhsri import Campaign, Optimizer, QHSRIWarning
from botorch_qhsri._campaign import processes
from botorch_qhsri._study.cli import main
from tests.campaign.simulators import SQUARE
from tests.study.helpers import ENVIRONMENT, OLD, PATIENCE, scripted, wait_for, write

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="the stand-ins need a shell")


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def start():
    started = []

    def start(script="exec sleep 600"):
        started.append(subprocess.Popen(["sh", "-c", script], start_new_session=True))
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.wait()


@pytest.mark.parametrize("number", [524, errno.ENOSYS, errno.EINVAL, errno.EIO])
def test_a_file_system_without_locks_draws_advice(number, journal, monkeypatch):
    def refuse(*_):
        raise OSError(number, os.strerror(number))

    sync = os.fsync
    monkeypatch.setattr("fcntl.flock", refuse)
    monkeypatch.setattr(
        os, "fsync", lambda fd: (refuse if stat.S_ISDIR(os.fstat(fd).st_mode) else sync)(fd)
    )
    if number == errno.EIO:  # a fault, and no missing feature
        with pytest.raises(OSError, match="Input/output"):
            Optimizer(SQUARE, journal=journal)
        return
    with pytest.warns(QHSRIWarning, match="no locks.*a sheet of its own"):
        optimizer = Optimizer(SQUARE, journal=journal)
    with optimizer:
        optimizer.tell([0.5, 0.5], 1.0)
    assert Optimizer.read(journal).Y.tolist() == [[1.0]]


@pytest.mark.parametrize("generation", [0, 1])
def test_an_orphan_whose_dead_parent_had_our_pid_is_spared(generation, start, monkeypatch):
    bystander, ours = start(), start("sleep 600 & wait")
    wait_for(psutil.Process(ours.pid).children)
    family = [psutil.Process(ours.pid), *psutil.Process(ours.pid).children()]
    # It is older than the process that it names, but no older than that one's parent.
    born = {bystander.pid: 1 + 2 * generation, family[0].pid: 2, family[1].pid: 4}
    ppid = psutil.Process.ppid
    monkeypatch.setattr(processes, "IS_WINDOWS", True)
    monkeypatch.setattr(psutil.Process, "create_time", lambda own: born.get(own.pid, 0))
    monkeypatch.setattr(
        psutil.Process,
        "ppid",
        lambda own: family[generation].pid if own.pid == bystander.pid else ppid(own),
    )
    found = processes._family([processes.Child(ours.pid)], set())
    monkeypatch.undo()
    family[1].kill()
    assert {own.pid for own in found} == {own.pid for own in family}


@pytest.mark.parametrize("windows", [False, True])
def test_a_process_that_has_taken_over_a_pid_is_spared(windows, start, monkeypatch):
    monkeypatch.setattr(processes, "IS_WINDOWS", windows)
    ours, bystander = start(), start()
    child = processes.Child(ours.pid)
    processes.kill_trees([child])
    assert ours.wait(PATIENCE) < 0
    child.pid = bystander.pid
    processes.kill_trees([child])
    assert bystander.poll() is None


UNGUARDED = """
import itertools, multiprocessing, os, time
from botorch_qhsri import Campaign
from botorch_qhsri._campaign import processes, workers
from tests.study.helpers import square

processes.IS_WINDOWS = workers.IS_WINDOWS = True
workers._new_address = map("pipe{}".format, itertools.count()).__next__
multiprocessing.current_process().daemon = True  # as a Dask worker is
print("started")

def f(a, b):
    time.sleep(600 * (a < 0.25))
    return os._exit(3) if a > 0.75 else a

campaign = Campaign(square())
campaign.run(f, 4, workers=2, timeout=1, progress=False)
hung, *fine, crashed = sorted(campaign.history(), key=lambda row: row["a"])
assert "timeout of 1 s" in hung["failure"] and "exit status 3" in crashed["failure"]
assert [row["y"] for row in fine] == [row["a"] for row in fine]
"""


@pytest.mark.slow
def test_windows_workers_need_no_main_guard_and_start_from_a_daemon():
    command = [sys.executable, write(UNGUARDED, "script.py")]
    output = subprocess.check_output(command, env=ENVIRONMENT, text=True, timeout=PATIENCE)
    assert output == "started\n"


@pytest.mark.parametrize("program", ["./sim", "./sim.exe", "sim", "{study_folder}/sim"])
def test_a_windows_command_needs_no_extension(program, tmp_path, monkeypatch):
    study = scripted("echo $1") | {"command": [program, "{a}", "{b}"]}
    Path("sim").rename("sim.exe")
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setattr(processes, "IS_WINDOWS", True)
    campaign = Campaign(study)
    campaign.run(budget=1, progress=False)
    (row,) = campaign.history()
    assert row["y"] == row["a"]


@pytest.mark.parametrize(
    ("word", "told"),
    [("results/*.csv", [1, 2, 3]), ("res*/?.csv", [1, 2]), ("results/[1].csv", [3]), ("*.tsv", [])],
)
def test_patterns_that_the_shell_leaves_are_expanded(word, told, capsys):
    Path("results").mkdir()
    for n, name in enumerate(["1", "2", "[1]"], start=1):
        row = OLD | {"agents": 10 + n, "error": n}
        write(f"{','.join(row)}\n{','.join(map(str, row.values()))}\n", f"results/{name}.csv")
    assert main(["tell", write(), word]) == (0 if told else 2)
    assert [row["error"] for row in Campaign("study.toml").history()] == told
    assert told or word in capsys.readouterr().err
