"""Print the tables of stored results, and draw their figures."""

import argparse
from pathlib import Path

from benchmarks.harness.results import OUT
from benchmarks.report import pages
from benchmarks.report.tables import CLOCKS


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m benchmarks report", description=__doc__)
    add = parser.add_argument
    add("--results", type=Path, default=OUT, help="as run's --out (default %(default)s)")
    add("--figures", type=Path, help="folder for the figures (default: the results')")
    add("--page", type=Path, nargs="+", help="Markdown files whose marked tables to rewrite")
    add("--clock", choices=CLOCKS, default="wall", help="cpu suits one thread on a busy machine")
    options = parser.parse_args(arguments)

    made = pages.make_tables(options.results, options.clock)
    if options.page:
        pages.fill_pages(options.page, options.results, options.clock)
    for name, table in made.items():
        print(f"## {name}\n\n{table}\n")
    for path in pages.draw_figures(
        options.results, options.figures or options.results, options.clock
    ):
        print(f"Drew {path}")
