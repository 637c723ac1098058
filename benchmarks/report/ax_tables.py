"""The table of `experiments.ax_speed`."""

from pathlib import Path

from benchmarks.harness.results import read
from benchmarks.report.tables import markdown, number

RECORD = Path("ax/speed.json")


def make_tables(results: Path) -> dict[str, str]:
    """The table "ax-speed", if `results` holds its record."""
    if not (results / RECORD).exists():
        return {}
    record = read(results / RECORD)
    unfinished = f"stopped after {record['timeout']:g} s by the wall clock"
    rows = [
        {
            "strategy": row["strategy"],
            "finished trials": record["observations"],
            "trials asked for": row["trials"],
            "seeds": row["seeds"],
            "median CPU s, fit included": unfinished if row["cpu"] is None else number(row["cpu"]),
        }
        for row in record["rows"]
    ]
    return {"ax-speed": markdown(rows)}
