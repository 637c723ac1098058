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
    ],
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
    ],
)
def test_linear_constraints_are_read(text, weights, relation, bound):
    expected = LinearConstraint(weights, relation, bound)
    assert read_constraint(text, ["a", "b", "NaCl (g/L)"]) == expected


@pytest.mark.parametrize(
    "text", ["a * b <= 1", "a < 1", "a + b", "0 <= a <= 1", "a <=", "", "a/0=1"]
)
def test_other_expressions_are_refused(text):
    with pytest.raises(ValueError, match=re.escape(repr(text))):
        read_constraint(text, ["a", "b"])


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


def test_a_pool_may_state_its_encoding():
    data = POOL.replace("water", "вода").encode("cp1251")
    study = read_study(pool_study(data, {"file": "pool.csv", "encoding": "cp1251"}))
    assert study.problem.space.parameters["solvent"].values == ("вода", "007")
