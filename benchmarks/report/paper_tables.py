"""Each problem of Binois, Collier and Ozik: their finding, beside their rule and our default."""

from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.harness.suites import SUITES
from benchmarks.report.paired import LEAST_PAIRS, compare
from benchmarks.report.summary import Series, load
from benchmarks.report.tables import markdown, number

RULE, DEFAULT = "qhsri-paper", "qhsri"
_RIVALS = (RULE, "qlogei", "qaei", "qlognei", "qlognehvi", "thompson", "pf", "sobol")
# By problem and q. The seconds are those of a whole run, from the paper's two tables of timings.
_FINDINGS = {
    ("branin12", 10): "1,103 s, qEI 24,725 s. Level with qEI; ahead of PF and Thompson",
    ("branin12", 25): "451 s, qAEI 5,856 s. Ahead of PF and Thompson",
    ("hartmann12", 10): "969 s, qEI 24,258 s. Level with qEI; ahead of PF and Thompson",
    ("hartmann12", 25): "419 s, qAEI 4,585 s. Level with PF; ahead of Thompson",
    ("noisy-branin", 25): "57 s, Thompson 305 s. Ahead of PF and Thompson; under 20% distinct",
    ("noisy-hartmann6", 25): "288 s, Thompson 5,327 s. Level with it and PF; under 20% distinct",
    ("p1-6d", 50): "678 s, qEHI 16,308 s. Level with PF; ahead of qEHI",
    ("p2-6d", 50): "635 s, qEHI 14,022 s. Likewise",
    ("p1-6d", 25): "Not the paper's q: here for qLogNEHVI, which is too slow at 50",
    ("p2-6d", 25): "Likewise",
    ("noisy-p1", 50): "567 s, qEHI 35,350 s. Ahead of random search",
    ("noisy-p2", 50): "608 s, qEHI 37,386 s. Likewise",
    ("lander-small", 100): "Ahead of the hand-made controller, in one run",
    ("cnn", 200): "Ahead of random search",
    ("citycovid", 25): "Ahead of random search, with q up to 2,500",
}


def make_tables(results: Path) -> dict[str, str]:
    """The table "paper-findings", from every suite's runs of those problems at those q."""
    found = defaultdict(list)
    for suite in SUITES:
        for series in (s for group in load(results / suite).values() for s in group):
            if len(series.done) >= LEAST_PAIRS:
                found[series.case.problem, series.case.q].append(series)
    rows = [
        {
            "problem, q": f"{problem}, {q}",
            "the paper reports": finding,
            "its rule here": _cell(RULE, found[problem, q]),
            "our default": _cell(DEFAULT, found[problem, q]),
        }
        for (problem, q), finding in _FINDINGS.items()
    ]
    return {"paper-findings": markdown(rows)}


def _longest(found: list[Series], method: str) -> Series | None:
    own = [series for series in found if series.case.method == method]
    return max(own, key=lambda series: series.case.batches, default=None)


def _cell(method: str, found: list[Series]) -> str:
    if (ours := _longest(found, method)) is None:
        return "Not run"
    if ours.has_optimum:
        final = f"gap {number(np.median(list(ours.final_gaps().values())))}"
    else:
        values, baseline = ours.trace("estimated")[:, -1], ours.runs[0].get("baseline")
        final = f"value {number(np.median(values))}"
        if baseline is not None:
            final += f", above the hand-made in {(values > baseline).sum()} of {len(values)}"
    facts = [final, f"{number(np.median(ours.elapsed('cpu')[:, -1]))} s"]
    facts += [f"{ours.unique_share:.0%} distinct"] * ours.noisy
    verdicts: dict[str, list[str]] = {"ahead": [], "tie": [], "behind": []}
    for rival in filter(None, (_longest(found, name) for name in _RIVALS if name != method)):
        # The paper's rule must share its model with a rival. The default brings its own.
        shares = method == RULE and rival.case.method != "sobol"
        own = _longest(
            [s for s in found if not shares or s.case.kernel == rival.case.kernel], method
        )
        batches = min(rival.case.batches, own.case.batches) if own else 0
        result = own and compare(_after(own, batches), _after(rival, batches))
        if result and result.verdict in verdicts:
            when = f" ({batches})" * (batches < ours.case.batches)
            verdicts[result.verdict].append(rival.label + when)
    words = {"ahead": "Ahead of", "tie": "Tied with", "behind": "BEHIND"}
    said = [f"{words[key]} {', '.join(names)}" for key, names in verdicts.items() if names]
    return ". ".join([f"{ours.case.batches} batches: {', '.join(facts)}", *said])


def _after(series: Series, batches: int) -> Series:
    """The runs as they stood after so many batches. No method knows how many it will get."""
    runs = [
        run | {"trace": {key: steps[: batches + 1] for key, steps in run["trace"].items()}}
        for run in series.done
    ]
    return replace(series, runs=runs)
