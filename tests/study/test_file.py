import re
from pathlib import Path

import pytest

from botorch_qhsri import Campaign
from botorch_qhsri._problem.named import Choice, LinearConstraint, Range
from botorch_qhsri._problem.stated.expressions import read_constraint
from botorch_qhsri._problem.stated.problem import stored_problem
from botorch_qhsri._study.example import EXAMPLE
from botorch_qhsri._study.file import read_study
from tests.study.helpers import STUDY, square, write

POOL = "name;n;solvent;t\na;6;water;0,7\nb;8;007;1,05\nc;12;water;1,4\nd;12;water;1,4\n"


def pool_study(data=POOL, pool="pool.csv", **parameters):
    Path("pool.csv").write_bytes(data.encode() if isinstance(data, str) else data)
    return square(pool=pool, parameters={"n": {}, "solvent": {}, "t": {}} | parameters)


def test_the_example_is_valid_also_with_its_comments_switched_on():
    assert read_study(write(EXAMPLE)).journal == Path("study.jsonl").absolute()
    text = re.sub(r"# (?=(command|timeout|workdir|size|days|room) =)", "", EXAMPLE)
    study = read_study(write(text.replace("\n", "\r\n")))
    space = study.problem.space
    assert space.parameters["rate"] == Range(1e-5, 0.1, log=True) and study.timeout == 1800
    assert space.parameters["size"] == Choice(["small", "medium", "large"], ordered=True)
    assert space.constraints == [LinearConstraint({"agents": 1, "temperature": 5}, "<=", 600)]
    assert stored_problem(study.problem.describe()).keywords() == study.problem.keywords()


def test_references_and_limits_reach_the_optimizer():
    objectives = {
        "y": {"direction": "max", "reference": 1},
        "z": {"direction": "min", "reference": 5},
    }
    study = square(objectives=objectives, constraints={"w": {"min": 0}, "z": {"max": 4}})
    optimizer = Campaign(study)._view().optimizer
    assert optimizer.maximize == (True, False)
    assert optimizer.outcome_constraints == {2: (0, None), 3: (None, 4)}
    assert optimizer._planner.objectives.keywords["ref_point"].tolist() == [1, -5]


@pytest.mark.parametrize(
    "old, new, message",
    [
        ("seed", "sead", r"study.toml: there is no key 'sead' \(did you mean 'seed'"),
        ("[objectives]", "[objective]", "did you mean 'objectives'"),
        ("high = 500", "hihg = 500", "parameters.agents: there is no key 'hihg' .*'high'"),
        ('"int"', '"itn"', "parameters.agents: type cannot be 'itn' .*'int'"),
        ('"minimize"', '"minimze"', "objectives.error: .*did you mean 'minimize'"),
        ("max = 100", "mx = 100", "constraints.cost: .*did you mean 'max'"),
        ("max = 100", 'max = "100"', "max must be a number, got '100'"),
        ("low = 1e-5", "low = 0", "parameters.rate: a log scale needs low above 0"),
        ("log = true", 'log = "yes"', "log must be true or false"),
        ("low = 20, ", "", "parameters.temperature: low is missing"),
        ('"007"', '"masks"', "parameters.policy: choices has 'masks' twice"),
        ('"007"', '1, "1"', "could not tell these choices apart"),
        ('"none"', "2020-01-01", "a choice is text"),
        ("rate =", "Seed =", "the name 'Seed' is taken"),
        ("cost =", "rate =", "'rate' may name only one"),
        ("{ max = 100 }", '"agent + rate <= 1"', "constraints.cost: .*did you mean 'agents'"),
        ("{ max = 100 }", '"policy <= 1"', "constraints.cost: .*not an ordered number"),
        ("100 }", "100 }\nnoisy = true", r"noisy stands under \[constraints\]"),
        ('"minimize"', '{ direction = "min", reference = 1 }', "for several objectives"),
        ('"minimize"', "\u201cminimize\u201d", "line 12.*straight quotation marks"),
        ("seed = 1", 'timeout = "soon"', "timeout: 'soon' is not a time"),
        ("seed = 1", "warp = true", 'warp must be "auto" or false'),
        ("seed = 1", 'command = "./sim {rate}"', "command: expected a list"),
        ("seed = 1", 'command = ["sim", "{rat}"]', "command: {rat} .*did you mean 'rate'"),
        ("seed = 1", 'command = ["sim", "{rate:.3f}"]', "is not a parameter"),
        ("seed = 1", 'pool = "missing.csv"', "pool: there is no file"),
        ("seed = 1", f"seed = {'[' * 5000}{']' * 5000}", "nested too deeply"),
        ("seed = 1", f"seed = {'{a=' * 5000}1{'}' * 5000}", "nested too deeply"),
        ("seed = 1", f"seed{'.a' * 100_000} = 1", "nested too deeply"),
        ("step = 0.25", "step = 1e-320", "temperature: step=1e-320 is too fine"),
        ("high = 40, step = 0.25", "high = 1e300, step = 1e-30", "too fine"),
        ("low = 20, high = 40", "low = -1e308, high = 1e308", "too far apart"),
        ("20, high = 40, step = 0.25", "-1e308, high = 1e308", "temperature: .*too far apart"),
        ('"none", "masks", "007", "=x"', "-1e308, 1e308", "policy: .*too far apart"),
        ("high = 40", f"high = {'9' * 4000}", r"high must be a finite number, got 9+ \[\.\.\.\] "),
        ("seed = 1", f"timeout = {'9' * 400}", "is not a time"),
        ("rate = { low = 1e-5", '"a\\nb" = { low = 1', "a b: low=1.0 is above"),
    ],
    ids=lambda text: text[:30],
)
def test_a_mistake_names_its_place(old, new, message):
    assert old in STUDY
    with pytest.raises(ValueError, match=message):
        Campaign(write(STUDY.replace(old, new)))


@pytest.mark.parametrize(
    "text, weights, relation, bound",
    [
        ("a + 2*b <= 10", {"a": 1, "b": 2}, "<=", 10),
        ("-a>=b/4-1e-1", {"a": -1, "b": -0.25}, ">=", -0.1),
        ("1 + 2 a = a * 3 + NaCl (g/L)", {"a": -1, "NaCl (g/L)": -1}, "==", -1),
        ("a + 2e-1 <= 1e1 - e", {"a": 1, "e": 1}, "<=", 9.8),
    ],
)
def test_linear_constraints_are_read(text, weights, relation, bound):
    expected = LinearConstraint(weights, relation, bound)
    assert read_constraint(text, ["a", "b", "e", "e1", "NaCl (g/L)"]) == expected


@pytest.mark.parametrize(
    "text", ["a * b == 1", "a < 1", "a + b", "0 <= a <= 1", "a <=", "", "a/0=1"]
)
def test_other_expressions_are_refused(text):
    with pytest.raises(ValueError, match=re.escape(repr(text))):
        read_constraint(text, ["a", "b"])


@pytest.mark.parametrize("entry", [{"high": 1, "step": 1e-30}, {"high": 1e308}])
def test_an_extreme_range_that_is_accepted_can_be_asked(entry):
    rows = Campaign(square(parameters={"a": {"low": 0, **entry}})).ask(4)
    assert len({row["a"] for row in rows if 0 <= row["a"] <= entry["high"]}) == 4


def test_a_pool_supplies_the_candidates_and_their_ranges():
    campaign = Campaign(pool_study(), allow_fewer=True)
    rows = campaign.ask(10)
    found = sorted((row["n"], row["solvent"], row["t"]) for row in rows)
    assert repr(found) == "[(6, 'water', 0.7), (8, '007', 1.05), (12, 'water', 1.4)]"
    campaign.tell([{**row, "t": round(row["t"], 1), "y": -(row["n"] == 8)} for row in rows])
    assert campaign.best()[0]["t"] == 1.05 and campaign.ask(1) == []


@pytest.mark.parametrize(
    "data, parameters, message",
    [
        (POOL.replace("0,7", "thin"), {}, "row 2, column 't': 'thin' is not a number"),
        (POOL.replace("6;water", "6;Water"), {}, "row 4, .*may or may not mean 'Water'"),
        (POOL, {"solvent": {"choices": ["water"]}}, "row 3, column 'solvent'"),
        (POOL, {"solvents": {}}, "no column 'solvents'"),
        (POOL.replace("water", "вода").encode("cp1251"), {}, "state the pool's encoding"),
    ],
)
def test_a_bad_pool_is_named(data, parameters, message):
    with pytest.raises(ValueError, match=message):
        Campaign(pool_study(data, **parameters))


@pytest.mark.parametrize("solvent", [{}, {"ordered": False}, {"choices": ["water", ""]}])
def test_a_blank_in_a_pool_is_a_label(solvent):
    campaign = Campaign(pool_study(POOL.replace("007", ""), solvent=solvent))
    assert sorted(row["solvent"] for row in campaign.ask(3)) == ["", "water", "water"]
    Path("a.csv").write_text("n,solvent,t,y\n8,,1.05,1\n")
    assert campaign.tell("a.csv").pending == 2 and campaign.best()[0]["solvent"] == ""


def test_a_row_of_units_in_a_pool_is_skipped_and_said():
    with pytest.warns(UserWarning, match="pool.csv: Row 2 was skipped as units"):
        study = read_study(pool_study(POOL.replace("t\n", "t\n;count;name;min\n", 1)))
    assert study.pool.tolist() == read_study(pool_study()).pool.tolist()
    with pytest.raises(ValueError, match="row 2, column 'n': 'six' is not a number"):
        read_study(pool_study(POOL.replace("6;water;0,7", "six;water;thin")))


def test_a_pool_may_state_its_encoding():
    data = POOL.replace("water", "вода").encode("cp1251")
    study = read_study(pool_study(data, {"file": "pool.csv", "encoding": "cp1251"}))
    assert study.problem.space.parameters["solvent"].values == ("вода", "007")
