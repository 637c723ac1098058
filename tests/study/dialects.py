"""Random results as spreadsheets save them, and the slips that people make in them."""

import csv
import io
import re
from dataclasses import dataclass
from pathlib import Path

import openpyxl

from botorch_qhsri import Campaign

STUDY = {
    "seed": 0,
    "parameters": {"dose": {"low": 0, "high": 5000}, "kind": {"choices": ["crème", "007", "a;b"]}},
    "objectives": {"y": "minimize"},
    "constraints": {"cost": {"max": 100}},
}
NUMBERS = ("dose", "y", "cost")
FORMATS = (",", ";", "\t", "|", "xlsx")
MARKS = [(".", mark) for mark in ("", ",", "'", " ")]  # for decimals and for thousands
MARKS += [(",", mark) for mark in ("", ".", "\u00a0")]
ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252", "mac_roman")
NOTES = ("", "", "fine", 'a 5" dish', "one, two; three", "two\nlines")


@dataclass
class Dialect:
    format: str
    decimal: str
    thousands: str

    def spelled(self, value, places):
        marks = str.maketrans({".": self.decimal, ",": self.thousands})
        return f"{value:,.{places}f}".translate(marks)

    def saved(self, table, rng):
        """The file, with a random encoding, quoting, line end and title."""
        table = [["Plate 3"], []] * rng.randrange(2) + table
        if self.format == "xlsx":
            return workbook(data=table)
        text, end = io.StringIO(), rng.choice(["\n", "\r\n", "\r"])
        quoting = rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
        csv.writer(text, delimiter=self.format, quoting=quoting).writerows(table)
        return text.getvalue().replace("\r\n", end).encode(rng.choice(ENCODINGS))


def workbook(**pages):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in pages.items():
        page = book.create_sheet(title)
        for row in rows:
            page.append(row)
    book.save(data := io.BytesIO())
    return data.getvalue()


def random_results(rng, dialect):
    """The true rows, and their table. Many numbers look like 1,125, as decimals or thousands.

    Two doses leave no doubt about the decimal mark, so no one slip can turn the sheet into a
    faultless one of another dialect.
    """
    places = {name: rng.choice([0, 1, 2, 3, 3, 3]) for name in NUMBERS}
    sizes = {name: rng.choice([9, 9, 4000]) for name in NUMBERS}
    header = ["id", "kind", *NUMBERS, "failure", "notes"]
    rng.shuffle(header)
    rows, table = [], [header]
    for id in range(1, rng.randint(3, 6)):
        digits = places | ({"dose": 2} if id <= 2 else {})
        row = {name: round(rng.uniform(1, sizes[name]), digits[name]) for name in NUMBERS}
        row["y"] *= rng.choice([1, 1, -1])
        rows.append(row | {"id": id, "kind": rng.choice(STUDY["parameters"]["kind"]["choices"])})
        cells = rows[-1] | {"failure": rng.choice(["", "N"]), "notes": rng.choice(NOTES)}
        table.append(
            [dialect.spelled(row[n], digits[n]) if n in row else str(cells[n]) for n in header]
        )
    return rows, table


def mistyped(rng, cell):
    at, key = rng.randint(0, len(cell)), rng.choice("0123456789.,.,;' -eOl\"")
    other = cell.translate(str.maketrans(".,", ",."))
    return rng.choice(
        [
            other,
            other[:-1],
            cell[:-1],
            cell[:at] + key + cell[at:],
            cell[:at] + key + cell[at + 1 :],
            cell[:at] + cell[at + 1 :],
            re.sub("[.,]", "", cell),
            rng.choice(["1,25", "1.25", "1.234,5", "1,234.5", "1.234.567", "1,234,567"]),
        ]
    )


def told(data, rows, path=Path("sheet")):
    """The history, by id, of a campaign that asked for `rows` and was told this file."""
    campaign = Campaign(STUDY)
    designs = campaign._study.problem.space.encode(rows)
    campaign._look().ask(list(map(tuple, designs.tolist())))
    path.write_bytes(data)
    campaign.tell(path)
    return {row["id"]: row for row in campaign.history()}


def check_one_slip(rng, dialect):
    """Mistype one cell. Give whether the sheet was taken, and then each other value is exact."""
    rows, table = random_results(rng, dialect)
    i, name = rng.randrange(len(rows)), rng.choice(NUMBERS)
    j = table[0].index(name)
    table[i + 1][j] = mistyped(rng, table[i + 1][j])
    try:
        stored = told(dialect.saved(table, rng), rows)
    except ValueError as error:
        assert re.search(r"(row|line) \d", str(error)), error
        return False
    del rows[i][name]
    if stored[i + 1]["status"] != "ok":  # its result was erased, or became infinite
        assert name != "dose", table
        del rows[i]
    for row in rows:
        assert {key: stored[row["id"]][key] for key in row} == row, table
    return True
