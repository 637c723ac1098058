"""A full disk, a lock or a kill at any step loses no result, and leaves nothing unseen pending."""

import csv
import errno
import io
import itertools
import os
import re
import shlex
import signal
import sys
import tempfile
from pathlib import Path

import pytest

from botorch_qhsri import Campaign
from botorch_qhsri._campaign import journal
from botorch_qhsri._campaign.evaluation import Result
from botorch_qhsri._study import campaign as module
from botorch_qhsri._study.cli import main
from tests.study.helpers import write

STUDY = f"""
seed = 0
command = ['{sys.executable}', "{{a}}", "{{kind}}"]
[parameters]
a = {{ low = 0, high = 1 }}
kind = {{ choices = ["\u03b1", "\u03b2"] }}
[objectives]
y = "min"
"""
VALUE = 0.123456789
EVALUATE = "evaluate study.toml a.csv --row 1 --wait 0"
FAULTS = ["full", "locked", "interrupted", "killed"]
pytestmark = pytest.mark.filterwarnings("ignore:.*(unfinished line|fork)")


def inject(patch, fault, step):
    """Make the `step`th change to a file go wrong. A disk stays full. Gives the steps taken."""
    steps = []

    def strike():
        steps.append(None)
        if len(steps) == step or (fault == "full" and len(steps) > step):
            if fault == "killed":
                os.kill(os.getpid(), signal.SIGKILL)
            if fault == "interrupted":
                return signal.raise_signal(signal.SIGINT)
            code = errno.ENOSPC if fault == "full" else errno.EACCES
            raise OSError(code, os.strerror(code))

    def before(function):
        return lambda *arguments: strike() or function(*arguments)

    def in_halves(file, data):
        file.write(data[: len(data) // 2])
        strike()
        whole(file, data[len(data) // 2 :])
        if fault in ("killed", "interrupted"):
            strike()

    whole = journal._write_through
    patch.setattr(journal, "_write_through", in_halves)
    patch.setattr(journal, "_try_lock", before(journal._try_lock))
    patch.setattr(os, "fsync", before(os.fsync))
    patch.setattr(os, "replace", before(os.replace))
    return steps


def at_each_step(fault, prepare, command, folder):
    """Run `command` in a new folder for each step, and give its status and what it printed."""
    if fault == "killed" and not hasattr(os, "fork"):
        pytest.skip("it forks")
    for step in itertools.count(1):
        (home := folder / str(step)).mkdir()
        os.chdir(home)
        write(STUDY)
        prepare()
        with pytest.MonkeyPatch.context() as patch, open("log", "w", encoding="utf-8") as log:
            patch.setattr(tempfile, "tempdir", str(home))
            patch.setattr(sys, "stdout", log)
            patch.setattr(sys, "stderr", log)
            steps = inject(patch, fault, step)
            if fault != "killed":
                status = main(command.split())
            elif (pid := os.fork()) == 0:
                try:
                    os._exit(main(command.split()))
                finally:
                    os._exit(70)
            else:
                status = os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
        is_struck = status == -signal.SIGKILL if fault == "killed" else len(steps) >= step
        assert is_struck or (status == 0 and step > 3)
        yield status, Path("log").read_text("utf-8")
        if not is_struck:
            return


def pending():
    return [(row["id"], row["a"]) for row in Campaign("study.toml").pending()]


def listed(text):
    return [(int(row["id"]), float(row["a"])) for row in csv.DictReader(io.StringIO(text))]


def results():
    return [row["y"] for row in Campaign("study.toml").history() if row["status"] == "ok"]


def ask():
    assert main(["ask", "study.toml", "--q", "3", "--csv", "a.csv"]) == 0


@pytest.fixture
def meanwhile(monkeypatch):
    """A stand-in for the simulator, which calls these while it runs."""
    calls = []

    def evaluate(task):
        for call in calls:
            call()
        return Result([VALUE])

    monkeypatch.setattr(module, "evaluate_here", evaluate)
    return calls


@pytest.mark.slow
@pytest.mark.parametrize("fault", FAULTS)
def test_ask_leaves_nothing_pending_that_is_not_in_its_sheet(fault, folder):
    for status, _ in at_each_step(fault, list, "ask study.toml --q 3 --csv a.csv", folder):
        seen = listed(Path("a.csv").read_text("utf-8-sig")) if Path("a.csv").exists() else []
        assert pending() == seen or (fault == "killed" and status and not pending())
        assert len(seen) == 3 or (status and not seen)


@pytest.mark.slow
@pytest.mark.parametrize("fault", FAULTS)
def test_tell_stores_all_or_nothing_and_can_be_repeated(fault, folder):
    def prepare():
        ask()
        Path("b.csv").write_text("id,y\n1,1.5\n2,2.5\n")

    for status, _ in at_each_step(fault, prepare, "tell study.toml b.csv", folder):
        assert results() == [1.5, 2.5] or (status and not results())
        assert main(["tell", "study.toml", "b.csv"]) == 0 and results() == [1.5, 2.5]


@pytest.mark.slow
@pytest.mark.parametrize("fault", FAULTS)
def test_evaluate_loses_no_finished_result(fault, folder, meanwhile):
    for status, log in at_each_step(fault, ask, EVALUATE, folder):
        assert f"gave {{'y': {VALUE}}}" in log
        saved = list(Path().glob("study.result-1-*.csv"))
        if status == 0:
            assert results() == [VALUE] and not saved
        elif saved:
            assert fault == "killed" or str(saved[0]) in log
            assert main(["tell", "study.toml", str(saved[0])]) == 0 and results() == [VALUE]
        elif fault == "killed":  # before the first write had ended
            assert len(pending()) == 3 and len(Path("study.jsonl").read_bytes().splitlines()) == 2
        else:
            Path("typed.csv").write_text(log.partition("FILE\n")[2].partition("qhsri:")[0], "utf-8")
            assert main(["tell", "study.toml", "typed.csv"]) == 0 and results() == [VALUE]


@pytest.mark.parametrize("mishap", ["typo", "renamed", "deleted", "lock", "damage"])
def test_a_result_that_the_journal_cannot_take_is_told_by_the_printed_command(
    qhsri, meanwhile, mishap
):
    write(STUDY)
    ask()
    stored, holders = Path("study.jsonl").read_bytes(), []
    meanwhile.append(
        {
            "typo": lambda: write(STUDY.replace("high", "hihg")),
            "renamed": lambda: write(STUDY.replace("y =", "z =")),
            "deleted": Path("study.toml").unlink,
            "lock": lambda: holders.append(journal.JournalWriter(Path("study.jsonl"))),
            "damage": lambda: Path("study.jsonl").write_bytes(stored + b"{}\n"),
        }[mishap]
    )
    advice = re.search("Store it with: qhsri (.*)", qhsri(EVALUATE, status=2))[1]
    for holder in holders:
        holder.close()
    write(STUDY)
    Path("study.jsonl").write_bytes(stored)
    assert main(shlex.split(advice)) == 0 and results() == [VALUE] and len(pending()) == 2


def test_the_result_of_an_abandoned_evaluation_is_stored(qhsri, meanwhile):
    write(STUDY)
    ask()
    designs = [a for _, a in pending()]
    meanwhile.append(lambda: Campaign("study.toml").abandon([1, 2]))
    assert str(VALUE) in qhsri(EVALUATE)
    Path("a.csv").write_text(
        re.sub(r"(\n2,.*),,", r"\1,2.5,", Path("a.csv").read_text("utf-8")), "utf-8"
    )
    assert "Row 3: the id was abandoned" in qhsri("tell study.toml a.csv")
    assert "1 already stored" in qhsri("tell study.toml a.csv")
    rows = Campaign("study.toml").history()
    assert [(row["a"], row["y"]) for row in rows] == list(
        zip(designs, [VALUE, 2.5, None], strict=True)
    )
    assert not list(Path().glob("*result*"))


class Full(io.StringIO):
    def flush(self):
        raise OSError(errno.ENOSPC, "No space left on device")


@pytest.mark.parametrize(
    "console, message",
    [
        (lambda: io.TextIOWrapper(io.BytesIO(), "cp1252"), "cp1252, which has no"),
        (Full, "No space left"),
        (lambda: None, "closed"),
    ],
)
def test_nothing_is_pending_that_standard_output_did_not_take(qhsri, console, message):
    write(STUDY)
    for _ in range(3):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(sys, "stdout", console())
            assert message in qhsri("ask study.toml --q 96", status=2)
    assert pending() == [] and listed(qhsri("ask study.toml --q 96")) == pending()


def test_a_full_log_does_not_keep_a_result_from_the_journal(qhsri, meanwhile):
    write(STUDY)
    ask()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sys, "stdout", Full())
        qhsri(EVALUATE)
    assert results() == [VALUE]
