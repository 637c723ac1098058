"""The journal's formats, and changes to its problem."""

import json
import os
import shutil
import signal
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

from botorch_qhsri import Campaign, JournalError, NoResultError, Optimizer
from botorch_qhsri._campaign import journal as journals
from tests.campaign.simulators import SQUARE

VERSION_1, VERSION_2, VERSION_3 = (Path(__file__).with_name(f"version_{n}.jsonl") for n in "123")
SETTINGS = {"noisy": True, "maximize": False, "outcome_constraints": {1: (0, None)}}


def continued(journal):
    with Optimizer([[0, -5], [1, 10]], journal=journal, **SETTINGS) as opt:
        opt.tell([0.25, 2.0], [9.0, 9.0])


@pytest.mark.slow
def test_version_1_is_upgraded_at_the_first_write_and_keeps_its_lines(journal, tmp_path):
    shutil.copy(VERSION_1, journal)
    journal.chmod(0o640)
    (tmp_path / "link").symlink_to(journal)
    with Optimizer([[0, -5], [1, 10]], journal=tmp_path / "link", **SETTINGS) as opt:
        assert journal.read_bytes() == VERSION_1.read_bytes() and opt.pending_ids == [3, 5]
        opt.run(lambda x: [1.0, x[1]], 5, 2, progress=False)
        with pytest.raises(JournalError, match="another writer"):
            continued(journal)
    old, new = VERSION_1.read_text().splitlines(), journal.read_text().splitlines()
    assert new[1:7] == old[1:] and json.loads(new[0])["version"] == 3
    assert json.loads(new[0])["problem"] == json.loads(old[0])["problem"]
    assert Optimizer.read(journal).Y[:, 1].tolist() == [0.1, 3, 2, 10]
    assert journal.stat().st_mode & 0o777 == 0o640 and (tmp_path / "link").is_symlink()


def killed_at(step, journal):
    """Continue the journal, and die at the `step`th call that the journal's module makes."""
    steps = iter(range(step))

    def count(frame, event, function):
        own = frame.f_code.co_filename == journals.__file__
        changes = event == "c_return" and function.__name__ in (
            "write",
            "fsync",
            "replace",
            "close",
        )
        if own and changes and next(steps, None) is None:
            os.kill(os.getpid(), signal.SIGKILL)

    sys.setprofile(count)
    continued(journal)


@pytest.mark.slow
def test_a_kill_at_any_step_of_the_upgrade_damages_nothing(journal, processes):
    states = set()
    for step in range(20):
        shutil.copy(VERSION_1, journal)
        process = processes.Process(target=killed_at, args=(step, journal))
        process.start()
        process.join()
        version, Y = journals.read_journal(journal).version, Optimizer.read(journal).Y.tolist()
        assert Y[:2] == [[1.5, 0.1], [-2.5, 3.0]]
        states.add((version, len(Y)))
        continued(journal)
        assert len(Optimizer.read(journal).Y) == len(Y) + 1
        assert os.listdir(journal.parent) == [journal.name]
        if process.exitcode == 0:
            break
    assert states == {(1, 2), (3, 2), (3, 3)}


def test_format_version_2_opens(journal):
    study = {
        "parameters": {
            "rate": {"low": 1e-4, "high": 10, "log": True},
            "kind": {"choices": ["c", "a", "007"]},
        },
        "objectives": {"y": "minimize"},
    }
    rows = Campaign(study, VERSION_2).history()
    assert [[row[key] for key in ("id", "rate", "kind", "y", "failure")] for row in rows] == [
        [1, 0.01, "a", 2.5, None],
        [2, 0.1, "007", None, "spilt"],
        [5, 0.003, "007", -1.0, None],
        [6, 5.0, "c", 0.0, None],
        [4, 1.0, "a", None, None],
    ]
    assert rows[0]["seed"] == json.loads(VERSION_2.read_text().splitlines()[1])["seeds"][0]
    shutil.copy(VERSION_2, journal)
    assert Campaign(study, journal).history() == rows
    assert journal.read_bytes() == VERSION_2.read_bytes()
    Campaign(study, journal).queue({"rate": 1, "kind": "a"})
    assert Campaign(study, journal).history() == rows
    assert journals.read_journal(journal).version == 3


def test_format_version_3_opens():
    study = {
        "parameters": {"a": {"low": 0, "high": 1}},
        "observed": {"s": {"values": [1, None, 3], "length": 40, "sd": 0.5}},
        "constraints": {"cost": {"max": 9}},
    }
    campaign = Campaign(study, VERSION_3)
    keys = ("id", "status", "a", "s[39]", "cost", "misfit", "role", "trace")
    assert [[row[key] for key in keys] for row in campaign.history()] == [
        [1, "ok", 0.5, 39, 2, 4, "control", [1, 2]],
        [2, "pending", 0.25, None, 7, None, None, None],
        [3, "pending", 1, None, 8, None, None, None],
    ]
    assert campaign._look().queued == [{"a": 0.75, "role": "hunch"}]


@pytest.mark.parametrize(
    "fields, match",
    [
        ({"event": "tell", "X": [[0, 0]], "Y": [[1]], "ids": [9]}, "count on from 3"),
        ({"event": "tell", "X": [[0, 0]] * 2, "Y": [[1]] * 2, "ids": [1, 1]}, "ids must differ"),
        ({"event": "abandon", "X": [[0, 0]], "ids": [3]}, "pending"),
        ({"event": "ask", "X": [[0, 0]], "ids": [3], "seeds": [0.5]}, "whole numbers"),
        ({"event": "restate", "problem": {"bounds": [[0]], "num_outputs": 1}}, "do not fit"),
        ({"event": "ask", "X": [[0, 0]], "queued": 1}, "up to 0 designs"),
        ({"event": "tell", "X": [[0, 0]], "Y": [{"packed": "AAAA"}]}, "cannot be read"),
        ({"event": "tell", "X": [[0, 0]], "Y": [[1]], "extras": [3]}, "must hold objects"),
        ({"event": "restate"}, "missing or incomplete"),
    ],
)
def test_ids_and_restatements_are_checked(journal, fields, match):
    with Optimizer(SQUARE, journal=journal) as opt:
        opt.ask(2)
    with journal.open("a") as file:
        file.write(json.dumps({"time": 0, "seq": 2, **fields}) + "\n")
    with pytest.raises(JournalError, match=f"line 3: .*{match}"):
        Optimizer.read(journal)


@pytest.mark.slow
@pytest.mark.parametrize(
    "levels", [range(200_001), np.round(np.arange(5000) * 0.1, 1), np.arange(30) ** 2]
)
def test_a_range_is_stored_as_a_range(journal, levels, dtype):
    bounds = torch.tensor([[0.0], [200_000.0]], dtype=dtype)
    with Optimizer(bounds, discrete_dims={0: levels}, journal=journal) as opt:
        opt.tell([[levels[7]], [0.55]], [1.0, 2.0])
    assert journal.stat().st_size < 1000
    assert Optimizer.read(journal).best()[1].item() == 1
    Optimizer(bounds, discrete_dims={0: list(levels)}, journal=journal).close()
    with pytest.raises(JournalError, match="discrete_dims"):
        Optimizer(bounds, discrete_dims={0: levels[:-1]}, journal=journal)


def test_a_listed_range_of_version_1_still_matches(journal):
    header = json.loads(VERSION_1.read_text().splitlines()[0])
    header["problem"]["discrete_dims"] = [[1, [k / 2 for k in range(21)]]]
    del header["crc"]
    journal.write_text(json.dumps(header) + "\n")
    levels = {1: torch.arange(21) / 2}
    with Optimizer([[0, -5], [1, 10]], journal=journal, discrete_dims=levels, **SETTINGS) as opt:
        assert len(opt.ask(2)) == 2


def test_widening_keeps_everything_and_lets_nothing_else_change(journal):
    settings = {"maximize": False, "noisy": True, "journal": journal}
    with Optimizer(SQUARE, discrete_dims={1: [0, 1]}, name="sim", **settings) as old:
        X = old.ask(12)
        old.tell(X[:7], [None, *range(6)])
    wider = {"bounds": [[-1, 0], [1, 2]], "discrete_dims": {1: [0, 0.5, 1, 2]}}
    for change, message in (
        ({"widen": False}, "pass widen=True"),
        ({"maximize": True}, "maximize is"),
        ({"discrete_dims": None}, "discrete_dims is"),
        ({"discrete_dims": {1: [0, 2]}}, "discrete_dims is"),
        ({"bounds": [[0.5, 0], [1, 2]]}, "bounds is"),
    ):
        with pytest.raises(JournalError, match=message):
            Optimizer(**settings | wider | {"widen": True} | change)
    with Optimizer(**wider, widen=True, **settings) as new:
        assert torch.equal(new.Y, old.Y) and torch.equal(new.X_pending, old.X_pending)
        assert new.ask(40)[:, 0].min() < 0
    Optimizer(**wider, **settings).close()
    copy = Optimizer.read(journal)
    assert (copy.bounds.tolist(), copy.name, copy.maximize) == (wider["bounds"], "sim", (False,))


def test_a_copy_says_that_it_cannot_check_nonlinear_constraints(journal):
    rule = [(lambda x: 0.5 - x[0], True)]
    with Optimizer(SQUARE, nonlinear_inequality_constraints=rule, journal=journal) as opt:
        opt.tell([[0.9, 0.0], [0.1, 0.0]], [2.0, 1.0])
        assert opt.best()[1].item() == 1
    with pytest.raises(NoResultError, match=r"nonlinear constraints.*cannot check"):
        Optimizer.read(journal).best()
