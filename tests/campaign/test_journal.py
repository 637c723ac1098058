import codecs
import errno
import json
import os
import random
import shutil
import time
import warnings
import zlib
from pathlib import Path

import pytest
import torch
from botorch.acquisition.objective import ScalarizedPosteriorTransform

from botorch_qhsri._campaign import JournalError, Optimizer
from tests.campaign import simulators
from tests.campaign.simulators import SQUARE, bowl

VERSION_1 = Path(__file__).with_name("version_1.jsonl")


def rows(X):
    return [tuple(row) for row in X.tolist()]


@pytest.fixture
def lines(journal):
    """A journal of a header, an ask of 5, and three tells."""
    with Optimizer(SQUARE, journal=journal, seed=1) as opt:
        for x in opt.ask(5)[:3]:
            opt.tell(x, bowl(x))
    return journal.read_bytes().splitlines(keepends=True)


def refused(journal, data, match, **settings):
    journal.write_bytes(data)
    with pytest.raises(JournalError, match=match):
        Optimizer(**{"bounds": SQUARE, **settings}, journal=journal)
    assert journal.read_bytes() == data


def test_resuming_restores_everything_exactly(journal, device, dtype):
    bounds = torch.tensor(SQUARE, device=device, dtype=dtype)
    with Optimizer(bounds, noisy=True, journal=journal) as first:
        X = first.ask(20)
        first.tell(X[3:9], bowl(X[3:9]) / 3)
        first.tell(X[0], float("nan"))
        first.abandon(X[-1:])
    with Optimizer(bounds, noisy=True, journal=journal) as second:
        for name in ("X", "Y", "X_pending", "X_failed"):
            assert torch.equal(getattr(first, name), getattr(second, name))
        assert (len(second.X), len(second.X_pending), len(second.X_failed)) == (6, 12, 1)
        assert first.history().errors == second.history().errors


def test_a_resumed_initial_design_goes_on_where_it_stopped(journal):
    with Optimizer(SQUARE, journal=journal, seed=5) as opt:
        first = opt.ask(7)
    with Optimizer(SQUARE, journal=journal) as opt:
        second = opt.ask(9)
    assert torch.equal(torch.cat([first, second]), Optimizer(SQUARE, seed=5).ask(16))


def test_resuming_with_the_same_seed_repeats_no_design_and_no_seed(journal):
    seeds = []
    for budget in (10, 15, 20):
        with Optimizer(SQUARE, journal=journal, seed=0) as opt:
            f = lambda x, seed: seeds.append(seed) or bowl(x)  # noqa: E731
            opt.run(f, budget, 5, pass_seed=True, progress=False)
    assert len(set(seeds)) == len(seeds) == len(set(rows(opt.X))) == 20


def test_tell_syncs_before_it_returns(journal, monkeypatch):
    synced = []
    with Optimizer(SQUARE, journal=journal) as opt:
        monkeypatch.setattr(os, "fsync", lambda fd: synced.append(os.fstat(fd).st_size))
        opt.tell([0.5, 0.5], 1.0)
    assert synced == [journal.stat().st_size]


def test_a_full_disk_changes_nothing(journal, monkeypatch):
    def full(fd):
        raise OSError(errno.ENOSPC, "No space left on device")

    with Optimizer(SQUARE, journal=journal, seed=0) as opt:
        before = journal.read_bytes()
        with monkeypatch.context() as patch:
            patch.setattr(os, "fsync", full)
            for step in (lambda: opt.ask(3), lambda: opt.tell([0.5, 0.5], 1.0)):
                with pytest.raises(OSError, match="No space"):
                    step()
        assert journal.read_bytes() == before and len(opt.X) == len(opt.X_pending) == 0
        assert torch.equal(opt.ask(3), Optimizer(SQUARE, seed=0).ask(3))
    assert len(Optimizer.read(journal).X_pending) == 3


@pytest.mark.slow
def test_a_cut_at_any_byte_loses_only_the_unfinished_line(journal, lines):
    data = b"".join(lines)
    ends = [len(b"".join(lines[: i + 1])) - 1 for i in range(len(lines))]
    for cut in sorted({*range(0, len(data), 23), *ends, *(end - 1 for end in ends), 1}):
        journal.write_bytes(data[:cut])
        with warnings.catch_warnings(action="ignore"), Optimizer(SQUARE, journal=journal) as opt:
            opt.tell([0.5, 0.5], 7.0)
        whole_tells = sum(end <= cut for end in ends[2:])
        assert len(Optimizer.read(journal).Y) == whole_tells + 1


@pytest.mark.parametrize("tail", [b'{"event":"te', b'{"event":"te\n', b"\0" * 50])
def test_a_torn_line_is_reported_by_a_writer_and_left_by_a_reader(journal, lines, tail):
    journal.write_bytes(b"".join(lines) + tail)
    assert len(Optimizer.read(journal).Y) == 3
    assert journal.read_bytes().endswith(tail)
    with pytest.warns(UserWarning, match="unfinished line"):
        Optimizer(SQUARE, journal=journal).close()
    assert journal.read_bytes() == b"".join(lines)


def test_any_changed_byte_before_the_last_line_is_noticed(journal, lines):
    data = b"".join(lines)
    for i in range(0, len(data) - len(lines[-1]) - 1, 11):
        changed = data[:i] + bytes([data[i] ^ 1]) + data[i + 1 :]
        journal.write_bytes(changed)
        try:
            same = rows(Optimizer.read(journal).X)
        except JournalError:
            continue
        journal.write_bytes(data)  # a seventeenth digit need not change its number
        assert same == rows(Optimizer.read(journal).X) and data[i : i + 1].isdigit()


@pytest.mark.parametrize(
    "edit, match",
    [
        (lambda a: [*a[:2], a[2][:40] + b"\n", *a[3:]], "line 3: it is not valid JSON"),
        (lambda a: a[:2] + a[3:], "line 3: seq is 3 instead of 2"),
        (lambda a: a[:3] + a[2:], "line 4: seq is 2 instead of 3"),
        (lambda a: [*a[:4], a[4].replace(b"[[-", b"[[")], "line 5: its checksum"),
        (lambda a: [*a[:4], a[4].replace(b"]]", b"]")], "line 5: it is not valid JSON"),
        (lambda a: [*a[:2], b"[1]\n", *a[2:]], "line 3: it is not a JSON object"),
        (lambda a: a[1:], "not a journal"),
        (lambda a: [b"my notes"], "not a journal"),
        (lambda a: [b"x,y\n1,2\n"], "not a journal"),
        (lambda a: [a[0].replace(b'"version":3', b'"version":4')], "version 4.*Upgrade"),
        (lambda a: [b"".join(a).decode().encode("utf-16")], "UTF-16"),
    ],
)
def test_damage_is_named_and_the_file_left_alone(journal, lines, edit, match):
    refused(journal, b"".join(edit(lines)), match)


@pytest.mark.parametrize(
    "fields, match",
    [
        ({"event": "tell", "X": [[0.5]], "Y": [[1]]}, "X must hold 2"),
        ({"event": "tell", "X": [[0.5, 0.5]], "Y": [["1"]]}, "Y holds '1'"),
        ({"event": "tell", "X": [[0.5, 0.5]], "Y": [[1], [2]]}, "differ in length"),
        ({"event": "ask", "X": [[0.5, 0.5]], "crx": 1}, "cannot have the fields"),
        ({"event": "excuse", "rows": [0]}, "failed evaluations"),
        ({"event": "reorder", "order": [0, 0]}, "permutation"),
        ({"event": "ask", "X": [[0.5, 0.5]], "time": 1.8e12}, "not in seconds"),
        ({"event": "dance"}, "unknown"),
    ],
)
def test_a_line_without_a_checksum_is_still_checked(journal, lines, fields, match):
    line = json.dumps({"time": 0, "seq": 5, **fields}).encode() + b"\n"
    refused(journal, b"".join(lines) + line, f"line 6: .*{match}")


def test_a_result_can_be_corrected_by_hand(journal, lines):
    record = json.loads(lines[2]) | {"Y": [[42]]}
    del record["crc"]
    journal.write_bytes(b"".join([*lines[:2], json.dumps(record).encode() + b"\n", *lines[3:]]))
    assert Optimizer.read(journal).Y[0].item() == 42


def test_checksums_are_as_documented(lines):
    for record in map(json.loads, lines):
        stated = record.pop("crc")
        text = json.dumps(record, sort_keys=True, separators=(",", ":"))
        assert stated == zlib.crc32(text.encode())


@pytest.mark.parametrize(
    "resave",
    [
        lambda data: codecs.BOM_UTF8 + data,
        lambda data: data.replace(b"\n", b"\r\n"),
        lambda data: data.replace(b"\n", b"\n\n") + b"  ",
        lambda data: data.replace(b'":', b'": ').rstrip(),
    ],
)
def test_a_journal_survives_a_text_editor(journal, lines, resave):
    Y = Optimizer.read(journal).Y
    journal.write_bytes(resave(b"".join(lines)))
    with Optimizer(SQUARE, journal=journal) as opt:
        opt.tell([0.5, 0.5], 7.0)
    assert Optimizer.read(journal).Y.tolist() == [*Y.tolist(), [7.0]]


@pytest.mark.parametrize(
    "settings, match",
    [
        ({"bounds": [[0, 0], [1, 2]]}, r"bounds is .*1.0, 1.0.* there and .*1.0, 2.0.* here"),
        ({"bounds": torch.tensor(SQUARE)}, "dtype"),
        ({"num_objectives": 2}, "num_outputs"),
        ({"maximize": False}, "maximize"),
        ({"noisy": True}, "noisy"),
        ({"name": "other"}, "name"),
        ({"fixed_features": {0: 0.5}}, "fixed_features"),
        ({"discrete_dims": {0: [0, 1]}}, "discrete_dims"),
        ({"inequality_constraints": [([0], [1.0], 0.5)]}, "inequality_constraints"),
        ({"post_processing_func": torch.round}, "post_processing_func"),
        ({"choices": torch.eye(2)}, "choices"),
    ],
)
def test_another_problem_is_refused_even_with_a_torn_line(journal, lines, settings, match):
    refused(journal, b"".join(lines) + b'{"eve', f"another problem: .*{match}", **settings)
    with warnings.catch_warnings(action="ignore"):
        Optimizer(SQUARE, journal=journal).close()  # the refusal kept no lock


@pytest.mark.slow
def test_a_second_writer_is_refused_until_the_first_has_gone(journal, tmp_path):
    first = Optimizer(SQUARE, journal=journal)
    (tmp_path / "link").symlink_to(journal)
    for path in (journal, tmp_path / "link"):
        with pytest.raises(JournalError, match="another writer"):
            Optimizer(SQUARE, journal=path)
    first.tell([0.5, 0.5], 1.0)
    assert len(Optimizer.read(journal).Y) == 1
    del first
    second = Optimizer(SQUARE, journal=journal)
    second.close()
    with pytest.raises(JournalError, match="closed"):
        second.tell([0.5, 0.5], 1.0)
    assert len(second.Y) == 1


@pytest.mark.parametrize("meddle", [Path.unlink, lambda path: path.write_text("")])
def test_a_journal_that_is_taken_away_is_noticed(journal, meddle):
    with Optimizer(SQUARE, journal=journal) as opt:
        meddle(journal)
        with pytest.raises(JournalError, match="something else"):
            opt.tell([0.5, 0.5], 1.0)


def test_a_copy_knows_the_problem_and_cannot_continue(journal):
    settings = {
        "maximize": False,
        "posterior_transform": ScalarizedPosteriorTransform(torch.tensor([1.0, 2.0, 0.0]), 1.0),
        "outcome_constraints": {2: (None, 0.0)},
        "inequality_constraints": [(torch.tensor([0]), torch.tensor([1.0]), 0.25)],
        "fixed_features": {-1: 0.5},
    }
    with Optimizer(SQUARE, journal=journal, **settings) as opt:
        X = [[0.1, 0.5], [0.3, 0.9], [0.4, 0.5], [0.5, 0.5], [0.6, 0.5]]
        opt.tell(X, [[0, 0, 0], [0, 0, 0], [0, 0, 1], [0, 2, 0], [3, 0, 0]])
    copy = Optimizer.read(journal)
    assert copy.best()[0].tolist() == [[0.6, 0.5]]
    with pytest.raises(JournalError, match=r"Optimizer\.read"):
        copy.ask()


def test_format_version_1_opens(journal):
    shutil.copy(VERSION_1, journal)
    settings = {"noisy": True, "maximize": False, "outcome_constraints": {1: (0, None)}}
    with Optimizer([[0, -5], [1, 10]], journal=journal, **settings) as opt:
        opt.tell([0.25, 2.0], [9.0, 9.0])
    copy = Optimizer.read(journal)
    assert copy.name == "mysim:simulate"
    assert copy.X.tolist() == [[0.5, 1.0], [0.25, 2.0], [0.25, 2.0]]
    assert copy.Y.tolist() == [[1.5, 0.1], [-2.5, 3.0], [9.0, 9.0]]
    assert copy.history().errors == [None, None, "ValueError: caf\u00e9", None]
    assert copy.X_pending.tolist() == [[1.0, 10.0]]


@pytest.mark.slow
@pytest.mark.parametrize("driver", [simulators.tell_for_ever, simulators.run_for_ever])
def test_sigkill_loses_no_acknowledged_evaluation(journal, processes, driver):
    moments = random.Random(0)
    for _ in range(6):
        ours, theirs = processes.Pipe(duplex=False)
        process = processes.Process(target=driver, args=(journal, theirs))
        process.start()
        theirs.close()
        acknowledged = ours.recv()
        time.sleep(moments.uniform(0, 0.05))
        process.kill()
        process.join()
        with pytest.raises(EOFError), ours:
            while True:
                acknowledged = ours.recv()
        copy = Optimizer.read(journal)
        assert len(copy.Y) >= acknowledged
    if driver is simulators.tell_for_ever:
        assert copy.Y[:, 0].tolist() == list(range(len(copy.Y)))
    else:
        assert torch.allclose(copy.Y[:, 0], bowl(copy.X))
        assert len(set(rows(copy.X))) == len(copy.X) and len(copy.X_pending) <= 8


@pytest.mark.slow
def test_the_lock_ends_with_the_driver_although_its_forked_workers_live(journal, processes):
    ours, theirs = processes.Pipe()
    process = processes.Process(target=simulators.hold_with_a_child, args=(journal, theirs))
    process.start()
    theirs.close()
    with ours:
        try:
            assert ours.recv() == "forked"
            with pytest.raises(JournalError, match="another writer"):
                Optimizer(SQUARE, journal=journal)
        finally:
            process.kill()
            process.join()
        Optimizer(SQUARE, journal=journal).close()
