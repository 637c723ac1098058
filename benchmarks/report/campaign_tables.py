"""The tables of the pages on campaigns, from `experiments.journal` and `experiments.workers`."""

from collections.abc import Sequence
from pathlib import Path

from benchmarks.harness.results import read
from benchmarks.report.tables import markdown


def make_tables(results: Path) -> dict[str, str]:
    """The tables "journal", "telling" and "workers", each with its method."""
    made = {}
    for name, file, make in (
        ("journal", "journal", _journal),
        ("telling", "journal", _telling),
        ("workers", "workers", _workers),
    ):
        path = results / "campaign" / f"{file}.json"
        made[name] = make(read(path)) if path.exists() else "No runs are stored."
    return made


def _journal(record: dict) -> str:
    rows = [
        [
            f"{run['n']:,}",
            f"{run['group']:,}",
            *(f"{1e6 * run[key] / run['n']:.0f}" for key in ("wall", "cpu", "reopen")),
            f"{run['bytes'] / 1e6:.1f}",
        ]
        for run in record["tensors"]
    ]
    method = (
        "`python -m benchmarks journal`, in microseconds per result, with 6 variables. Each `tell` "
        "is synced to disk."
    )
    header = ["results", "per tell", "tell, wall", "tell, CPU", "reopen, CPU", "file, MB"]
    return _table(record, method, header, rows)


def _telling(record: dict) -> str:
    runs = record["sheets"]
    rows = [
        [
            "pending, by id" if few["with_ids"] else "outside data",
            *(f"{run['cpu']:.2f}" for run in (few, many)),
            f"{many['cpu'] / few['cpu']:.1f}",
        ]
        for few, many in zip(runs[::2], runs[1::2], strict=True)
    ]
    method = (
        "`python -m benchmarks journal`: CPU seconds to open a study of 4 parameters and tell it "
        f"one sheet, rounded, shuffled and with decimal commas. Medians of {record['repeats']}."
    )
    header = ["rows", *(f"{run['n']:,} rows" for run in runs[:2]), "ratio"]
    return _table(record, method, header, rows)


def _workers(record: dict) -> str:
    rows = [
        [
            f"{run['noise']:g}",
            "synchronous" if run["synchronous"] else "asynchronous",
            *(f"{run[key]:.0%}" for key in ("until_last_start", "overall")),
            *(f"{run[key]:,.0f}" for key in ("seconds", "evaluations", "designs")),
            f"{run['gap']:.2g}",
        ]
        for run in record["runs"]
    ]
    method = (
        f"`python -m benchmarks workers --rounds {record['rounds']}`: {record['workers']} "
        "threads as workers "
        f"on Hartmann6, with log-normal durations (mean {record['mean']:g} s, sigma "
        f"{record['sigma']:g}), one seed. The synchronous run starts no batch after the time that "
        'the asynchronous one took. "Overall" includes the end, when workers fall idle.'
    )
    header = ["noise", "mode", "busy until the last start", "busy overall", "seconds"]
    return _table(record, method, [*header, "evaluations", "designs", "gap"], rows)


def _table(record: dict, method: str, header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    machine = record["environment"]
    table = markdown([dict(zip(header, row, strict=True)) for row in rows])
    return f"{method} {machine['cpu']}, {machine['threads']} thread(s).\n\n{table}"
