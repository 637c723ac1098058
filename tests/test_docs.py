"""The examples in the docs run, and their links lead somewhere."""

import re
import runpy
from pathlib import Path

import pytest

from botorch_qhsri import Campaign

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
CHECKED_ABOVE = {"README.md", "drop-in.md", "noise.md", "ax.md", "adapters.md"}
OTHERS = [p for p in PAGES if p.name not in CHECKED_ABOVE and "```python" in p.read_text("utf-8")]


@pytest.mark.slow
@pytest.mark.parametrize("page", OTHERS, ids=lambda page: page.name)
def test_every_other_example_runs(page):
    assert run(page).keys() > {"__builtins__"}


def test_the_api_reference_is_current():
    script = runpy.run_path(str(ROOT / "scripts" / "api.py"))
    assert script["PAGE"].read_text("utf-8") == script["make_page"](), "run scripts/api.py"


def test_the_readmes_study_is_valid():
    (study,) = re.findall(r"```toml\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.DOTALL)
    Path("study.toml").write_text(study)
    assert {row["policy"] for row in Campaign("study.toml").ask(8)} == {"none", "masks"}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
