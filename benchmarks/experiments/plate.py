"""What offsets between plates cost in examples/plate. `python -m benchmarks plate`."""

import argparse
import csv
import runpy
import shutil
import tempfile
from contextlib import redirect_stderr, redirect_stdout
from io import StringIO
from pathlib import Path

from benchmarks.harness.results import write_record
from benchmarks.report.plate_tables import PLATE, make_tables
from botorch_qhsri import Campaign
from botorch_qhsri._study.cli import main as qhsri

EXAMPLE = Path(__file__).parents[2] / "examples" / "plate"
# The deviation of the plates' offsets, and whether the study has its `block`.
VARIANTS = {
    "no offsets": (0, False),
    "offsets, as blocks": (2.5, True),
    "offsets, ignored": (2.5, False),
}


def screen(folder: Path, seed: int, offset_sd: float, has_block: bool) -> dict[str, float]:
    """Run the example in `folder` as its study file says, and judge the ten best compounds."""
    study = Path(shutil.copytree(EXAMPLE, folder, dirs_exist_ok=True), "study.toml")
    text = study.read_text("utf-8").replace("seed = 1", f"seed = {seed}")
    study.write_text(text if has_block else text.replace("\nblock", "\n# block"), "utf-8")
    lab = runpy.run_path(str(folder / "reader.py"))

    def command(name: str, *words: object) -> None:
        with redirect_stdout(StringIO()), redirect_stderr(StringIO()) as errors:
            if qhsri([name, str(study), *map(str, words)]):
                raise RuntimeError(errors.getvalue())

    late: list[Path] = []
    for plate in (folder / f"plate{n}.csv" for n in range(1, 5)):
        command("queue", folder / "controls.csv")
        command("ask", "--q", 96, "--csv", plate)
        lab["fill_in"](plate, offset_sd)
        command("tell", plate, *late)
        late = [plate.with_suffix(".late.csv")]
    command("tell", *late)

    with (folder / "library.csv").open(encoding="utf-8") as file:
        truth = {
            row["compound"]: lab["truth"](*(float(row[n]) for n in lab["NUMBERS"]), row["scaffold"])
            for row in csv.DictReader(file)
        }
    worth = {name: potency * (toxicity <= 3) for name, (potency, toxicity) in truth.items()}
    found = [worth[row["compound"]] for row in Campaign(study).best(10)]
    ideal = sorted(worth.values(), reverse=True)[:10]
    return {"best": ideal[0] - found[0], "ten best": (sum(ideal) - sum(found)) / 10}


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m benchmarks plate", description=__doc__)
    parser.add_argument("--seeds", nargs="+", type=int, default=list(range(8)))
    parser.add_argument("--out", type=Path, default=Path("benchmarks/results"))
    args = parser.parse_args(arguments)
    runs: dict[str, list] = {name: [] for name in VARIANTS}
    for name, variant in VARIANTS.items():
        for seed in args.seeds:
            with tempfile.TemporaryDirectory() as folder:
                runs[name].append(screen(Path(folder), seed, *variant))
    write_record(args.out / PLATE, {"seeds": args.seeds, "runs": runs})
    print(make_tables(args.out)["plate"])
