import shutil
from pathlib import Path

import pytest

from botorch_qhsri import Campaign, JournalError, Optimizer
from tests.study.helpers import OLD, ROOT, STUDY, filled, square, write


@pytest.fixture
def campaign():
    campaign = Campaign(write())
    rows = filled(campaign.ask(16))
    campaign.tell([*rows[:11], {**rows[11], "failure": "spilt"}])
    return campaign


@pytest.mark.slow
@pytest.mark.parametrize(
    "old, new",
    [
        ("high = 500", "high = 5000"),
        ("low = 1e-5", "low = 1e-9"),
        ("high = 40", "high = 25"),
        ('["none", "masks",', '["closure", "masks", "none",'),
        ('"=x"] }', '"=x"], ordered = true }'),
        ('type = "int"', 'type = "int", log = true'),
        ("seed = 1", "seed = 1\nnoisy = true"),
        ("[constraints]", "[constraints]\nerror = { max = 9 }\nroom = 'agents <= 400'"),
        ("[constraints]\ncost = { max = 100 }", 'cost = "minimize"'),
        ('[objectives]\nerror = "minimize"', "[objectives]\ncost = 'max'\nerror = 'min'"),
    ],
)
def test_an_edit_in_mid_campaign_loses_nothing(campaign, old, new):
    before, stored = campaign.history(), Path("study.jsonl").read_bytes()
    assert old in STUDY
    write(STUDY.replace(old, new))
    assert Campaign("study.toml").history() == before
    assert Path("study.jsonl").read_bytes() == stored  # looking changes nothing
    assert campaign.tell(filled(campaign.pending())).stored == 4
    after = Campaign("study.toml").history()
    assert after == campaign.history() and after[:12] == before[:12]
    assert [row["policy"] for row in after] == [row["policy"] for row in before]
    assert Path("study.jsonl").read_bytes().startswith(stored)
    assert len(Optimizer.read("study.jsonl").X) == 15 and len(campaign.ask(2)) == 2


def test_reordered_parameters_keep_their_values(campaign):
    before, lines = campaign.history(), STUDY.splitlines()
    lines[5:9] = reversed(lines[5:9])
    write("\n".join(lines))
    campaign.tell(OLD)
    assert Campaign("study.toml").history()[:12] == before[:12]


@pytest.mark.slow
def test_the_model_goes_on_into_the_wider_space():
    def study(high, kinds):
        return square(parameters={"a": {"low": 0, "high": high}, "kind": {"choices": kinds}})

    def f(a, kind):
        return (a - 1.5) ** 2 + (kind != "new")

    Campaign(study(1, ["old", "older"]), "run.jsonl").run(f, 12, 12, progress=False)
    campaign = Campaign(study(2, ["new", "old", "older"]), "run.jsonl")
    campaign.run(f, 48, 12, progress=False)
    (best,) = campaign.best()
    assert best["kind"] == "new" and best["a"] == pytest.approx(1.5, abs=0.3)


@pytest.mark.parametrize(
    "old, new, message",
    [
        ("agents =", "people =", "its parameters are"),
        ("cost =", "price =", "its outcomes are"),
        ('"masks", ', "", "for policy, 'masks' is not one of the choices"),
    ],
)
def test_an_edit_that_would_lose_meaning_is_refused(campaign, old, new, message):
    stored = Path("study.jsonl").read_bytes()
    write(STUDY.replace(old, new))
    with pytest.raises(JournalError, match=message):
        campaign.ask()
    assert Path("study.jsonl").read_bytes() == stored
    write()
    assert len(campaign.pending()) == 4


def test_a_constant_is_fixed_once_there_are_evaluations():
    Campaign(square(parameters={"x": {"low": 0, "high": 1}}), "run.jsonl").tell([])
    Campaign(square(constants={"days": 30}), "run.jsonl").ask()
    with pytest.raises(JournalError, match="days is 30, not 31"):
        Campaign(square(constants={"days": 31}), "run.jsonl").ask()
    with pytest.raises(JournalError, match="belongs to a study"):
        Optimizer([[0, 0], [1, 1]], journal="run.jsonl")


def test_a_study_can_continue_a_version_1_journal():
    shutil.copy(ROOT / "tests/campaign/version_1.jsonl", "run.jsonl")
    parameters = {"a": {"low": 0, "high": 1}, "b": {"low": -5, "high": 10}}
    study = square(parameters=parameters, constraints={"slack": {"min": 0}})
    with pytest.raises(JournalError, match="noisy is True there"):
        Campaign(study, "run.jsonl").pending()
    campaign = Campaign(study | {"noisy": True}, "run.jsonl")
    campaign.tell([{**row, "y": 7, "slack": 1} for row in campaign.pending()])
    rows = Campaign(study | {"noisy": True}, "run.jsonl").history()
    assert [(row["id"], row["b"], row["y"]) for row in rows] == [
        *[(1, 1, 1.5), (2, 2, -2.5), (4, -5, None), (3, 2, 7), (5, 10, 7)]
    ]


def test_a_journal_that_is_replaced_is_read_afresh(campaign):
    Path("study.jsonl").unlink()
    assert campaign.history() == []
    Campaign("study.toml").ask(40)
    assert len(campaign.pending()) == 40
