import csv
import math
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from botorch_qhsri import Campaign, JournalError, Optimizer
from botorch_qhsri._campaign.journal import JournalWriter
from botorch_qhsri._study.cli import main
from tests.study.helpers import (
    ENVIRONMENT,
    OLD,
    PARAMETERS,
    PATIENCE,
    STUDY,
    filled,
    finished,
    square,
    write,
)


@pytest.fixture
def campaign():
    return Campaign(write())


def values(rows):
    return [[row[name] for name in PARAMETERS] for row in rows]


def test_rows_have_ids_own_types_and_recorded_seeds(campaign):
    rows = campaign.ask(40) + Campaign("study.toml").ask(24)
    assert [row["id"] for row in rows] == list(range(1, 65)) and rows == campaign.pending()
    assert [type(value) for value in rows[0].values()] == [int, float, int, float, str, int]
    assert len({row["seed"] for row in rows}) == 64 and max(r["seed"] for r in rows) < 2**31
    campaign.tell(filled(rows))
    assert [r["seed"] for r in Campaign("study.toml").history()] == [r["seed"] for r in rows]


@pytest.mark.slow
def test_told_values_are_modelled_and_their_designs_are_not_asked_again(campaign):
    rows = campaign.ask(16)
    told = [{**row, "rate": float(f"{row['rate']:.2g}")} for row in filled(rows)]
    told[0]["temperature"] = 20.1 if rows[0]["temperature"] > 30 else 39.9
    receipt = campaign.tell(told)
    assert (receipt.stored, receipt.moved, receipt.pending) == (16, 1, 0)
    assert values(campaign.history()) == values(told)
    X = Optimizer.read("study.jsonl").X
    assert (10 ** X[:, 0]).tolist() == pytest.approx([row["rate"] for row in told])
    assert not any(row in values(rows) for row in values(Campaign("study.toml").ask(16)))


def test_rounding_cannot_push_a_design_out_of_the_space(campaign):
    rows = filled(campaign.ask(32))
    told = [
        {**r, "rate": round(r["rate"], 3), "temperature": round(r["temperature"], 1)} for r in rows
    ]
    assert min(row["rate"] for row in told) == 0 and campaign.tell(told).moved == 0
    for row, asked, rounded in zip(campaign.history(), rows, told, strict=True):
        assert row["rate"] == (rounded["rate"] or asked["rate"])
        assert row["temperature"] == asked["temperature"]
    mixture = Campaign(square(constraints={"whole": "a + 3 * b == 1"}))
    mixture.tell(
        [{**r, "a": round(r["a"], 2), "b": round(r["b"], 2), "y": 0} for r in mixture.ask(9)]
    )
    assert len(mixture.best(9)) == 9


def test_empty_results_stay_pending_and_failures_keep_their_reasons(campaign):
    campaign.ask(7)
    Path("a.csv").write_text(
        "ID,Error,Cost,Failure,Well\n1,,,,A1\n2,0.5,NA,,A2\n3,,,spilt,A3\n4,NaN,,,A4\n"
        "5,0.5,1,no,A5\n6,failed,failed,,A6\n"
    )
    receipt = campaign.tell("a.csv")
    assert str(receipt) == (
        "Stored 4 results (3 failed); 1 kept with outcomes to come, 1 without a result. "
        "3 pending. Other columns: Well."
    )
    assert [row["id"] for row in campaign.pending()] == [1, 2, 7]
    assert [row["failure"] for row in finished(campaign)][::2] == ["spilt", None]
    campaign.abandon([1, campaign.pending()[1]])
    assert [row["id"] for row in Campaign("study.toml").pending()] == [7]


def test_a_data_frame_is_told_and_its_nans_are_empty(campaign):
    frame = pd.DataFrame(filled(campaign.ask(5))).set_index("id")
    frame.loc[2, ["error", "cost"]] = math.nan
    assert campaign.tell(frame).stored == 4 and campaign.pending()[0]["id"] == 2
    assert campaign.tell(pd.DataFrame(campaign.history())).repeated == 4


def test_twice_is_once_and_a_change_needs_replace(campaign):
    rows = filled(campaign.ask(4))
    campaign.tell(rows + rows[:1])
    before = Path("study.jsonl").read_bytes()
    short = [{**row, "error": float(f"{row['error']:.15g}")} for row in rows]
    assert campaign.tell(short).repeated == 4
    rows[2]["error"], rows[3]["failure"] = 9.0, "mislabelled"
    with pytest.raises(ValueError, match=r"row 2, column 'error': id 3 is already stored.*replace"):
        campaign.tell(rows)
    assert Path("study.jsonl").read_bytes() == before
    assert campaign.tell(rows, replace=True).replaced == 2
    assert [row["error"] for row in Campaign("study.toml").history()] == [1 / 7, 2 / 7, 9.0, None]
    assert len(Optimizer.read("study.jsonl").X_failed) == 1


def test_outside_data_is_stored_once_however_the_sheet_grows(campaign):
    assert campaign.tell([OLD, OLD]).outside == 2
    receipt = campaign.tell([OLD, {**OLD, "agents": 44}, OLD])
    assert (receipt.stored, receipt.repeated) == (1, 2)
    with pytest.raises(ValueError, match="already stored, as id 3"):
        campaign.tell({**OLD, "agents": 44, "cost": 3})
    assert campaign.tell({**OLD, "agents": 44, "cost": 3}, replace=True).replaced == 1
    assert campaign.tell(OLD, as_new=True).stored == 1
    assert campaign.tell({**OLD, "agents": 900}, outside=True).stored == 1
    assert [row["agents"] for row in campaign.history()] == [43, 43, 44, 43, 900]
    write("noisy = true\n" + STUDY)
    assert campaign.tell([OLD, {**OLD, "error": 5}]).stored == 1


def test_rows_that_lost_their_ids_still_answer_their_evaluations(campaign):
    rows = [{**row, "id": None} for row in filled(campaign.ask(6))]
    receipt = campaign.tell(rows)
    assert (receipt.outside, receipt.pending) == (0, 0) and campaign.tell(rows).repeated == 6


@pytest.mark.parametrize(
    "change, message",
    [
        ({"policy": "maks"}, "row 5, column 'policy': .*did you mean 'masks'"),
        ({"agents": 4300}, "row 5, column 'agents': 4300 lies outside 10 to 500"),
        ({"agents": "43,5"}, "column 'agents': 43.5 is not a whole number"),
        ({"rate": -1}, "column 'rate': -1.0 is not above 0"),
        ({"cost": "12 kg"}, "row 5, column 'cost': '12 kg' is not a number"),
        ({"id": 77}, "column 'id': '77' is not the id"),
        ({"id": 1, "seed": ""}, "id 1 is also in row 2"),
        ({"seed": 5}, "column 'seed': id 4 has the seed"),
        ({"id": "", "rate": ""}, "column 'rate': it is empty"),
        ({"failure": "25"}, "Has a decimal comma shifted"),
    ],
)
def test_one_bad_row_stores_nothing_and_is_named(campaign, change, message):
    rows = filled(campaign.ask(4))
    rows[3] |= change
    with open("a.csv", "w", newline="") as file:
        writer = csv.DictWriter(file, list(rows[3]))
        writer.writeheader()
        writer.writerows(rows)
    before = Path("study.jsonl").read_bytes()
    with pytest.raises(ValueError, match=message):
        campaign.tell("a.csv")
    assert Path("study.jsonl").read_bytes() == before and len(campaign.pending()) == 4


def test_swapped_misspelt_and_constant_columns_are_named():
    campaign = Campaign(square(constants={"days": 30}))
    rows = [{**row, "y": 1.0} for row in campaign.ask(5)]
    with pytest.raises(ValueError, match="row 0, column 'a': it holds the values of 'b'"):
        campaign.tell([{**row, "a": round(row["b"], 2), "b": row["a"]} for row in rows])
    with pytest.raises(ValueError, match=r"no column 'y' \(did you mean 'yy'"):
        campaign.tell([{"id": 1, "yy": 1.0}])
    with pytest.raises(ValueError, match="column 'days': the study fixes it at 30, not 31"):
        campaign.tell({**rows[0], "days": 31})


@pytest.mark.parametrize("name", ["a.csv", "a.tsv", "a.xlsx"])
def test_labels_and_our_own_export_survive_the_round_trip(campaign, name):
    rows = filled(campaign.ask(12))
    campaign.tell([*rows[:9], {"id": 10, "failure": "=1+1"}])
    assert {"007", "=x"} < {row["policy"] for row in rows[:9]}
    assert main(["show", "study.toml", "--csv", name]) == 0
    assert campaign.tell(name).repeated == 10
    read = (
        pd.read_excel
        if name.endswith("xlsx")
        else lambda n: pd.read_csv(n, sep=None, engine="python")
    )
    other = Campaign("study.toml", "other.jsonl")
    other.tell(read(name).drop(columns="id"))
    for copy, row in zip(values(other.history()), values(rows[:10]), strict=True):
        assert copy == [pytest.approx(row[0], rel=1e-11), *row[1:]]
    assert other.history()[-1]["failure"] == "=1+1"


def test_a_label_that_a_spreadsheet_made_a_number_is_found_again(campaign):
    campaign.tell([{**OLD, "policy": "7"}, {**OLD, "policy": " NONE"}])
    assert [row["policy"] for row in campaign.history()] == ["007", "none"]


def test_the_export_of_a_campaign_without_names_can_be_told():
    with Optimizer([[0.0], [1.0]], journal="old.jsonl") as opt:
        opt.tell([[0.25], [0.5]], [1.5, None])
        opt.ask()
    assert main(["show", "old.jsonl", "--csv", "old.csv"]) == 0
    campaign = Campaign({"parameters": {"x0": {"low": 0, "high": 1}}, "objectives": {"y0": "max"}})
    assert str(campaign.tell("old.csv")).startswith("Stored 2 results (1 failed, 2 from outside)")


def test_a_study_may_have_a_time_and_a_status_of_its_own():
    study = square(parameters={"time": {"low": 0, "high": 9}, "status": {"choices": ["failed"]}})
    campaign = Campaign(study)
    campaign.tell({"time": 3, "status": "failed", "y": 1, "error": 0.1})
    (row,) = campaign.history()
    assert (row["time"], row["qhsri_status"]) == (3, "ok") and campaign.tell(row).repeated == 1


@given(st.lists(st.lists(st.integers(0, 7), max_size=6), max_size=5))
def test_any_overlapping_sheets_store_each_evaluation_once(sheets):
    campaign = Campaign(square(noisy=True))
    rows = [{**row, "y": 1.0} for row in campaign.ask(8)]
    stored = sum(campaign.tell([rows[i] for i in sheet]).stored for sheet in sheets)
    told = {i + 1 for sheet in sheets for i in sheet}
    assert sorted(row["id"] for row in finished(campaign)) == sorted(told) and stored == len(told)
    assert {row["id"] for row in campaign.pending()} == set(range(1, 9)) - told


@pytest.mark.slow
def test_a_writer_is_waited_for_only_so_long(campaign):
    campaign.ask()
    holder = JournalWriter(Path("study.jsonl"))
    with pytest.raises(JournalError, match="another writer"):
        Campaign("study.toml", wait=0.1).tell(OLD)
    assert len(campaign.pending()) == 1
    holder.close()


# Imports once and then forks, as 50 interpreters would take long to start. Each child waits for
# the signal to start, and tells. Every fifth is killed at a step of its write, lock in hand.
CROWD = """
import os, signal, sys
import botorch_qhsri._study.cli.sheets
from botorch_qhsri._campaign import journal
from botorch_qhsri._study.cli import main

def dying(step):
    def write(file, data):
        file.write(data[: len(data) * step // 2])
        os.kill(os.getpid(), signal.SIGKILL)
    return write

journal.package = type("Light", (), {"QHSRIWarning": UserWarning})  # keeps torch out
start, go = os.pipe()
children = []
for n in range(50):
    if (pid := os.fork()) == 0:
        os.close(go)
        os.read(start, 1)
        if n % 5 == 0:
            journal._write_through = dying(n % 3)
        os._exit(main(["tell", "study.toml", f"{n}.csv"]))
    children.append(pid)
os.close(go)
os.kill(children[7], signal.SIGKILL)
print([os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]) for pid in children], file=sys.stderr)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="it forks")
@pytest.mark.filterwarnings("ignore:.*unfinished line")
def test_fifty_processes_tell_at_once_and_some_are_killed(campaign):
    rows = campaign.ask(200)
    for n in range(50):
        lines = [f"{row['id']},{row['id']},1\n" for row in rows[4 * n : 4 * n + 4]]
        Path(f"{n}.csv").write_text("".join(["id,error,cost\n", *lines]))
    holder = JournalWriter(Path("study.jsonl"))
    with subprocess.Popen(
        [sys.executable, "-c", CROWD], env=ENVIRONMENT, stderr=subprocess.PIPE, text=True
    ) as crowd:
        time.sleep(1)  # so that they queue up
        holder.close()
        codes = crowd.communicate(timeout=PATIENCE)[1].splitlines()[-1].strip("[]").split(", ")
    stored = [row["id"] for row in finished(campaign)]
    for n, code in enumerate(map(int, codes)):
        found = sum(id in stored for id in range(4 * n + 1, 4 * n + 5))
        assert code in ((-9,) if n % 5 == 0 else (0, -9) if n == 7 else (0,))
        assert found == 4 if code == 0 else found in (0, 4)
        campaign.tell(f"{n}.csv")
    assert len(codes) == 50 and 160 <= len(stored) < 200
    results = sorted((row["id"], row["error"]) for row in Campaign("study.toml").history())
    assert results == [(id, id) for id in range(1, 201)]
