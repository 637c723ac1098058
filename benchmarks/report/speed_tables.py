"""The tables of `experiments.speed`."""

from collections.abc import Iterator
from pathlib import Path

from benchmarks.harness.results import read
from benchmarks.report.tables import markdown

# The most Cholesky factorisations that a step should cost, by designs and objectives.
_STEP_GOALS = {(1000, 1): 3, (2900, 1): 7, (2900, 2): 14, (10_000, 1): 12, (100_000, 1): 40}
_PEER_GOALS = {"joint qLogNEI": 200, "pathwise Thompson sampling": 12}
_COUNT_GOALS = {1: {"operations": 2500, "syncs": 25}, 2: {"operations": 6000, "syncs": 60}}

Rows = list[dict]


def make_tables(results: Path) -> dict[str, str]:
    """A table "speed-NAME" for each section that `results` holds, and two that sum them up."""
    records = {path.stem: read(path) for path in sorted((results / "speed").glob("*.json"))}
    rows = {name: record["rows"] for name, record in records.items()}
    made = {f"speed-{name}": _TABLES[name](rows[name]) for name in _TABLES if name in rows}
    if goals := [_judged(*goal) for goal in _goals(rows)]:
        made["speed-goals"] = markdown(goals)
    if records:
        made["speed-setup"] = _setup(records)
    return made


def profile_table(rows: Rows) -> str:
    def title(row: dict) -> str:
        kind = "replicating" if row["replicate"] else "distinct"
        return f"{row['objectives']} objective(s), q = {row['q']:,}, {kind}"

    lines = [
        {"": stage} | {title(r): f"{r['shares'][stage]:.0%}" for r in rows}
        for stage in rows[0]["shares"]
    ]
    for name, key in (("tensor operations", "operations"), ("host syncs", "syncs")):
        lines.append({"": name} | {title(row): f"{row[key]:,}" for row in rows})
    return markdown(lines)


def _short(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}" if value >= 1 else f"{value:.2g}"


def _both(row: dict) -> float:
    return row["fit"] + row["choose"]


def _over_a_step(row: dict, key: str) -> float:
    """The median over the turns, if that is stored."""
    return row.get(f"{key}_ratio", row[key] / _both(row))


def _steps(rows: Rows) -> str:
    return markdown(
        [
            {
                "designs": f"{row['designs']:,}",
                "objectives": row["objectives"],
                "model": row["model"],
                "fit, s": _short(row["fit"]),
                "choose, s": _short(row["choose"]),
                "both, in factorisations": _short(_both(row) / row["unit"]),
                "both on two threads, s": _short(row["two_threads"])
                if "two_threads" in row
                else "",
                "Optimizer.ask, s": _short(row["optimizer"]),
                "peak GB": _short(row["gigabytes"]),
                "error": _short(row["error"]),
            }
            for row in rows
        ]
    )


def _switch(rows: Rows) -> str:
    return markdown(
        [row | {"designs": f"{row['designs']:,}", "error": f"{row['error']:.3f}"} for row in rows]
    )


def _pairs(rows: Rows) -> str:
    return markdown(
        [
            {
                "job": row["job"],
                "our s": _short(row["seconds"]),
                "peer": row["other"],
                "its s": _short(row["other_seconds"]),
                "its time over ours": _short(row["other_seconds"] / row["seconds"]),
            }
            for row in rows
        ]
    )


def _variants(rows: Rows) -> str:
    return markdown(
        [{"q": f"{r['q']:,}", "batch": r["batch"], "s": _short(r["seconds"])} for r in rows]
    )


def _pool(rows: Rows) -> str:
    return markdown(
        [
            {
                **{key: f"{row[key]:,}" for key in ("rows", "observations", "q")},
                "s": _short(row["seconds"]),
                "peak GB": _short(row["gigabytes"]),
                "without screening, s": _short(row["unscreened"]),
                "same batch": "yes" if row["same_batch"] else "no",
                "chunked posterior, s": _short(row["chunked"]),
            }
            for row in rows
        ]
    )


def _citycovid(rows: Rows) -> str:
    return markdown(
        [
            {
                **{key: f"{row[key]:,}" for key in ("runs", "designs")},
                "fit, s": _short(row["fit"]),
                "choose, s": _short(row["choose"]),
                "both, in factorisations": _short(_both(row) / row["unit"]),
                "peak GB": _short(row["gigabytes"]),
                "designs in the batch": row["distinct"],
                "error": _short(row["error"]),
            }
            for row in rows
        ]
    )


def _setup(records: dict[str, dict]) -> str:
    sections: dict[tuple, list[str]] = {}
    for name, record in records.items():
        machine, settings = record["environment"], record["settings"]
        hardware = machine["gpu"] or machine["cpu"]
        key = record["commit"], hardware, machine["torch"], machine["botorch"], settings["clock"]
        sections.setdefault(key, []).append(name + " (small sizes)" * settings["small"])
    columns = ("commit", "hardware", "torch", "BoTorch", "clock")
    return markdown(
        [
            {"sections": ", ".join(names), **dict(zip(columns, key, strict=True))}
            for key, names in sections.items()
        ]
    )


def _goals(rows: dict[str, Rows]) -> Iterator[tuple[str, float, str, float]]:
    """What was measured, its value, and the relation to a limit that it should have."""
    if steps := [
        r for r in rows.get("steps", []) if (r["designs"], r["objectives"]) in _STEP_GOALS
    ]:
        for row in steps:
            name = f"factorisations, {row['designs']:,} designs, {row['objectives']} objective(s)"
            yield (
                name,
                _both(row) / row["unit"],
                "≤",
                _STEP_GOALS[row["designs"], row["objectives"]],
            )
            if row["designs"] == 10_000:
                yield "error at 10,000 designs", row["error"], "≤", 0.42
        yield "peak GB of any step", max(row["gigabytes"] for row in steps), "≤", 2
        worst = max(_over_a_step(row, "optimizer") for row in steps)
        yield "time of Optimizer.ask over that of a step, at worst", worst, "≤", 2
        if ratios := [_over_a_step(r, "two_threads") for r in steps[1:] if "two_threads" in r]:
            yield (
                "time on two threads over that on one, at worst above 1,000 designs",
                max(ratios),
                "≤",
                1,
            )
    if "switch" in rows:
        _, exact, local = rows["switch"]
        yield (
            "LocalGP's error over the exact GP's, at the switch",
            local["error"] / exact["error"],
            "≤",
            1.02,
        )
    for row in rows.get("peers", []):
        if goal := _PEER_GOALS.get(row["other"]):
            yield (
                f"time of {row['other']} over ours",
                row["other_seconds"] / row["seconds"],
                "≥",
                goal,
            )
    for row in rows.get("pool", []):
        yield (
            "time of a pool's chunked posterior over ours",
            row["chunked"] / row["seconds"],
            "≥",
            20,
        )
    for row in rows.get("profile", []):
        for key, goal in _COUNT_GOALS[row["objectives"]].items():
            if row["q"] == 100 and not row["replicate"]:
                yield f"{key} at q = 100, {row['objectives']} objective(s)", row[key], "≤", goal


def _judged(name: str, value: float, relation: str, limit: float) -> dict:
    met = value <= limit if relation == "≤" else value >= limit
    return {
        "figure": name,
        "measured": _short(value),
        "goal": f"{relation} {limit:,}",
        "met": "yes" if met else "no",
    }


_TABLES = {
    "steps": _steps,
    "switch": _switch,
    "peers": _pairs,
    "pool": _pool,
    "citycovid": _citycovid,
    "profile": profile_table,
    "variants": _variants,
    "layers": _pairs,
}
