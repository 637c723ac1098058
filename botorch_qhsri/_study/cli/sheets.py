"""The commands that drive a study through files. Of these `ask` and `predict` import torch."""

import itertools
import sys
from argparse import Namespace
from contextlib import suppress
from pathlib import Path
from typing import Any, TextIO

from botorch_qhsri._campaign.ledger import Ledger, Outcome, uninterrupted
from botorch_qhsri._problem.parameters import is_number
from botorch_qhsri._study.campaign import Campaign
from botorch_qhsri._study.cli.arguments import is_study
from botorch_qhsri._study.example import EXAMPLE
from botorch_qhsri._study.extras import as_cell
from botorch_qhsri._study.overwriting import check_ask_sheet, clear_for_ask
from botorch_qhsri._study.report.export import ask_header
from botorch_qhsri._study.rescue import Rescue
from botorch_qhsri._study.sheets.cells import printable
from botorch_qhsri._study.sheets.reading import read_sheet
from botorch_qhsri._study.sheets.sheet import Names
from botorch_qhsri._study.sheets.writing import write_sheet

_READING = ("outside", "decimal", "encoding", "sheet")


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
    if path is not None:
        if campaign.journal is not None and path.resolve() == campaign.journal.resolve():
            raise ValueError(f"--csv {path} would overwrite the journal.")
        check_ask_sheet(path, campaign._study.problem, campaign._look(), arguments.q or 0)

    def write(rows: list[dict[str, Any]], ledger: Ledger) -> None:
        problem = campaign._study.problem
        if path is not None:  # someone may have saved it while the model was at work
            say_copied(path, clear_for_ask(path, problem, ledger, len(rows)))
        header = list(dict.fromkeys(itertools.chain(ask_header(problem), *rows)))
        write_sheet(path, header, ([as_cell(row.get(name)) for name in header] for row in rows))

    def withdraw() -> None:
        if path is not None and path.is_file():
            path.resolve().unlink()
        _remark("qhsri: the journal did not take the new evaluations, so do not run them.")

    if arguments.pending:
        write(rows := campaign.pending(), campaign._look())
    else:
        rows = campaign._ask(arguments.q, write, withdraw)
    if path is not None:
        print(printable(f"Wrote {len(rows):,} evaluation{'s' * (len(rows) != 1)} to {path}."))


def say_copied(path: Path, copy: Path | None) -> None:
    """Tell the user of the copy that was made of `path`, if there is one."""
    if copy is not None:
        _remark(f"qhsri: {path} held more than the journal does. It is kept as {copy}.")


def tell(arguments: Namespace) -> None:
    """Store the results of each sheet in turn."""
    campaign = _campaign(arguments)
    names = ("replace", "as_new", *_READING)
    for path in arguments.sheets:
        receipt = campaign.tell(path, **{name: getattr(arguments, name) for name in names})
        print(printable(f"{path}: {receipt}" if len(arguments.sheets) > 1 else str(receipt)))


def queue(arguments: Namespace) -> None:
    """Have the next batch start with a sheet's designs."""
    options = {name: getattr(arguments, name) for name in _READING}
    count = _campaign(arguments).queue(arguments.designs, **options)
    print(f"The next {count:,} evaluation{'s are' if count != 1 else ' is'} queued.")


def predict(arguments: Namespace) -> None:
    """Print a sheet's designs with the model's estimates, as CSV."""
    options = {name: getattr(arguments, name) for name in _READING}
    rows = _campaign(arguments).predict(arguments.designs, arguments.level, **options)
    if not rows:
        raise ValueError(f"{arguments.designs} has no rows.")
    header = list(dict.fromkeys(itertools.chain(*rows)))
    write_sheet(None, header, (list(map(row.get, header)) for row in rows))


def evaluate(arguments: Namespace) -> int:
    """Run one row of a sheet and store its result. The status is 1 if it failed."""
    campaign = _campaign(arguments)
    sheet = read_sheet(Path(arguments.sheet).expanduser(), Names(["id"]))
    if arguments.row > len(sheet.rows):
        raise ValueError(f"--row {arguments.row}: {sheet.source} has {len(sheet.rows):,} rows.")
    id = sheet.numbers("id", whole=True)[arguments.row - 1]
    if not is_number(id) or id % 1 or not campaign._look().knows(id := int(id)):
        raise sheet.error(arguments.row - 1, "id", f"{id!r} is not an evaluation of this study")
    ledger, problem = campaign._look(), campaign._study.problem
    if id not in ledger.waiting:
        print(f"Evaluation {id} is already stored.")
        return 0
    (asked,) = campaign._rows(ledger, [id])
    tell = ["qhsri", "tell", arguments.study]
    tell += ["--journal", arguments.journal] if arguments.journal else []
    rescue = None
    try:
        with campaign._evaluated(ledger, id, arguments.timeout) as result, uninterrupted():
            assert campaign.journal is not None
            _announce(id, result.outcome, problem.columns)
            rescue = Rescue(asked, result, problem, campaign.journal)
        # If its id has been abandoned, this run is still no copy of a stored one.
        notes = campaign.tell(rescue.row, outside=True, as_new=True).notes
    except BaseException:
        if rescue is not None:
            _remark(f"qhsri: {rescue.advice(tell)}")
        raise
    rescue.discard()
    if notes and id not in campaign._look().places:
        _remark(f"qhsri: evaluation {id} had been abandoned, so it is stored as outside data.")
    return int(isinstance(result.outcome, str))


def _announce(id: int, outcome: Outcome, columns: list[str]) -> None:
    if isinstance(outcome, str):
        _remark(f"Evaluation {id} failed:\n{outcome}")
    else:
        _remark(f"Evaluation {id} gave {dict(zip(columns, outcome, strict=True))}.", sys.stdout)


def _remark(text: str, file: TextIO | None = None) -> None:
    """Print at once. A log that is full must not keep a result from being stored."""
    with suppress(OSError):
        print(printable(text), file=file or sys.stderr, flush=True)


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
