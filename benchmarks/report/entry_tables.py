"""What each entry point gains: the README's figures, and the runs behind them."""

from pathlib import Path
from statistics import geometric_mean

from benchmarks.report import paired, scoreboard_tables
from benchmarks.report.summary import LABELS, Group, find, load, on_shared_seeds
from benchmarks.report.tables import interval, markdown, number

_ENTRIES = {
    "qlogei": "qLogEI or qLogNEHVI, on BoTorch's GP",
    "qhsri-generator": "optimize_qhsri, on the same GP",
    "qhsri-warped": 'optimize_qhsri, on fit_gp(warp="auto")',
    "qhsri": "Optimizer, or qhsri run",
    "thompson-warped": "a cheap rival: Thompson sampling, on the warped model",
}
_ON_EACH_MODEL = (
    *("qlogei", "qlogei-warped", "thompson", "thompson-warped"),
    *("qhsri-generator", "qhsri-warped", "qhsri"),
)
_CHEAP_PEERS = {
    "thompson": "Thompson sampling on an unwarped model",
    "peer": "an evolutionary method or a forest",
}


def make_tables(results: Path) -> dict[str, str]:
    """The tables "entry-points" and "warps", and the sentences "scoreboard-summary"."""
    single = list(load(results / "single").values())
    fronts = [g for g in load(results / "multi").values() if find(g, "qlognehvi")]
    rows = [
        {"you call": label}
        | _beside(single, method, "qlogei", "one objective: gap", "CPU s a batch")
        | _beside(
            fronts, method.replace("qlogei", "qlognehvi"), "qlognehvi", "fronts: gap", "CPU s"
        )
        for method, label in _ENTRIES.items()
    ]
    return {
        "entry-points": markdown(rows),
        "warps": markdown([_gaps(group) for group in single]),
        "scoreboard-summary": _scoreboard(results / "scoreboard" / "publishing"),
    }


def _beside(groups: list[Group], method: str, peer: str, gap: str, time: str) -> dict[str, str]:
    """The gap over the peer's, and the time of those same runs. Each problem counts once."""
    found = [(find(group, method), find(group, peer)) for group in groups]
    pairs = list(filter(None, (on_shared_seeds(list(pair)) for pair in found if all(pair))))
    if not pairs:
        return {gap: "not run", time: ""}
    ratios = paired.geometric_mean([paired.compare(*pair).value for pair in pairs])
    seconds = geometric_mean(ours.per_batch("cpu") for ours, _ in pairs)
    return {gap: "1" if method == peer else interval(ratios), time: number(seconds)}


def _gaps(group: Group) -> dict[str, str]:
    shown = on_shared_seeds([s for name in _ON_EACH_MODEL if (s := find(group, name))])
    gaps = {s.case.method: number(geometric_mean(s.final_gaps().values())) for s in shown}
    return {"problem": group[0].case.problem} | {
        LABELS[name]: gaps.get(name, "") for name in _ON_EACH_MODEL
    }


def _scoreboard(folder: Path) -> str:
    runs = scoreboard_tables.stored(folder, ("qhsri", *_CHEAP_PEERS))
    if not (ours := runs.pop("qhsri", None)):
        return "No runs are stored."
    lines = [f"In {len(ours)} families of {sum(map(len, ours.values()))} problems in all:", ""]
    for name, theirs in runs.items():
        sides: dict[str, list[str]] = {"ahead": [], "tied": [], "behind": []}
        for family in ours:
            if groups := scoreboard_tables.pairs(ours, theirs, family, "score"):
                mean, half = scoreboard_tables.interval([g[:, 0] - g[:, 1] for g in groups])
                side = "ahead" if mean > half else "behind" if mean < -half else "tied"
                sides[side].append(f"`{family}`")
        tied, behind = (", ".join(sides[side]) or "none" for side in ("tied", "behind"))
        lines.append(
            f"- Against {_CHEAP_PEERS[name]}, we are ahead in {len(sides['ahead'])}; "
            f"tied in {tied}; behind in {behind}."
        )
    return "\n".join(lines)
