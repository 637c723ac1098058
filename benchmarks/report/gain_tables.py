"""The table of `experiments.gain`."""

from pathlib import Path

import numpy as np

from benchmarks.harness.results import read
from benchmarks.report.tables import markdown

GAIN = Path("campaign/gain.json")


def make_tables(results: Path) -> dict[str, str]:
    """The table "gain", if `results` holds its record."""
    if not (results / GAIN).exists():
        return {}
    record = read(results / GAIN)
    groups = {family: list(runs.values()) for family, runs in record["runs"].items()}
    groups["all"] = [run for runs in groups.values() for run in runs]
    method = (
        f"`python -m benchmarks gain`: the smaller cases of [the scoreboard](scoreboard.md), at "
        f"commit {record['commit']}. The true gain of the answer in each batch, over the expected."
    )
    rows = [{"family": family, **_compared(runs)} for family, runs in groups.items()]
    return {"gain": f"{method}\n\n{markdown(rows)}"}


def _compared(runs: list[list]) -> dict[str, object]:
    steps = [step for run in runs for step in run]
    expected, followed = np.reshape([step for step in steps if step[0] is not None], (-1, 2)).T
    more, less = followed > 10 * expected, followed < expected / 10
    shares = {"under a tenth": less, "within a factor of 10": ~more & ~less, "over 10 times": more}
    return {
        "runs": len(runs),
        "batches with an estimate": f"{len(expected)} of {len(steps)}",
        **{name: f"{mask.mean():.0%}" if len(mask) else "" for name, mask in shares.items()},
    }
