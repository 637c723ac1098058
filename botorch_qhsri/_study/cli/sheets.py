"""The commands that drive a study through files. Of these only `ask` imports torch."""

import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

from botorch_qhsri._problem.parameters import is_number
from botorch_qhsri._study.campaign import Campaign
from botorch_qhsri._study.cli.arguments import is_study
from botorch_qhsri._study.example import EXAMPLE
from botorch_qhsri._study.report.export import ask_header, check_ask_sheet
from botorch_qhsri._study.sheets.cells import printable
from botorch_qhsri._study.sheets.reading import read_sheet
from botorch_qhsri._study.sheets.sheet import Names
from botorch_qhsri._study.sheets.writing import write_sheet


def init(arguments: Namespace) -> None:
    """Write a commented study to start from."""
    path = Path(arguments.study).expanduser()
    if not is_study(arguments.study):
        raise ValueError(f"A study's name ends in .toml, but {path} does not.")
    if path.exists():
        raise ValueError(f"{path} exists, so it is kept. Name another file.")
    path.write_text(EXAMPLE)
    print(f"Wrote {path}. Edit it, and go on with `qhsri ask` or `qhsri run`.")


def ask(arguments: Namespace) -> None:
    """Write a sheet of new evaluations, or of the pending ones."""
    device = "cpu"
    if arguments.device != device:
        from botorch_qhsri._study.cli.run import usable_device

        device = str(usable_device(arguments.device))
    campaign = _campaign(arguments, device=device, warp=arguments.warp)
    path = None if arguments.csv == "-" else Path(arguments.csv).expanduser()
    problem = campaign._study.problem
    if path is not None:
        if campaign.journal is not None and path.resolve() == campaign.journal.resolve():
            raise ValueError(f"--csv {path} would overwrite the journal.")
        check_ask_sheet(path, problem, campaign._look(), arguments.q or 0)
    rows = campaign.pending() if arguments.pending else campaign.ask(arguments.q)
    header = ask_header(problem)
    write_sheet(path, header, ([row.get(name) for name in header] for row in rows))
    if path is not None:
        print(f"Wrote {len(rows):,} evaluation{'s' * (len(rows) != 1)} to {path}.")


def tell(arguments: Namespace) -> None:
    """Store the results of each sheet in turn."""
    campaign = _campaign(arguments)
    names = ("replace", "outside", "as_new", "decimal", "encoding", "sheet")
    for path in arguments.sheets:
        receipt = campaign.tell(path, **{name: getattr(arguments, name) for name in names})
        print(printable(f"{path}: {receipt}" if len(arguments.sheets) > 1 else str(receipt)))


def evaluate(arguments: Namespace) -> int:
    """Run one row of a sheet and store its result. The status is 1 if it failed."""
    campaign = _campaign(arguments)
    sheet = read_sheet(Path(arguments.sheet).expanduser(), Names(["id"]))
    if arguments.row > len(sheet.rows):
        raise ValueError(f"--row {arguments.row}: {sheet.source} has {len(sheet.rows):,} rows.")
    id = sheet.numbers("id", whole=True)[arguments.row - 1]
    if not is_number(id) or not campaign._look().knows(id := int(id)):
        raise sheet.error(arguments.row - 1, "id", f"{id!r} is not an evaluation of this study")
    outcome = campaign._evaluate(id, arguments.timeout)
    if isinstance(outcome, str):
        print(printable(f"Evaluation {id} failed:\n{outcome}"), file=sys.stderr)
        return 1
    print(f"Evaluation {id} {'is already stored' if outcome is None else f'gave {outcome}'}.")
    return 0


def abandon(arguments: Namespace) -> None:
    """Forget pending evaluations."""
    if bool(arguments.ids) == arguments.all:
        raise ValueError("Give the ids to abandon, or --all.")
    campaign = _campaign(arguments)
    ids = campaign.pending() if arguments.all else list(dict.fromkeys(arguments.ids))
    campaign.abandon(ids)
    print(f"Abandoned {len(ids):,}. {len(campaign.pending()):,} pending.")


def _campaign(arguments: Namespace, **settings: Any) -> Campaign:
    if not is_study(arguments.study):
        raise ValueError(
            f"{arguments.command} starts with a study file, whose name ends in .toml, but got "
            f"{arguments.study}. `qhsri init` writes one."
        )
    return Campaign(arguments.study, arguments.journal, wait=arguments.wait, **settings)
