from html.parser import HTMLParser

import numpy as np
import pytest
import torch

from botorch_qhsri import Campaign, Optimizer
from botorch_qhsri._study.report import diagnostics
from botorch_qhsri._study.report.failures import grouped
from botorch_qhsri._study.report.page import write_report
from botorch_qhsri._study.report.view import View
from tests.study.helpers import square

NASTY = "</title><script>alert(1)</script><img src=x onerror='a'>\"&amp;"
TAGS = "html head meta title style body h1 h2 p div table tr th td figure figcaption svg path g"
TAGS += " text rect details summary b pre"


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.attributes, self.texts = set(), [], []
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.attributes += attributes

    def handle_data(self, text):
        self.texts.append(text)


@pytest.mark.slow
@pytest.mark.parametrize("objectives", [[NASTY + "y"], [NASTY + "y", "z"]])
def test_the_page_stands_alone_and_text_stays_text(tmp_path, objectives):
    parameters = {NASTY: {"low": 1e-3, "high": 1, "log": True}, "k": {"choices": [NASTY, "b"]}}
    directions = dict.fromkeys(objectives, "min")
    campaign = Campaign(square(name=NASTY, parameters=parameters, objectives=directions))
    rows = [{**row, NASTY + "y": row[NASTY], "z": -row[NASTY]} for row in campaign.ask(14)]
    campaign.tell([*rows[1:], {**rows[0], "failure": NASTY}])
    campaign.report(tmp_path / "a.html")
    page = Page(tmp_path / "a.html")
    assert page.tags == set(TAGS.split()) and page.texts.count(NASTY) >= 4
    assert not [name for name, _ in page.attributes if name in ("src", "href", "onerror")]
    assert not [path for name, path in page.attributes if name == "d" and "n" in path]  # nan, inf
    headings = {"Progress", "Parameter importance", "How well the model predicts", "Failures"}
    assert headings < set(page.texts) and ("hypervolume" in page.texts) == (len(objectives) == 2)


@pytest.mark.parametrize("Y", [[], [None], [1.0], [0.0, 0.0, 0.0], [1e-300, 1e30, -5.0]])
def test_any_state_of_a_campaign_has_a_page(tmp_path, Y):
    opt = Optimizer([[0.0, 2.0], [1.0, 2.0]], seed=0)
    opt.tell(opt.ask(3)[: len(Y)], Y)
    write_report(View(opt), tmp_path / "a.html")
    page = Page(tmp_path / "a.html")
    assert f"{Y.count(None)} of {len(Y)} evaluations failed." in page.texts
    assert not [path for name, path in page.attributes if name == "d" and "n" in path]


def test_importance_matches_the_sobol_indices_of_a_linear_function():
    opt = Optimizer([[0.0] * 3, [1.0] * 3], seed=0)
    X = opt.ask(30)
    opt.tell(X, 2 * X[:, 0] + X[:, 1])
    assert diagnostics.importance(opt)[:, 0] == pytest.approx([0.8, 0.2, 0], abs=0.07)


@pytest.mark.slow
def test_held_out_designs_are_really_unseen():
    X = torch.rand(30, 2, dtype=torch.float64)
    opt = Optimizer([[0.0] * 2, [1.0] * 2], 2, seed=0)
    opt.tell(X.repeat(2, 1), torch.stack([X.sum(-1), torch.randn(30)], 1).repeat(2, 1))
    result = diagnostics.held_out(opt)
    assert result.scores(0)[0] > 0.95 and result.scores(1)[0] < 0.4 and len(opt.X) == 60
    assert np.sort(result.observed[:, 0]) == pytest.approx(X.sum(-1).sort()[0].numpy())


def test_failures_are_grouped_whatever_arguments_they_quote():
    rng, errors = np.random.default_rng(0), [None]
    for i in range(8):
        x, kind = rng.normal(size=2) * 10.0 ** (3 - i), ["masks", "none"][i % 2]
        trace = 'Traceback (most recent call last):\n  File "sim.py", line 2, in f\n    run()\n'
        errors.append(f"{trace}CalledProcessError: Command '['./sim', '{x[0]}']' failed, status 1")
        errors.append(f"{trace}ValueError: bad x={x[1]} with {kind}: tensor([{x[0]},\n {x[1]}])")
        errors.append(f"no /tmp/run_{i}x/mesh at {x[0]}\nThe command ended with exit status 3.")
    errors += ["The command ended with exit status 4.", "KeyError: 'a'", "KeyError: 'b'"]
    groups = grouped(errors, ["masks", "none"])
    assert [len(group.positions) for group in groups] == [8, 8, 8, 1, 1, 1]
    assert groups[2].gist.startswith("The command ended with exit status 3. no /tmp/run_0x")
