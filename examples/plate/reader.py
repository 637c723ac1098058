"""A made-up lab. It fills in a plate's sheet, and saves it as a German spreadsheet would.

The rows come back in another order, the numbers are rounded and have decimal commas, the cells
are separated by semicolons, and a title stands above the header. Each plate has an offset.
"""

import csv
import math
import random
import sys
from pathlib import Path

STRAINS = {"007": 0.8, "K-12": 0.6, "BL21": 1.0}
NUMBERS = ("glucose", "peptone", "inducer", "pH")


def titre(glucose, peptone, inducer, pH, strain):
    """The true mean. It is highest, at 10, for 22, 14, 0.5, 7 and BL21."""
    misfit = ((glucose - 22) / 20) ** 2 + ((peptone - 14) / 18) ** 2 + ((pH - 7) / 1.5) ** 2
    return 10 * STRAINS[strain] * math.exp(-misfit - math.log10(inducer / 0.5) ** 2 / 2)


def fill_in(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        wells = list(csv.DictReader(file))
    plate = min(int(well["id"]) for well in wells) // 96 + 1
    offset = random.Random(plate).gauss(0, 3)
    for well in wells:
        well["plate"] = f"P{plate}"
        values = {name: round(float(well[name]), 2) for name in NUMBERS}
        well["strain"] = well["strain"].removeprefix("'")
        rng = random.Random(int(well["seed"]))
        if rng.random() < 0.02:
            well["failure"] = "contaminated"
        else:
            values["titre"] = titre(**values, strain=well["strain"]) + rng.gauss(offset, 0.3)
        well |= {name: f"{value:.2f}".replace(".", ",") for name, value in values.items()}
    wells.sort(key=lambda well: well["seed"])
    with path.open("w", encoding="cp1252", newline="") as file:
        file.write("Plate reader export, 37 \N{DEGREE SIGN}C\r\n\r\n")
        writer = csv.DictWriter(file, list(wells[0]), delimiter=";")
        writer.writeheader()
        writer.writerows(wells)


if __name__ == "__main__":
    fill_in(Path(sys.argv[1]))
