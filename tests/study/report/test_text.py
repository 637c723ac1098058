import io
import sys
from pathlib import Path

import pytest

from botorch_qhsri import Campaign
from botorch_qhsri._study.report.failures import grouped
from botorch_qhsri._study.sheets.cells import as_text, read_number
from tests.study.helpers import write

STUDY = '[parameters]\nkind = {{ choices = ["a{}b", "c"] }}\n[objectives]\ny = "min"\n'


@pytest.mark.slow
@pytest.mark.parametrize("piece", ["x", "a.b-", "1", "jan", "\n", "The command x\n"])
def test_very_long_texts_are_got_through(piece):
    """In quadratic time each would take many minutes."""
    text = piece * (200_000 // len(piece)) + "1!"
    assert len(grouped([f"{text} 1", f"{text} 2"])) == 1
    assert as_text(text) == text and read_number(text) is None


@pytest.mark.slow
@pytest.mark.parametrize("mark", ["\u202e", "\u2067", "\u2028"])
def test_a_mark_that_turns_or_breaks_a_line_is_spelled_out(qhsri, mark):
    spelled = ascii(mark)[1:-1]
    campaign = Campaign(write(STUDY.format(spelled)))
    campaign.tell([{"kind": f"a{mark}b", "y": 1}, {"kind": "c", "failure": f"no{mark}go"}])
    shown = qhsri("show study.toml --report report.html")
    for text in (shown, Path("report.html").read_text("utf-8"), qhsri("show study.toml --csv -")):
        assert mark not in text and f"a{spelled}b" in text
    Path("a.csv").write_text(f"kind,y,x{mark}x\nc,2,\n", "utf-8")
    assert f"x{spelled}x" in qhsri("tell study.toml a.csv")
    for name in ("all.csv", "all.xlsx"):
        qhsri(f"show study.toml --csv {name}")
        assert campaign.tell(name).repeated == 3


def test_a_long_message_without_spaces_and_a_label_that_the_console_lacks_are_shown(qhsri):
    campaign = Campaign(write(STUDY.format("\u03b1")))
    campaign.tell([{"kind": "a\u03b1b", "y": 1}, {"kind": "c", "failure": "x" * 1000}])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sys, "stdout", console := io.TextIOWrapper(io.BytesIO(), "ascii"))
        qhsri("show study.toml")
    assert rb"a\u03b1b" in console.buffer.getvalue() and b"xx [...]" in console.buffer.getvalue()
