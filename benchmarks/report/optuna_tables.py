"""The table of `experiments.optuna_waves`."""

from collections import defaultdict
from pathlib import Path
from statistics import median

from benchmarks.harness.results import read_folder
from benchmarks.report.paired import LEAST_PAIRS, geometric_mean
from benchmarks.report.tables import markdown, number

_LABELS = {"qhsri": "QHSRISampler", "tpe": "TPESampler", "gp": "GPSampler"}
_SOLVED = 1e-6  # smaller gaps count as this in a ratio


def make_tables(results: Path) -> dict[str, str]:
    """The table "optuna-waves". Each peer meets our sampler on the seeds that both have run."""
    cases: dict[tuple, dict[str, dict[int, dict]]] = defaultdict(dict)
    for file in read_folder(results / "optuna"):
        runs = {run["seed"]: run for run in file["runs"]}
        cases[file["problem"], file["waves"], file["size"]][file["sampler"]] = runs
    rows, used = [], []
    for (problem, waves, size), samplers in cases.items():
        for peer in ("tpe", "gp"):
            ours, theirs = samplers.get("qhsri", {}), samplers.get(peer, {})
            if pairs := [(ours[seed], theirs[seed]) for seed in ours if seed in theirs]:
                case = {"problem": f"{problem}, {waves} x {size}", "peer": _LABELS[peer]}
                rows.append(case | _compared(pairs))
                used += [own for own, _ in pairs]
    if not rows:
        return {"optuna-waves": "No runs are stored."}
    commits = ", ".join(sorted({str(run["commit"]) for run in used}))
    machine = used[0]["environment"]
    method = (
        "`python -m benchmarks optuna`, and with `--conditional` the rows of 5 x 30: waves x "
        "trials, of which the first wave is random "
        "and shared. Medians of the final gap to the optimum, and of the CPU seconds spent asking "
        "and telling after the first wave. Ratios are geometric means of gaps, floored at 1e-6, "
        "with 95% intervals from five seeds on. No `search_space` is given. TPE is multivariate "
        "with a constant liar, and "
        "`GPSampler` has `deterministic_objective=True` and counts running trials. "
        f"Optuna {machine['optuna']}, commit {commits}, {machine['cpu']}, one thread."
    )
    return {"optuna-waves": f"{method}\n\n{markdown(rows)}"}


def _compared(pairs: list[tuple[dict, dict]]) -> dict[str, str]:
    gaps = [(own["gaps"][-1], other["gaps"][-1]) for own, other in pairs]
    ours, theirs = (median(run["cpu"] for run in runs) for runs in zip(*pairs, strict=True))
    return {
        "our gap": number(median(own for own, _ in gaps)),
        "its gap": number(median(other for _, other in gaps)),
        "ours over its": _ratio([max(own, _SOLVED) / max(other, _SOLVED) for own, other in gaps]),
        "seeds that we win": f"{sum(own < other for own, other in gaps)} of {len(pairs)}",
        "our CPU s": number(ours),
        "its CPU s": number(theirs),
    }


def _ratio(ratios: list[float]) -> str:
    mean = geometric_mean(ratios)
    assert mean is not None
    interval = f" ({mean.low:.2g} to {mean.high:.2g})" if mean.pairs >= LEAST_PAIRS else ""
    return f"{mean.value:.2g}{interval}"
