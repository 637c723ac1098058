"""Stored runs, grouped and reduced to the curves that tables and figures show."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from benchmarks import results
from benchmarks.loop import Case
from benchmarks.methods import METHODS
from benchmarks.problems import PROBLEMS

LABELS = {
    "qhsri": "qHSRI",
    "qhsri-paper": "qHSRI, paper",
    "pf": "PF",
    "qlogei": "qLogEI",
    "qlognei": "qLogNEI",
    "qlogehvi": "qLogEHVI",
    "qlognehvi": "qLogNEHVI",
    "thompson": "Thompson",
    "sobol": "Sobol",
}


@dataclass
class Series:
    """The runs of one case. Runs that a limit ended count in `stopped` and nowhere else."""

    case: Case
    device: str
    dtype: str
    runs: list[dict]

    @property
    def done(self) -> list[dict]:
        return [run for run in self.runs if run["status"] == "done"]

    @property
    def stopped(self) -> list[str]:
        return [run["status"] for run in self.runs if run["status"] != "done"]

    @property
    def label(self) -> str:
        name = LABELS.get(self.case.method, self.case.method)
        usual = (self.device, self.dtype) == ("cpu", "float64")
        return name if usual else f"{name} ({self.device}, {self.dtype})"

    @property
    def setting(self) -> str:
        return f"{self.case.problem}, {self.case.batches} x {self.case.q}"

    @property
    def has_optimum(self) -> bool:
        return self.runs[0]["optimum"] is not None

    @property
    def noisy(self) -> bool:
        return any(run["trace"]["predicted"][-1] is not None for run in self.runs)

    def trace(self, key: str) -> np.ndarray:
        """Seeds x steps; NaN where nothing was measured."""
        return np.array([run["trace"][key] for run in self.done], dtype=float)

    def gap(self, key: str = "estimated") -> np.ndarray:
        """Seeds x steps: the optimum minus the score `key`."""
        return self.runs[0]["optimum"] - self.trace(key)

    def per_batch(self, stage: str, clock: str) -> float:
        """Median over seeds of the mean seconds of a batch's "fit" or "select" stage."""
        return float(np.median(self.trace(f"{stage}_{clock}")[:, 1:].mean(1)))

    def elapsed(self, clock: str) -> np.ndarray:
        """Seeds x steps: seconds of fitting and choosing so far."""
        return (self.trace(f"fit_{clock}") + self.trace(f"select_{clock}")).cumsum(1)


def band(values: np.ndarray) -> np.ndarray:
    """The 5%, 50% and 95% quantiles over seeds (the first axis)."""
    return np.quantile(values, [0.05, 0.5, 0.95], axis=0)


def load(folder: Path) -> dict[str, list[Series]]:
    """The cases in `folder`, grouped by problem and budget."""
    found = [
        Series(Case(**content["case"]), content["device"], content["dtype"], content["runs"])
        for content in results.read_folder(folder)
        if "case" in content
    ]
    order = {name: index for index, name in enumerate([*PROBLEMS, *METHODS])}
    found.sort(
        key=lambda s: (order.get(s.case.problem, -1), s.case.q, order.get(s.case.method, -1))
    )
    groups: dict[str, list[Series]] = {}
    for series in found:
        groups.setdefault(series.setting, []).append(series)
    return groups


def load_sweeps(folder: Path) -> list[dict]:
    """The sweep measurements in `folder`, each with its device and dtype."""
    return [
        {**row, "device": content["device"], "dtype": content["dtype"]}
        for content in results.read_folder(folder)
        for row in content.get("sweeps", [])
    ]


def rivals(group: list[Series]) -> tuple[Series, Series] | None:
    """qHSRI and the BoTorch method with the smallest median final gap, if the group has both."""
    usable = [series for series in group if series.done and series.has_optimum]
    ours = [series for series in usable if series.case.method == "qhsri"]
    peers = [s for s in usable if s.case.method not in ("qhsri", "qhsri-paper", "pf", "sobol")]
    if not ours or not peers:
        return None
    return ours[0], min(peers, key=lambda series: np.median(series.gap()[:, -1]))
