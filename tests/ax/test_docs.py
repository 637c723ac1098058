import re
from pathlib import Path

PAGE = Path(__file__).parents[2] / "docs" / "ax.md"


def test_examples_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in re.findall(r"```python\n(.*?)```", PAGE.read_text(), flags=re.DOTALL):
        exec(compile(block, PAGE.name, "exec"), names)
    assert names["booth"](**names["best"]) < 1
    assert len(names["resumed"]) == 500
    assert sum(names["batch"].arm_weights.values()) == 100
