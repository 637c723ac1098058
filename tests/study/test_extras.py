"""Nothing that a user tells is dropped: parts of results, other columns, names and errors."""

import csv
import io
import math
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from botorch_qhsri import Campaign, JournalError, Optimizer
from tests.study.helpers import square, write

TWO = """
seed = 0
[parameters]
a = { low = 0, high = 1 }
[objectives]
y = "minimize"
[constraints]
cost = { max = 9 }
"""


@pytest.fixture
def campaign():
    campaign = Campaign(write(TWO))
    campaign.ask(3)
    return campaign


def stored(*names):
    rows = sorted(Campaign("study.toml").history(), key=lambda row: row["id"])
    return [tuple(row[name] for name in names) for row in rows]


def tell(qhsri, text, options="", status=0):
    Path("a.csv").write_text(text, "utf-8")
    return qhsri(f"tell study.toml a.csv {options}", status)


def test_the_rest_of_a_result_may_follow_fail_or_be_abandoned(campaign, qhsri):
    first = "id,y\n1,1.5\n2,2.5\n3,3.5\n"
    assert "3 kept with outcomes to come. 3 pending" in tell(qhsri, first)
    assert stored("status", "y", "cost")[0] == ("pending", 1.5, None)
    qhsri("show study.toml --csv all.csv")
    qhsri("show study.toml --csv all.csv")
    assert "row 2, column 'y': id 1 is already" in tell(qhsri, "id,y,cost\n1,7,4\n", status=2)
    assert "did you mean 'cots'" in tell(qhsri, "id,y,cots\n1,1.5,4\n", status=2)
    tell(qhsri, "id,cost\n1,4\n2,failed\n")
    qhsri("abandon study.toml 3")
    assert stored("status", "y", "cost") == [
        ("ok", 1.5, 4),
        ("failed", 2.5, None),
        ("failed", 3.5, None),
    ]
    before = Path("study.jsonl").read_bytes()
    assert "3 already stored" in tell(qhsri, first) and Path("study.jsonl").read_bytes() == before
    assert campaign._look().snapshot().partial[1][:, 0].tolist() == [2.5, 3.5]


def test_a_part_without_an_id_becomes_pending_once(campaign):
    for row in ({"y": 1}, {"y": 1}, {"cost": 2}, {"y": 1}):
        campaign.tell({"a": 0.25, **row})
    assert stored("id", "status", "y", "cost")[3:] == [(4, "ok", 1, 2)]


@given(st.lists(st.lists(st.tuples(st.integers(1, 3), st.sampled_from("ab+")), max_size=4)))
def test_parts_add_up_in_any_order_and_grouping(sheets):
    campaign, known = Campaign(square(objectives={"p": "min", "q": "min"})), set()
    with campaign._turn("ask") as ledger:
        ledger.ask([(0.1, 0.2), (0.3, 0.4), (0.5, 0.6)])
    names = {"a": "p", "b": "q", "+": "pq"}
    for sheet in sheets:
        campaign.tell([{"id": id, **{n: id + ord(n) for n in names[k]}} for id, k in sheet])
        known |= {(id, name) for id, k in sheet for name in names[k]}
    for row in campaign.history():
        wanted = [row["id"] + ord(n) if (row["id"], n) in known else None for n in "pq"]
        assert [row["p"], row["q"]] == wanted and (row["status"] == "ok") == all(wanted)


@pytest.mark.slow
@pytest.mark.parametrize("noisy, cost", [(False, None), (True, math.nan)])
def test_a_measured_outcome_informs_the_model_at_once(noisy, cost):
    campaign = Campaign(write(f"noisy = {str(noisy).lower()}" + TWO))
    rows = [{"a": a, "y": math.sin(9 * a), "cost": a} for a in np.linspace(0, 1, 21)]
    campaign.tell(rows[:6] + [row | {"cost": cost} for row in rows[6:]])
    campaign.tell({"a": 0.525, "y": 50, "failure": "spilt"})
    assert campaign.predict({"a": 0.52})[0]["y"] == pytest.approx(math.sin(4.68), abs=0.1)
    assert len(campaign.ask(4)) == 4 and campaign.best()[0]["a"] <= 0.25


@pytest.mark.slow
def test_a_stated_error_sets_the_weight_of_a_result(qhsri):
    campaign = Campaign(square(noisy=True, warp=False), "run.jsonl")
    rows = [{"a": a, "b": 0, "y": a, "y_sem": 0.01} for a in np.linspace(0, 1, 7)]
    campaign.tell(rows + [{"a": 0.5, "b": 0, "y": 1.5, "y_sd": 10}] * 3)
    assert Optimizer.read("run.jsonl").predict([[0.5, 0]])[0].item() == pytest.approx(0.5, abs=0.03)
    with pytest.raises(ValueError, match="row 0, column 'y_sem': a standard error is 0 or more"):
        campaign.tell(rows[0] | {"y_sem": -1})
    assert "set noisy = true" in str(Campaign(square()).tell(rows))


@pytest.mark.slow
def test_other_columns_are_kept_exported_and_shown_as_text(campaign, qhsri):
    tell(qhsri, "id,y,cost,well,lot,time,od\n1,1,1,=<b>,007,9:30,0.25\n2,2,1,A2,1.10,,3\n")
    told = [("=<b>", "007", "9:30", 0.25), ("A2", "1.10", None, 3)]
    assert stored("well", "lot", "other_time", "od")[:2] == told
    assert campaign.best()[0]["well"] == "=<b>"
    assert "=<b>" in qhsri("show study.toml --csv all.csv --report a.html")
    assert "'=<b>" in Path("all.csv").read_text() and "=&lt;b&gt;" in Path("a.html").read_text()
    before = Path("study.jsonl").read_bytes()
    assert campaign.tell("all.csv").repeated == 2 and Path("study.jsonl").read_bytes() == before
    tell(qhsri, "id,y,cost,note\n2,2,1,cloudy\n")
    qhsri("show study.toml --csv all.csv")
    assert stored("well", "note")[1] == ("A2", "cloudy") and not list(Path().glob("*.bak"))


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="the simulator needs a shell")
def test_further_outputs_of_a_command_and_of_a_function_are_kept(qhsri):
    Path("out").write_text('{"y": 1, "cost": 2, "trace": [1, 2.5], "host": "n1", "seed": 5}')
    campaign = Campaign(write('command = ["sh", "-c", "cat out", "{a}"]' + TWO))
    qhsri("ask study.toml --q 1 --csv a.csv")
    qhsri("evaluate study.toml a.csv --row 1")
    campaign.run(lambda a: {"y": 3, "cost": None, "trace": np.ones(2)}, budget=2, progress=False)
    assert stored("y", "trace", "host") == [(1, [1, 2.5], "n1"), (3, [1, 1], None)]


@pytest.mark.slow
def test_a_pools_rows_keep_their_names(qhsri):
    Path("pool.csv").write_text("name,a,y,error\nwater,0.1,7,wet\nL-ala,0.5,7,\nD-ala,0.5,7,\n")
    campaign = Campaign(write('pool = "pool.csv"' + TWO))
    qhsri("ask study.toml --q 2 --csv a.csv")
    rows = list(csv.DictReader(io.StringIO(Path("a.csv").read_text())))
    assert {(r["name"], r["a"], r["y"]) for r in rows} == {
        ("water", "0.1", ""),
        ("L-ala", "0.5", ""),
    }
    assert campaign.tell("a.csv").pending == 2  # the pool's "error" is no failure
    campaign.tell([{"id": row["id"], "y": row["a"], "cost": 0} for row in rows])
    assert campaign.best()[0]["name"] == "water"
    campaign.queue({"a": 0.5})
    qhsri("ask study.toml --q 1 --csv a.csv")
    assert campaign.pending()[0]["name"] == "D-ala"


def test_queued_designs_start_the_next_batches(campaign, qhsri):
    Path("a.csv").write_text("a,role\n0.5,control\n0.5,control\n1,hunch\n")
    assert "next 3 evaluations" in qhsri("queue study.toml a.csv")
    assert [(row["a"], row["role"]) for row in campaign.ask(1)] == [(0.5, "control")]
    with pytest.raises(JournalError, match="queue no longer fits"):
        Campaign(square(), "study.jsonl").pending()
    rows = Campaign("study.toml").ask(4)
    assert [row.get("role") for row in rows] == ["control", "hunch", None, None]
    with pytest.raises(ValueError, match="row 1, column 'a': 2 lies outside"):
        campaign.queue([{"a": 0}, {"a": 2}])
    assert campaign.queue({"a": 0.125}) == 1
    campaign.run(lambda a: [a, a], budget=9, q=9, progress=False)
    assert stored("a", "status")[8] == (0.125, "ok")
