"""The examples in the docs run, and their links lead somewhere."""

import re
import runpy
from pathlib import Path

import pandas
import pytest

from botorch_qhsri._study.cli import main

ROOT = Path(__file__).parents[1]
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(page):
    names = {}
    for block in re.findall(r"```python\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL):
        exec(compile(block, page, "exec"), names)
    return names


def test_readme():
    assert run("README.md")["candidates"].shape == (1000, 6)


def test_drop_in():
    names = run("docs/drop-in.md")
    assert names["batch"].shape == (500, 3)
    assert names["counts"].sum() == 1000
    assert len(names["more"]) == 50
    assert (names["refined"] - 0.3).norm(dim=-1).min() < 0.05


def test_noise():
    names = run("docs/noise.md")
    assert names["runs"].sum() == 1000
    assert len(names["designs"]) < 200  # as the page says


@pytest.mark.slow
def test_ax():
    names = run("docs/ax.md")
    assert names["booth"](**names["best"]) < 1
    assert len(names["resumed"]) == 500
    assert sum(names["batch"].arm_weights.values()) == 100


# tests/adapters runs adapters.md, as a script.
CHECKED_ABOVE = {"README.md", "drop-in.md", "noise.md", "ax.md", "adapters.md", "tutorial.md"}
OTHERS = [p for p in PAGES if p.name not in CHECKED_ABOVE and "```python" in p.read_text("utf-8")]


@pytest.mark.slow
@pytest.mark.parametrize("page", OTHERS, ids=lambda page: page.name)
def test_every_other_example_runs(page):
    assert run(page).keys() > {"__builtins__"}


def test_the_api_reference_is_current():
    script = runpy.run_path(str(ROOT / "scripts" / "api.py"))
    assert script["PAGE"].read_text("utf-8") == script["make_page"](), "run scripts/api.py"


@pytest.mark.closed_loop
def test_the_tutorial(capsys):
    page = (ROOT / "docs/tutorial.md").read_text("utf-8")
    for name, content in re.findall(r"```\w+\n# (\S+)\n(.*?)```", page, re.DOTALL):
        Path(name).write_text(content)
    for line in re.findall(r"^qhsri (.*)", page, re.MULTILINE):
        if line.startswith("tell"):
            plate = pandas.read_csv("plate1.csv")
            plate["titre"] = plate["id"] % 3 / 10 - (plate["pH"] - 7) ** 2
            plate.to_csv("plate1.csv", index=False)
        assert main(line.split()) == 0, capsys.readouterr().err
    assert pandas.read_csv("draws.csv").median().tolist() == pytest.approx([1.2, 0.2, 10], rel=0.2)
    assert pandas.read_csv("plate2.csv")["pH"].median() == pytest.approx(7, abs=0.5)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
