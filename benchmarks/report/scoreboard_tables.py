"""The scoreboard: a row for each family, and paired differences with 95% intervals."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from scipy import stats

from benchmarks.harness.results import read

Runs = Mapping[str, Mapping[str, Mapping[str, float]]]  # by family, then by case
BASELINES = ("8259783", "random", "paper", "thompson", "peer")
OVERALL = "overall"


def stored(folder: Path, names: tuple[str, ...] = BASELINES) -> dict[str, Runs]:
    paths = {name: folder / f"{name}.json" for name in names}
    return {name: read(path)["runs"] for name, path in paths.items() if path.exists()}


def interval(groups: list[np.ndarray]) -> tuple[float, float]:
    """The mean of the groups' means, and half the width of Welch's 95% interval for it."""
    mean = float(np.mean([group.mean() for group in groups]))
    if min(map(len, groups)) < 2:
        return mean, np.inf
    variances = np.array([group.var(ddof=1) / len(group) for group in groups])
    if not variances.any():
        return mean, 0.0
    dof = variances.sum() ** 2 / (variances**2 / [len(group) - 1 for group in groups]).sum()
    return mean, float(stats.t.ppf(0.975, dof) * np.sqrt(variances.sum()) / len(groups))


def pairs(ours: Runs, theirs: Runs, family: str, key: str) -> list[np.ndarray]:
    """For `family`, or overall for each family: `n x 2` values of `key` in the cases both ran."""
    groups = []
    for name in ours if family == OVERALL else [family]:
        other = theirs.get(name, {})
        shared = [case for case, run in ours[name].items() if case in other and key in run]
        groups.append(np.array([[ours[name][case][key], other[case][key]] for case in shared]))
    return [group for group in groups if len(group)]


def difference(ours: Runs, theirs: Runs, family: str) -> str:
    """Our score less theirs, in points. It is bold unless we are clearly ahead."""
    if not (groups := pairs(ours, theirs, family, "score")):
        return ""
    mean, half = interval([100 * (group[:, 0] - group[:, 1]) for group in groups])
    text = f"{mean:+.1f} ± {half:.1f}"
    return text if mean > half else f"**{text}**"


def ratios(ours: Runs, theirs: Runs, family: str) -> list[str]:
    """Ours over theirs: the geometric mean of the gaps, and the total CPU time."""
    gaps, seconds = (pairs(ours, theirs, family, key) for key in ("gap", "seconds"))
    logs = [np.log(group[:, 0] / group[:, 1]).mean() for group in gaps]
    own, other = np.vstack([[0, 0], *seconds]).sum(0)
    return [
        f"{np.exp(np.mean(logs)):.2g}" if gaps else "",
        f"{own / other:.2f}" if other > 0.05 * own else "",
    ]


def table(ours: Runs, others: Mapping[str, Runs]) -> str:
    """Markdown. Gaps and times are compared with the first of `others`."""
    first = next(iter(others), None)
    head = ["family", "cases", "score", "CPU s", *(f"over {name}" for name in others)]
    head += [f"gap / {first}", f"CPU / {first}"] if first else []
    rows = [head, ["---"] * len(head)]
    for family in [*ours, OVERALL]:
        scores, seconds = (pairs(ours, ours, family, key) for key in ("score", "seconds"))
        row = [family, str(sum(map(len, scores)))]
        row.append(f"{100 * np.mean([group.mean() for group in scores]):.1f}")
        row.append(f"{np.vstack(seconds).mean():.1f}")
        row += [difference(ours, theirs, family) for theirs in others.values()]
        rows.append(row + (ratios(ours, others[first], family) if first else []))
    return _markdown(rows)


def variants_table(folder: Path) -> str:
    """Each stored variant, or other seed, against the default on the families that it ran."""
    rows = [["variant", "argument", "families", "cases", "score less default's", "CPU / default"]]
    rows.append(["---"] * len(rows[0]))
    default = stored(folder, ("qhsri",)).get("qhsri", {})
    for path in sorted(folder.glob("*.json")):
        content = read(path)
        settings, runs = content["settings"], content["runs"]
        if settings["variant"] or settings["seed"]:
            argument = settings["variant"] or f"--seed {settings['seed']}"
            count = sum(map(len, pairs(runs, default, OVERALL, "score")))
            row = [path.stem.replace("-", " "), f"`{argument}`", ", ".join(runs), str(count)]
            gain = difference(runs, default, OVERALL).strip("*")
            rows.append([*row, gain, ratios(runs, default, OVERALL)[1]])
    return _markdown(rows)


def _markdown(rows: list[list[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def make_tables(results: Path) -> dict[str, str]:
    runs = stored(results / "scoreboard" / "publishing", ("qhsri", *BASELINES))
    made = {"scoreboard-variants": variants_table(results / "scoreboard" / "tuning")}
    ours = runs.pop("qhsri", None)
    made["scoreboard"] = table(ours, runs) if ours else "No runs are stored."
    return made
