"""The tables of `experiments.speed`."""

from pathlib import Path

from benchmarks.harness.results import read
from benchmarks.report.tables import markdown

Rows = list[dict]


def make_tables(results: Path) -> dict[str, str]:
    """A table "speed-NAME" for each section, whether or not `results` holds it."""
    return {f"speed-{name}": "No runs are stored." for name in _TABLES} | stored_tables(results)


def stored_tables(results: Path) -> dict[str, str]:
    """The tables of the sections that `results` holds, and one of their hardware."""
    records = {path.stem: read(path) for path in sorted((results / "speed").glob("*.json"))}
    made = {f"speed-{n}": table(records[n]["rows"]) for n, table in _TABLES.items() if n in records}
    return made | {"speed-setup": _setup(records)} if records else made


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
        [
            {
                "q": f"{row['q']:,}",
                "batch": row["batch"],
                "s": _short(row["seconds"]),
                "over the first row": _short(row["seconds"] / rows[0]["seconds"]),
                "in the top decile": f"{row['top']:.0%}" if "top" in row else "",
            }
            for row in rows
        ]
    )


def _campaigns(rows: Rows) -> str:
    return markdown(
        [
            {
                "campaign": row["kind"],
                "problems": row["problems"],
                "CPU s": _short(row["seconds"]),
                "over the first row": _short(row["seconds"] / rows[0]["seconds"]),
            }
            for row in rows
        ]
    )


def _single(rows: Rows) -> str:
    return markdown(
        [
            {
                "designs": f"{row['designs']:,}",
                "a whole step, s": _short(row["whole"]),
                "one more result and design, s": _short(row["kept"]),
                "over a whole step": _short(row["kept"] / row["whole"]),
                "every 20th, which refits, s": _short(row["refit"]),
            }
            for row in rows
        ]
    )


def _growth(rows: Rows) -> str:
    def both(row: dict, key: str) -> str:
        return f"{_short(row['usual'][key])}, {_short(row['tenfold'][key])}"

    return markdown(
        [
            {
                "what grows": row["of"],
                "sizes": f"{row['size']:,} and {10 * row['size']:,}",
                "s": both(row, "seconds"),
                "ratio": _short(row["tenfold"]["seconds"] / row["usual"]["seconds"]),
                "peak GB": both(row, "gigabytes"),
            }
            for row in rows
        ]
    )


def _agreement(rows: Rows) -> str:
    return markdown(
        [
            {
                "case": row["case"],
                "difference in means": f"{row['means']:.1e}",
                "best of the batch, behind the CPU's": f"{row['batch']:.1e}",
                "agrees": "yes" if row["agrees"] else "no",
            }
            for row in rows
        ]
    )


def _pool(rows: Rows) -> str:
    return markdown(
        [
            {
                **{key: f"{row[key]:,}" for key in ("rows", "observations", "q")},
                "s": _short(row["seconds"]),
                "peak GB": _short(row["gigabytes"]),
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


_TABLES = {
    "agreement": _agreement,
    "steps": _steps,
    "single": _single,
    "growth": _growth,
    "campaigns": _campaigns,
    "switch": _switch,
    "peers": _pairs,
    "pool": _pool,
    "citycovid": _citycovid,
    "profile": profile_table,
    "variants": _variants,
    "layers": _pairs,
}
