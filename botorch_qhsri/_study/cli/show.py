"""`qhsri show`."""

import os
import warnings
from argparse import Namespace
from pathlib import Path

from botorch_qhsri._campaign.optimizer import Optimizer
from botorch_qhsri._errors import QHSRIWarning
from botorch_qhsri._study.campaign import Campaign
from botorch_qhsri._study.cli.arguments import is_study
from botorch_qhsri._study.cli.sheets import say_copied
from botorch_qhsri._study.overwriting import check_draws, clear_for_export
from botorch_qhsri._study.report import export, page, text
from botorch_qhsri._study.report.view import View
from botorch_qhsri._study.sheets.writing import write_sheet


def show(arguments: Namespace) -> None:
    """Print a campaign's progress and best designs, and write the files that are asked for."""
    journal = Path(arguments.journal or arguments.campaign).expanduser()
    if is_study(arguments.campaign):
        campaign = Campaign(arguments.campaign, arguments.journal)
        view, journal = campaign._view(), campaign.journal or journal
    elif arguments.journal is not None:
        raise ValueError(f"--journal is for a study file, which {arguments.campaign} is not.")
    else:
        view = View(Optimizer.read(journal))
    sheet, report, draws = (_output(arguments, o, journal) for o in ("csv", "report", "plausible"))
    if draws is not None:
        check_draws(draws, list(view.parameters), len(view.plausible()[0]))
    if report is not None:
        page.check_report(report)
    if arguments.csv is not None:
        ledger, problem = view.optimizer._ledger, view.problem
        header, rows = (
            export.named_table(problem, ledger) if problem else export.numbered_table(ledger)
        )
        if sheet is not None:
            say_copied(sheet, clear_for_export(sheet, (header, rows), ledger))
        write_sheet(sheet, header, rows)
    if arguments.csv != "-":
        print(text.heading(view))
        print(text.counts(view.optimizer) + text.period(view.optimizer), flush=True)
        print(text.paragraph(text.next_batch(view, arguments.q)), end="")
        print(text.best_designs(view, arguments.top))
        print(text.failures(view), end="", flush=True)
    if draws is not None:
        drawn, doubts = view.plausible()
        write_sheet(draws, list(view.parameters), ([*map(r.get, view.parameters)] for r in drawn))
        for doubt in doubts:
            warnings.warn(doubt, QHSRIWarning, stacklevel=1)
    if report is not None:
        page.write_report(view, report, arguments.top, arguments.q)


def _output(arguments: Namespace, option: str, journal: Path) -> Path | None:
    name = getattr(arguments, option)
    if name is None or (option, name) == ("csv", "-"):
        return None
    path = Path(name).expanduser()
    both_exist = path.exists() and journal.exists()
    if path.resolve() == journal.resolve() or (both_exist and os.path.samefile(path, journal)):
        raise ValueError(f"--{option} {name} would overwrite the journal.")
    return path
