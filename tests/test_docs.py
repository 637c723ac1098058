"""The examples in the docs run, and their links lead somewhere."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])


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


def test_noise():
    names = run("docs/noise.md")
    assert names["runs"].sum() == 1000
    assert len(names["designs"]) < 50


def test_ax(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = run("docs/ax.md")
    assert names["booth"](**names["best"]) < 1
    assert len(names["resumed"]) == 500
    assert sum(names["batch"].arm_weights.values()) == 100


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
