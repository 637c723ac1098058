"""Turns a folder of results into tables and figures, and keeps a page's tables up to date."""

import re
from pathlib import Path

from benchmarks import figures, tables
from benchmarks.summary import load, load_sweeps

_HEADLINE_SUITES = ("single", "multi", "heldout", "large")
_HEADLINE_FIGURE = (("single", "hartmann12"), ("multi", "dtlz2"), ("large", "hartmann12"))
_SLOT = re.compile(r"(<!-- table: (\S+) -->\n).*?(<!-- end -->)", re.DOTALL)


def make_tables(root: Path, clock: str) -> dict[str, str]:
    """A table for each suite's folder in `root`, then "headline" and "environment"."""
    made, groups, measured = {}, {}, []
    for folder in _suite_folders(root):
        groups[folder.name], sweeps = load(folder), load_sweeps(folder)
        parts = [tables.suite_table(groups[folder.name], clock)]
        parts += [tables.sweep_table(sweeps, clock)] if sweeps else []
        made[folder.name] = "\n\n".join(filter(None, parts))
        measured += sweeps
        measured += [run for g in groups[folder.name].values() for s in g for run in s.runs]
    compared = [group for name in _HEADLINE_SUITES for group in groups.get(name, {}).values()]
    made["headline"] = tables.headline_table(compared, clock)
    made["environment"] = tables.environment_table(item["environment"] for item in measured)
    return {name: table for name, table in made.items() if table}


def draw_figures(root: Path, out: Path, clock: str) -> list[Path]:
    """Write a figure for each suite's folder in `root`, and the headline if its runs are there."""
    drawn, chosen = {}, {}
    for folder in _suite_folders(root):
        groups = [g for g in load(folder).values() if any(series.done for series in g)]
        if groups:
            drawn[folder.name] = figures.suite_figure(groups, clock)
        if sweeps := load_sweeps(folder):
            drawn[f"{folder.name}-sweeps"] = figures.sweep_figure(sweeps, clock)
        chosen |= {(folder.name, group[0].case.problem): group for group in groups}
    if all(key in chosen for key in _HEADLINE_FIGURE):
        shown = [
            [series for series in chosen[key] if series.case.method not in ("qhsri-paper", "pf")]
            for key in _HEADLINE_FIGURE
        ]
        drawn["headline"] = figures.suite_figure(shown, clock)
    for name, figure in drawn.items():
        figures.save(figure, out / f"{name}.png")
    return [out / f"{name}.png" for name in drawn]


def fill_page(page: str, made: dict[str, str]) -> str:
    """Put each table between its `<!-- table: NAME -->` and the next `<!-- end -->`."""

    def fill(slot: re.Match) -> str:
        opening, name, closing = slot.groups()
        if name not in made:
            raise ValueError(f"--page asks for table {name!r}; there are {', '.join(made)}.")
        return f"{opening}{made[name]}\n{closing}"

    return _SLOT.sub(fill, page)


def _suite_folders(root: Path) -> list[Path]:
    folders = sorted({path.parent for path in root.glob("*/*.json")})
    if not folders:
        raise ValueError(f"--results must hold a suite's folder of JSON files; got {root}.")
    return folders
