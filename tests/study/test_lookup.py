"""Rows without ids are matched at a cost that does not follow the history."""

import sys
import tracemalloc

import pytest

from botorch_qhsri import Campaign
from tests.study.helpers import square


def work(call):
    """The lines of Python that `call` runs, and the most bytes that it holds, arrays included."""
    lines, before = 0, sys.gettrace()

    def count(*_):
        nonlocal lines
        lines += 1
        return count

    tracemalloc.start()
    sys.settrace(count)
    try:
        call()
        return lines, tracemalloc.get_traced_memory()[1]
    finally:
        sys.settrace(before)
        tracemalloc.stop()


@pytest.mark.slow
@pytest.mark.parametrize("history", ["distinct", "replicates", "pending", "corrected"])
def test_one_row_costs_the_same_after_any_history(history):
    def cost(n):
        campaign = Campaign(square(noisy=history == "replicates"), f"{n}.jsonl")
        a = [0.5 if history == "replicates" else i / n for i in range(n)]
        if history == "pending":
            with campaign._turn("ask") as ledger:
                ledger.ask([(x, 0.5) for x in a])
        else:
            campaign.tell([{"a": x, "b": 0.5, "y": i} for i, x in enumerate(a)])
        costs = []
        for i in range(1, 5):  # now and then a table doubles, which the least of a few leaves out
            row = {"a": a[i], "b": 0.5 if history != "distinct" else 0.25, "y": -i}
            costs.append(work(lambda row=row: campaign.tell([row], replace=True)))
        assert len(campaign.history()) == n + 4 * (history in ("distinct", "replicates"))
        return map(min, zip(*costs, strict=True))

    (lines, size), (more_lines, more_size) = cost(20), cost(4000)
    assert more_lines < 1.1 * lines and more_size < size + 4000


def test_corrections_abandonment_and_other_writers_are_followed():
    ours, theirs = Campaign(square(), "j.jsonl"), Campaign(square(), "j.jsonl")
    row = {"a": 0.5, "b": 0.5}
    assert ours.tell([row | {"y": 1}]).stored == ours.tell([row | {"y": 1}]).repeated == 1
    theirs.tell([row | {"id": 1, "y": 2}], replace=True)
    assert ours.tell([row | {"y": 2}]).repeated == 1
    with pytest.raises(ValueError, match=r"as id 1 with 2\.0"):
        ours.tell([row | {"y": 1}])
    first, second = ({"a": r["a"], "b": r["b"], "y": 0} for r in theirs.ask(2))
    assert ours.tell([first]).outside == 0
    theirs.abandon([3])
    assert ours.tell([second]).outside == 1
