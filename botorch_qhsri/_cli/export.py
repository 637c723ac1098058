"""A campaign as CSV."""

import csv
import io
import re
from datetime import UTC, datetime

from botorch_qhsri._campaign import Optimizer
from botorch_qhsri._cli.report import column_names, printable

# A spreadsheet that expects another separator starts cells inside our quotes too.
_FORMULA = re.compile(r"""(^|[;\t\n])(?=[\s"]*[=+\-@])""")
_NUMBER = re.compile(r"\s*[\d.(]")


def as_csv(optimizer: Optimizer) -> str:
    """One row for each finished evaluation, in order, and then one for each pending one."""
    history = optimizer.history()
    x_names, y_names = column_names(optimizer)
    blank = [""] * len(y_names)
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["status", "time", *x_names, *y_names, "error"])
    columns = history.time.tolist(), history.X.tolist(), history.Y.tolist(), history.errors
    for seconds, x, y, error in zip(*columns, strict=True):
        when = datetime.fromtimestamp(seconds, UTC).isoformat(timespec="milliseconds")
        if error is None:
            writer.writerow(["ok", when, *x, *y, ""])
        else:
            writer.writerow(["failed", when, *x, *blank, _as_text(error)])
    writer.writerows(["pending", "", *x, *blank, ""] for x in optimizer.X_pending.tolist())
    return text.getvalue()


def _as_text(text: str) -> str:
    """`text` with an apostrophe wherever a spreadsheet could see a formula, number or date."""
    text = _FORMULA.sub(r"\1'", printable(text))
    return "'" + text if _NUMBER.match(text) else text
