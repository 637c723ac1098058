"""A made-up lab. It fills in a plate's sheet, and saves it as a German spreadsheet would.

The rows come back in another order, the numbers have decimal commas, the cells are separated by
semicolons, and a title stands above the header. Each plate's potencies have an offset. Toxicity
takes longer to measure, and goes into a sheet of its own.
"""

import csv
import math
import random
import sys
from pathlib import Path

SCAFFOLDS = {"indole": 1.0, "quinoline": 0.9, "007": 0.7}
NUMBERS = ("weight", "logP", "polar_area")


def truth(weight, logP, polar_area, scaffold):
    """The mean potency and toxicity. The most potent compounds are too toxic."""
    distance = ((weight - 380) / 170) ** 2 + ((logP - 3.6) / 2.5) ** 2
    potency = 10 * SCAFFOLDS[scaffold] * math.exp(-distance - ((polar_area - 70) / 55) ** 2)
    return potency, 1 + (5 if scaffold == "indole" else 1) / (1 + math.exp(2 * (2.5 - logP)))


def fill_in(path, offset_sd=2.5):
    with path.open(encoding="utf-8-sig", newline="") as file:
        wells = list(csv.DictReader(file))
    plate = min(int(well["id"]) for well in wells) // 96 + 1
    offset, late = random.Random(wells[0]["seed"] + "plate").gauss(0, offset_sd), []
    for position, well in enumerate(wells):
        well |= {
            "plate": f"P{plate}",
            "well": f"{'ABCDEFGH'[position // 12 % 8]}{position % 12 + 1}",
        }
        values = {name: float(well[name]) for name in NUMBERS}
        well["scaffold"] = well["scaffold"].removeprefix("'")
        potency, toxicity = truth(**values, scaffold=well["scaffold"])
        rng = random.Random(int(well["seed"]))
        if rng.random() < 0.02:
            well["failure"] = "contaminated"
        else:
            values["potency"] = rng.gauss(potency + offset, 0.5)
            late.append({"id": well["id"], "toxicity": german(rng.gauss(toxicity, 0.2))})
        well |= {name: german(value) for name, value in values.items()}
    save(path, sorted(wells, key=lambda well: well["seed"]))
    save(path.with_suffix(".late.csv"), late)


def german(value):
    return f"{value:.2f}".replace(".", ",")


def save(path, rows):
    with path.open("w", encoding="cp1252", newline="") as file:
        file.write("Plate reader export, 37 \N{DEGREE SIGN}C\r\n\r\n")
        writer = csv.DictWriter(file, list(rows[0]), delimiter=";")
        writer.writeheader()
        writer.writerows(rows)


if __name__ == "__main__":
    fill_in(Path(sys.argv[1]))
