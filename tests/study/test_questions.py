"""Arithmetic constraints, predictions, and what is said about the best design."""

import csv
import io
import math
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from botorch_qhsri import Campaign, Optimizer, QHSRIWarning
from botorch_qhsri._campaign.held_out import held_out_errors
from botorch_qhsri._models.kernel import Hyperparameters
from botorch_qhsri._study.file import read_study
from botorch_qhsri._study.report.charts import Axis, chart
from botorch_qhsri.plotting import plot_progress
from tests.study.helpers import square, write

BOX = """
seed = 0
[parameters]
width = { low = 1, high = 100, log = true }
height = { low = 1, high = 10 }
[objectives]
y = "maximize"
"""


@pytest.mark.parametrize(
    "text, slack",
    [
        ("a * b <= 0.2", lambda a, b: 0.2 - a * b),
        (
            "-a^2 + 1 / (b + 1) / 2 >= a - b - 0.1",
            lambda a, b: -(a**2) + 0.5 / (b + 1) - a + b + 0.1,
        ),
        ("2 ** -a ** 2 >= sqrt(abs(b - 2 * a))", lambda a, b: 2 ** -(a**2) - abs(b - 2 * a) ** 0.5),
        ("log(a + k) * 3 <= exp(b)", lambda a, b: math.exp(b) - 3 * math.log(a + 1)),
    ],
)
@given(a=st.floats(0, 1), b=st.floats(0, 1))
def test_arithmetic_means_what_it_does_in_python(text, slack, a, b):
    space = read_study(square(constants={"k": 1}, constraints={"c": text})).problem.space
    ((function, _),) = space.keywords()["nonlinear_inequality_constraints"]
    if abs(slack(a, b)) > 1e-6:
        assert space.contains({"a": a, "b": b}) == (slack(a, b) > 0)
        assert (function(torch.tensor([a, b], dtype=torch.float64)) > 0) == (slack(a, b) > 0)


@pytest.mark.parametrize(
    "text, message",
    [
        ("a * b == 1", "is an equality"),
        ("__import__('os') <= a", "'__import__' is not a parameter"),
        ("(a * b <= 1", "cannot be read"),
        ("2 * (3) <= 7", "at least one parameter"),
        ("(" * 60 + "a" + ")" * 60 + " <= 1", "more than 50 deep"),
        ("a * " * 600 + "a <= 1", "more than 1,000"),
    ],
    ids=range(6),
)
def test_bad_arithmetic_is_refused_by_name(text, message):
    with pytest.raises(ValueError, match=f"constraints.c: .*{message}"):
        Campaign(square(constraints={"c": text}))


@pytest.mark.slow
def test_asked_and_best_designs_meet_an_arithmetic_constraint(qhsri):
    campaign = Campaign(write(BOX + '[constraints]\narea = "width * height <= 10"'))
    rows = list(csv.DictReader(io.StringIO(qhsri("ask study.toml --q 10"))))
    campaign.tell([{**row, "y": row["width"]} for row in rows])
    rows += campaign.ask(6)
    assert all(float(row["width"]) * float(row["height"]) <= 10 + 1e-8 for row in rows)
    campaign.tell([{"width": 9.94, "height": 1.01, "y": 50}, {"width": 9, "height": 2, "y": 99}])
    assert campaign.best()[0]["y"] == 50  # the first misses by its rounding alone


@pytest.fixture
def measured():
    campaign = Campaign(write(BOX))
    grid = [{"width": w, "height": h} for w in (1, 3, 10, 30, 100) for h in (1, 4, 7, 10)]
    campaign.tell([{**x, "y": math.log10(x["width"]) - (x["height"] - 4) ** 2 / 9} for x in grid])
    return campaign


@pytest.mark.slow
def test_predictions_are_in_the_users_units(measured, qhsri):
    (row,) = measured.predict({"width": 20, "height": 4})
    assert row["width"] == 20 and row["y"] == pytest.approx(math.log10(20), abs=0.05)
    (wide,) = measured.predict({"width": 20, "height": 4}, level=0.99)
    assert wide["y_lower"] < row["y_lower"] < row["y"] < row["y_upper"] < wide["y_upper"]
    Path("a.csv").write_text("Height;width\n4;20\n")
    (printed,) = csv.DictReader(io.StringIO(qhsri("predict study.toml a.csv")))
    assert {name: float(cell) for name, cell in printed.items()} == pytest.approx(row)
    Path("a.csv").write_text("height,width\n4,200\n")
    assert "row 2, column 'width': 200 lies outside" in qhsri("predict study.toml a.csv", 2)
    assert len(Optimizer.read("study.jsonl").X) == 20


@pytest.mark.slow
def test_a_best_design_on_a_bound_is_pointed_out(measured, qhsri):
    remark = "The best design lies on the upper bound of width, so"
    assert (
        remark in qhsri("show study.toml --report a.html") and remark in Path("a.html").read_text()
    )
    write(BOX.replace("100", "1000"))
    assert "bound" not in qhsri("show study.toml")


def test_a_campaign_is_plotted_under_its_names(measured):
    from matplotlib.figure import Figure

    left, _ = plot_progress(measured, axes=Figure().subplots(1, 2)).axes
    assert left.get_ylabel() == "y" and left.lines[0].get_ydata()[-1] == 2


def test_held_out_errors_are_those_of_kriging_without_each_run():
    generator = torch.Generator().manual_seed(0)
    U, noise = torch.rand(5, 2, generator=generator).double(), torch.linspace(0.1, 0.5, 5).double()
    group, y = torch.tensor([0, 0, 0, 1, 2, 2, 3, 4]), torch.randn(8, generator=generator).double()
    prior = Hyperparameters("matern52", (), (0.5, 0.3), 2.0, 0.0, 1.0)
    K = prior.covariance(U[group], U[group]) + noise[group].diag() + 1e7  # any constant mean
    for i, error in enumerate(held_out_errors(prior, U, noise, group, y).tolist()):
        rest = torch.arange(8) != i
        guess = K[i, rest] @ torch.linalg.solve(K[rest][:, rest], y[rest])
        assert error == pytest.approx(float(y[i] - guess), abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("noisy", ["true", "false"])
def test_a_model_that_has_learnt_nothing_says_so(qhsri, noisy):
    campaign, words = Campaign(write(f"noisy = {noisy}" + BOX)), "runs of y no better than a"
    grid = [{"width": 2**i, "height": j + 1} for i in range(6) for j in range(6)]
    results = np.random.default_rng(0).normal(size=36)
    campaign.tell([{**x, "y": y} for x, y in zip(grid, results, strict=True)])
    assert words in " ".join(qhsri("show study.toml --report a.html").split())
    assert words in Path("a.html").read_text() and campaign.expected_gain() is None
    with pytest.warns(QHSRIWarning, match=words) if noisy == "true" else nullcontext():
        campaign.best()
    rows = [{**row, "y": row["y"] + row["height"]} for row in campaign.history()]
    campaign.tell(rows, replace=True)
    assert campaign.best() and "constant" not in qhsri("show study.toml")


@pytest.mark.parametrize("low, high", [(0.005, 0.1), (1, 99), (3, 16), (2, 9), (1e-5, 1)])
def test_the_ticks_of_a_log_axis_keep_apart(low, high):
    axis = Axis("x", low, high, log=True)
    places = axis.place(np.array([value for value, _ in axis.ticks()]), 0, 1)
    assert len(places) > 1 and np.diff(places).min() > 0.08


def test_long_labels_are_slanted_and_get_room():
    plain, labels = Axis("x", 0, 1), [(i, f"a long category {i}") for i in range(5)]
    assert "rotate(-45" not in chart(plain, plain, [])
    figure = chart(Axis("x", 0, 4, labels=labels), Axis("y", 1e6, 3e6), [])
    assert figure.count("rotate(-45") == 5 and "a long \u2026gory 4" in figure
    assert 'x="68.0"' in figure  # seven digits end here, clear of the title


@pytest.mark.slow
def test_with_many_parameters_each_gets_a_row_of_the_report():
    names = [f"p{i}" for i in range(14)]
    campaign = Campaign(square(parameters={name: {"low": 0, "high": 1} for name in names}))
    campaign.tell([dict.fromkeys([*names, "y"], value) for value in (0.25, 0.5)])
    campaign.report("a.html")
    assert "<tr><td>p13</td><td>0.25</td><td>0.5</td></tr>" in Path("a.html").read_text()
