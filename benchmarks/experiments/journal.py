"""Time telling results to a journal and reopening it: as tensors, and as a study's sheet.

Linear cost shows as a constant time per result. Run: python -m benchmarks journal [--small]
"""

import argparse
import random
import statistics
import tempfile
import time
from pathlib import Path

import torch

from benchmarks.harness import results
from benchmarks.report import campaign_tables
from botorch_qhsri import Campaign, Optimizer

BOUNDS = torch.tensor([[0.0] * 6, [1.0] * 6], dtype=torch.float64)
STUDY = {
    "parameters": {
        "rate": {"low": 1e-5, "high": 0.1, "log": True},
        "agents": {"low": 10, "high": 500, "type": "int"},
        "share": {"low": 0, "high": 1},
        "policy": {"choices": ["none", "masks", "closure"]},
    },
    "objectives": {"error": "minimize"},
    "seed": 0,
}
REPEATS = 3


def measure(n: int, group: int, folder: str | None) -> dict:
    """Wall and CPU seconds to tell `n` pending results, CPU seconds to reopen, and the size."""
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        path = Path(scratch) / "run.jsonl"
        with Optimizer(BOUNDS, journal=path, seed=0) as opt:
            X = opt.ask(n)[torch.randperm(n)]
            groups = [(part, part.sum(-1)) for part in X.split(group)]
            wall, cpu = time.perf_counter(), time.process_time()
            for part, values in groups:
                opt.tell(part, values)
            wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
        start = time.process_time()
        with Optimizer(BOUNDS, journal=path) as reopened:
            reopening = time.process_time() - start
        if not torch.equal(reopened.X, X) or len(reopened.X_pending):
            raise RuntimeError("The reopened journal differs from what was told.")
        size = path.stat().st_size
    return {"n": n, "group": group, "wall": wall, "cpu": cpu, "reopen": reopening, "bytes": size}


def measure_sheet(n: int, with_ids: bool, folder: str | None) -> dict:
    """Median CPU seconds to open a study and tell it a rounded and shuffled sheet of `n` rows."""
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        journal, sheet = Path(scratch) / "run.jsonl", Path(scratch) / "results.csv"
        rows = Campaign(STUDY, journal).ask(n)
        random.Random(0).shuffle(rows)
        lines = [
            f"{r['id'] if with_ids else ''};{r['rate']:.4g};{r['agents']};{r['share']:.4f};"
            f"{r['policy']};{r['id'] / 7:.2f}\n".replace(".", ",")
            for r in rows
        ]
        sheet.write_text("".join(["id;rate;agents;share;policy;error\n", *lines]))
        before, seconds = journal.read_bytes() if with_ids else b"", []
        del rows, lines
        for _ in range(REPEATS):
            journal.write_bytes(before)
            start = time.process_time()
            receipt = Campaign(STUDY, journal).tell(sheet)
            seconds.append(time.process_time() - start)
            if (receipt.stored, receipt.pending) != (n, 0):
                raise RuntimeError(f"{n} rows were told, but: {receipt}")
    return {"n": n, "with_ids": with_ids, "cpu": statistics.median(seconds)}


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m benchmarks journal", description=__doc__)
    parser.add_argument("--small", action="store_true", help="up to 200 results, not 100,000")
    parser.add_argument("--folder", help="where to write (default: the temporary folder)")
    parser.add_argument("--results", type=Path, default=Path("benchmarks/results"))
    arguments = parser.parse_args(argv)
    sizes, folder = (20, 200) if arguments.small else (10_000, 100_000), arguments.folder
    singly = [measure(n // 10, 1, folder) for n in sizes]
    record = {
        "tensors": singly + [measure(n, 1000, folder) for n in sizes],
        "sheets": [measure_sheet(n, with_ids, folder) for with_ids in (True, False) for n in sizes],
        "repeats": REPEATS,
    }
    results.write_record(arguments.results / "campaign" / "journal.json", record)
    tables = campaign_tables.make_tables(arguments.results)
    print(tables["journal"], tables["telling"], sep="\n\n")
