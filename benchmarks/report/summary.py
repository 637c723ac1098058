"""Stored runs, grouped and reduced to the curves that tables and figures show."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from benchmarks.harness import results
from benchmarks.harness.loop import Case
from benchmarks.problems import PROBLEMS

_RETIRED = {"qhsri-0.1": "qHSRI 0.1", "qhsri-generator-0.1": "generator 0.1"}  # in older folders
LABELS = {
    "qhsri": "Optimizer",
    "qhsri-distinct": "Optimizer, no replicates",
    "qhsri-generator": "generator",
    "qhsri-warped": "generator, warped",
    **_RETIRED,
    "qhsri-paper": "paper's rule",
    "pf": "PF",
    "qlogei": "qLogEI",
    "qlogei-warped": "qLogEI, warped",
    "qaei": "qAEI",
    "top-ei": "largest EI",
    "qlognei": "qLogNEI",
    "qlogehvi": "qLogEHVI",
    "qlognehvi": "qLogNEHVI",
    "thompson": "Thompson",
    "thompson-warped": "Thompson, warped",
    "turbo": "TuRBO",
    "cma": "CMA-ES",
    "tpe": "TPE",
    "sobol": "Sobol",
}
# BBOB's own target; the other optima are known to about six digits.
_BBOB_FLOOR, _FLOOR = 1e-8, 1e-5
_HALF_A_BARREL = 1 / 60  # of the best 30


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
    def is_peer(self) -> bool:
        return not self.case.method.startswith("qhsri")

    @property
    def floor(self) -> float:
        """Smaller gaps count as this one, so that ratios stay finite and mean something."""
        if self.case.problem == "barrel":
            return _HALF_A_BARREL
        return _BBOB_FLOOR if self.case.problem.startswith("bbob") else _FLOOR

    @property
    def has_optimum(self) -> bool:
        return self.runs[0]["optimum"] is not None

    @property
    def noisy(self) -> bool:
        return any(run["trace"]["predicted"][-1] is not None for run in self.runs)

    @property
    def unique_share(self) -> float:
        """The median share of a run's evaluations that were distinct designs."""
        return float(np.median(self.trace("unique")[:, -1] / self.trace("evaluations")[:, -1]))

    def trace(self, key: str) -> np.ndarray:
        """Seeds x steps; NaN where nothing was measured."""
        return np.array([run["trace"][key] for run in self.done], dtype=float)

    def gap(self, key: str = "estimated") -> np.ndarray:
        """Seeds x steps: the optimum minus the score `key`."""
        return np.array([[run["optimum"]] for run in self.done]) - self.trace(key)

    def by_seed(self, values: np.ndarray) -> dict[int, float]:
        """`values`, one for each finished run, by its seed."""
        return {run["seed"]: value for run, value in zip(self.done, values.tolist(), strict=True)}

    def final_gaps(self) -> dict[int, float]:
        """By seed: the last gap of the estimate, or the floor."""
        return self.by_seed(self.gap()[:, -1].clip(self.floor)) if self.done else {}

    def per_batch(self, clock: str) -> float:
        """Median over seeds of the mean seconds to fit and to choose a batch."""
        return float(np.median(self.elapsed(clock)[:, -1])) / self.case.batches

    def elapsed(self, clock: str) -> np.ndarray:
        """Seeds x steps: seconds of fitting and choosing so far."""
        return (self.trace(f"fit_{clock}") + self.trace(f"select_{clock}")).cumsum(1)


def band(values: np.ndarray) -> np.ndarray:
    """The 5%, 50% and 95% quantiles over seeds (the first axis)."""
    return np.quantile(values, [0.05, 0.5, 0.95], axis=0)


Group = list[Series]
"""The methods that ran one problem on one budget."""


def load(folder: Path) -> dict[str, Group]:
    """The cases in `folder`, grouped by problem and budget."""
    found = [
        Series(Case(**content["case"]), content["device"], content["dtype"], content["runs"])
        for content in results.read_folder(folder)
        if "case" in content
    ]
    order = {name: index for index, name in enumerate([*PROBLEMS, *LABELS])}
    found.sort(
        key=lambda s: (order.get(s.case.problem, -1), s.case.q, order.get(s.case.method, -1))
    )
    groups: dict[str, Group] = {}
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


def on_shared_seeds(group: Group) -> Group:
    """The methods that finished a run, each cut to the seeds that all of them finished."""
    group = [series for series in group if series.done]
    seeds = [{run["seed"] for run in series.done} for series in group]
    shared = set.intersection(*seeds) if seeds else set()
    cut = [replace(s, runs=[run for run in s.done if run["seed"] in shared]) for s in group]
    return cut if shared else []


def find(group: Group, *methods: str) -> Series | None:
    """The first of `methods` that has finished runs in `group`."""
    return next((s for name in methods for s in group if s.case.method == name and s.done), None)


def subject(group: Group) -> Series | None:
    """What the others are compared with: the product or, until that has run, its nearest form."""
    return find(group, "qhsri", "qhsri-generator", *_RETIRED, "qhsri-paper")
