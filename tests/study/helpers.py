"""Studies, and ways to start the command."""

import os
import sys
import time
from pathlib import Path

import psutil

ROOT = Path(__file__).parents[2]
QHSRI = [sys.executable, "-m", "botorch_qhsri"]
ENVIRONMENT = {**os.environ, "PYTHONPATH": str(ROOT)}
PATIENCE = 120  # seconds after which a wait means a hang

STUDY = """
seed = 1
num_initial = 100_000

[parameters]
rate = { low = 1e-5, high = 1e-1, log = true }
agents = { low = 10, high = 500, type = "int" }
temperature = { low = 20, high = 40, step = 0.25 }
policy = { choices = ["none", "masks", "007", "=x"] }

[objectives]
error = "minimize"

[constraints]
cost = { max = 100 }
"""
PARAMETERS = ("rate", "agents", "temperature", "policy")
OLD = {"rate": 0.003, "agents": 43, "temperature": 21.5, "policy": "masks", "error": 1, "cost": 2}
# Leaves a child, an orphan, and a child in a session of its own.
HANG = f"""
sleep 600 & echo $$ $! >> pids
(sleep 600 & echo $! >> pids)
{sys.executable} -S -c 'import os, time; os.setsid(); time.sleep(600)' & echo $! >> pids
wait
"""


def write(text=STUDY, name="study.toml"):
    Path(name).write_text(text, encoding="utf-8")
    return name


def square(**more):
    """A study of two parameters between 0 and 1, as a dict."""
    parameters = {"a": {"low": 0, "high": 1}, "b": {"low": 0, "high": 1}}
    return {"seed": 0, "parameters": parameters, "objectives": {"y": "minimize"}, **more}


def scripted(script, **more):
    Path("sim").write_text(f"#!/bin/sh\n{script}\n")
    Path("sim").chmod(0o755)
    return square(command=["./sim", "{a}", "{b}"], **more)


def filled(rows):
    return [{**row, "error": row["id"] / 7, "cost": 50.0} for row in rows]


def finished(campaign):
    return [row for row in campaign.history() if row["status"] != "pending"]


def wait_for(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def noted_pids():
    """The processes that simulators have noted in the file "pids"."""
    return list(map(int, Path("pids").read_text().split())) if Path("pids").exists() else []


def survivors():
    def lives(pid):
        try:
            return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    assert noted_pids()
    return list(filter(lives, noted_pids()))
