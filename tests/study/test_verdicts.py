"""What counts as a result, a failure or neither, and that no measured number is dropped."""

import json
import math
import sys
from pathlib import Path

import pytest

from botorch_qhsri import Campaign, EvaluationError, Optimizer
from botorch_qhsri._study.file import read_study
from botorch_qhsri._study.output import printed_result, returned_result
from botorch_qhsri._study.report.failures import grouped
from tests.study.helpers import scripted, square

STUDY = square(constraints={"cost": {"max": 9}})
PROBLEM = read_study(STUDY).problem
NO_FAILURE = ["N", "0.0", "nan", "<NA>", "pass", "none", "0,00", "OK.", "FALSE", "Success"]


def returned_outcome(*arguments):
    return returned_result(*arguments).outcome


def printed_outcome(*arguments, **keywords):
    return printed_result(*arguments, **keywords).outcome


@pytest.fixture
def campaign():
    campaign = Campaign(STUDY, "run.jsonl")
    with campaign._turn("ask") as ledger:
        ledger.ask([(0.1, 0.2), (0.3, 0.4), (0.5, 0.6)])
    return campaign


def tell(campaign, text, **options):
    Path("a.csv").write_text(text, "utf-8")
    return campaign.tell("a.csv", **options)


def states(campaign):
    return [(r["status"], r["y"]) for r in sorted(campaign.history(), key=lambda r: r["id"])]


@pytest.mark.parametrize("word", NO_FAILURE)
def test_a_word_for_no_failure_leaves_a_result_from_any_source(campaign, word):
    receipt = tell(campaign, f"id;y;cost;failure\n1;1.5;2;{word}\n2;;;{word}\n")
    assert states(campaign)[:2] == [("ok", 1.5), ("pending", None)] and not receipt.notes
    result = {"y": 1.5, "cost": 2, "failure": word}
    assert returned_outcome(result, PROBLEM) == [1.5, 2]
    assert printed_outcome(json.dumps(result), PROBLEM) == [1.5, 2]


@pytest.mark.parametrize("entry", [None, False, 0, 0.0, math.nan, [], ""])
def test_a_value_for_no_failure_leaves_a_result(campaign, entry):
    result = {"y": 1.5, "cost": 2, "failure": entry}
    assert returned_outcome(result, PROBLEM) == [1.5, 2]
    assert campaign.tell({"id": 1, **result}).failed == 0 and states(campaign)[0] == ("ok", 1.5)


@pytest.mark.parametrize(
    "column, text, named",
    [("failure", "bubble?", "'bubble?'"), ("failure", "Y", "'Y'"), ("status", "FAILED", "failed")],
)
def test_other_text_beside_a_result_is_named_and_the_numbers_are_kept(
    campaign, column, text, named
):
    sheet = f"id,y,cost,{column}\n1,0.123456789,2.5,{text}\n"
    (note,) = tell(campaign, sheet).notes
    assert note.startswith("Row 2: ") and named in note and "--replace" in note
    (stored,) = json.loads(Path("run.jsonl").read_text().splitlines()[-1])["Y"]
    assert stored.endswith('Measured: {"y": 0.123456789, "cost": 2.5}')
    assert tell(campaign, sheet).repeated == 1
    with pytest.raises(ValueError, match=r"already stored, with a failure at 2\.5"):
        tell(campaign, sheet.replace("2.5", "3.5"))
    tell(campaign, sheet.replace(text, ""), replace=True)
    assert states(campaign)[0] == ("ok", 0.123456789)


def test_a_number_beside_a_failed_outcome_is_kept_even_if_it_comes_later(campaign):
    tell(campaign, "id,y,cost,failure\n1,NaN,7.25,\n2,,,spilt\n3,,,spilt\n3,4.5,,spilt\n")
    assert tell(campaign, "id,y,cost,failure\n2,,8.25,spilt\n").replaced == 1
    texts = [row["failure"] for row in campaign.history()]
    ends = ['{"cost": 7.25}', '{"cost": 8.25}', '{"y": 4.5}']
    assert [text.rpartition(" Measured: ")[2] for text in texts] == ends
    assert (grouped(texts)[0].gist, grouped(texts)[0].positions) == ("spilt", [1, 2])


def test_failures_without_ids_differ_by_their_numbers(campaign):
    rows = [{"a": 0, "b": 0, "y": y, "failure": "cloudy"} for y in (None, 1.5, 2.5)]
    assert [campaign.tell(rows[:n]).stored for n in (1, 2, 3, 3)] == [1, 1, 1, 0]
    assert campaign.tell({"a": 0, "b": 0, "y": 3, "cost": 1}).stored == 1


@pytest.mark.parametrize("text", ["±0.3", "5%", "+/- 0.3", "SD 2", "0.3", "<0.1"])
def test_the_users_own_error_column_is_no_failure(campaign, text):
    receipt = tell(campaign, f"id,y,cost,error\n1,1.5,2,{text}\n2,,,{text}\n3,,,crashed\n")
    assert states(campaign) == [("ok", 1.5), ("pending", None), ("failed", None)]
    assert not receipt.notes


def test_words_under_error_beside_a_whole_result_are_named(campaign):
    (note,) = tell(campaign, "id,y,cost,error\n1,1.5,2,large\n").notes
    assert states(campaign)[0] == ("ok", 1.5) and "'large'" in note


@pytest.mark.parametrize("word", ["PENDING", "TBD", "running", "?", "<NA>"])
def test_a_result_that_is_still_to_come_stays_pending(campaign, word):
    tell(campaign, f"id,y,cost\n1,{word},{word}\n2,1.5,2\n")
    assert states(campaign)[:2] == [("pending", None), ("ok", 1.5)]


@pytest.mark.parametrize(
    "legend", [",mM,g/L,1/s", "int,float,float,float", "-,[mM],%,10^3 EUR\nint,real,real,real"]
)
def test_units_and_types_under_the_header_are_skipped_and_said(campaign, legend):
    receipt = tell(campaign, f"id,a,y,cost\n{legend}\n1,0.1,1.5,2\n")
    assert states(campaign)[0] == ("ok", 1.5) and receipt.empty == 0
    assert str(receipt).count("skipped as units or types") == len(legend.splitlines())


@pytest.mark.parametrize("row", ["1,,high,low", ",0.1x,1.5x,2x", ",one,failed,"])
def test_a_mistyped_first_row_is_not_taken_for_units(campaign, row):
    with pytest.raises(ValueError, match="row 2"):
        tell(campaign, f"id,a,y,cost\n{row}\n2,0.3,1.5,2\n")


def mixture(rule, **entry):
    parameters = {name: {"low": 0, "high": 100, **entry} for name in "abc"}
    return Campaign(square(parameters=parameters, constraints={"sum": rule}), "run.jsonl")


@pytest.mark.parametrize(
    "rule, values",
    [
        ("a + b == 100", (33.34, 66.67, 0)),
        ("a + b + c == 100", (33.3, 33.3, 33.3)),
        ("a + b <= 100", (33.34, 66.67, 0)),
        ("3 * a >= 1", (0.333, 50, 0)),
    ],
)
def test_values_that_miss_a_constraint_by_their_rounding_can_be_the_best(rule, values):
    campaign, told = mixture(rule), dict(zip("abc", values, strict=True))
    assert not campaign.tell([told | {"y": 1}, {"a": 100, "b": 0, "c": 0, "y": 2}]).notes
    assert {name: campaign.best()[0][name] for name in "abc"} == told
    assert Optimizer.read("run.jsonl").best()[1].item() == 1


@pytest.mark.parametrize(
    "a, b, entry",
    [(33.34, 66.7, {}), (50, 51, {}), (50.5, 50, {"step": 0.5}), (33.3, 66.7, {"step": 1})],
)
def test_a_row_that_cannot_be_the_best_is_named(a, b, entry):
    campaign = mixture("a + b == 100", **entry)
    receipt = campaign.tell([{"a": 100, "b": 0, "c": 0, "y": 2}, {"a": a, "b": b, "c": 0, "y": 1}])
    assert "Row 1: " in str(receipt) and "cannot be the best" in str(receipt)
    assert campaign.best()[0]["y"] == 2


RESULT = '{"y": 1.5, "cost": 2}'


@pytest.mark.parametrize(
    "text",
    [
        json.dumps({"parts": {"y": 7, "cost": 7}, **json.loads(RESULT), "note": "}"}, indent=2),
        f"{RESULT}\nwarning: 3 files were left open",
        f'{{"y": 7, "cost": 7}}\n{RESULT}\n{{"level": "info", "message": "bye"}}',
        f"\x1b[32mresult: {RESULT}\x1b[0m",
        f'{{"y": 7, "unfinished": 7\n{RESULT}\ndone',
        '{"y": 7, "cost": 7}\n[1.5, 2]',
    ],
)
def test_the_last_object_with_an_output_is_the_result(text):
    assert printed_outcome(text, PROBLEM) == [1.5, 2]


@pytest.mark.parametrize(
    "last", ['{"y": nan, "cost": 2}', "{'y': 1.5, 'cost': 2}", '{"y": 1.5, "co', '{"failure": "x"}']
)
def test_an_earlier_object_never_stands_in_for_a_broken_last_one(last):
    assert isinstance(printed_outcome(f"{RESULT}\n{last}\nbye", PROBLEM), str)


def test_a_part_of_an_object_that_is_too_long_is_not_the_result():
    text = f'0, 0], "parts": {RESULT}}}'
    assert isinstance(printed_outcome(text, PROBLEM, is_cut=True), str)
    assert printed_outcome(f"{text}\n{RESULT}\nbye", PROBLEM, is_cut=True) == [1.5, 2]


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="the simulator needs a shell")
def test_a_command_may_print_over_several_lines_and_its_numbers_outlast_a_crash():
    script = """printf '{\\n  "y": 1.5,\\n  "failure": "none"\\n}\\nwarning: slow\\n'"""
    campaign = Campaign(scripted(script))
    campaign.run(budget=1, progress=False)
    assert campaign.history()[0]["y"] == 1.5
    with pytest.raises(EvaluationError, match=r'status 3\. Measured: \{"y": 1\.5\}'):
        Campaign(scripted(f"{script}; exit 3")).run(budget=1, progress=False)
