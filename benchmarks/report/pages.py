"""Turns a folder of results into tables and figures, and keeps a page's tables up to date."""

import re
from collections.abc import Iterable
from importlib import import_module
from pathlib import Path

from benchmarks.harness.suites import RETIRED, SUITES
from benchmarks.report import bbob_summary, figures, tables, verdicts
from benchmarks.report.summary import load, load_sweeps, on_shared_seeds

_BBOB = ("bbob", "bbob40")
_HEADLINE_FIGURE = (
    ("single", "hartmann12, 8 x 25"),
    ("noisy", "noisy-branin, 20 x 25"),
    ("multi", "branincurrin, 4 x 20"),
)
_HEADLINE_METHODS = ("qhsri", "qhsri-generator", "qlogei", "qlognehvi", "thompson", "sobol")
_SLOT = re.compile(r"(<!-- table: (\S+) -->\n)(?:(?!<!-- table: ).)*?(<!-- end -->)", re.DOTALL)
_NO_RUNS = "No runs are stored."


def make_tables(root: Path, clock: str) -> dict[str, str]:
    """A table for each suite's folder in `root`, then those that sum them up."""
    return {name: table for name, table in _suite_tables(root, clock).items() if table}


def _suite_tables(root: Path, clock: str) -> dict[str, str]:
    suites = {name: load(root / name) for name in _stored_suites(root)}
    made, measured = {}, []
    for name in dict.fromkeys([*SUITES, *suites]):
        groups, sweeps = suites.get(name, {}), load_sweeps(root / name)
        if name in _BBOB:
            made[name] = bbob_summary.summary_table(groups.values(), clock)
            made[f"{name}-functions"] = bbob_summary.function_table(groups.values())
        else:
            made[name] = (
                tables.sweep_table(sweeps, clock) if sweeps else tables.suite_table(groups, clock)
            )
        measured += [*sweeps, *(run for g in groups.values() for s in g for run in s.runs)]
    made["standing"] = verdicts.standing_table(suites, clock)
    made["provenance"] = verdicts.provenance_table(suites)
    made["environment"] = tables.environment_table(item["environment"] for item in measured)
    return made


def page_tables(root: Path, clock: str) -> dict[str, str]:
    """Every table that a page may ask for: the suites', and those of `*_tables.py` here.

    Each such module has `make_tables(results: Path) -> dict[str, str]`.
    """
    made = {name: table or _NO_RUNS for name, table in _suite_tables(root, clock).items()}
    for path in sorted(Path(__file__).parent.glob("*_tables.py")):
        more = import_module(f"benchmarks.report.{path.stem}").make_tables(root)
        if taken := made.keys() & more.keys():
            raise ValueError(f"{path.name} makes tables that exist: {', '.join(sorted(taken))}.")
        made |= more
    return made


def draw_figures(root: Path, out: Path, clock: str) -> list[Path]:
    """Write a figure for each suite's folder in `root`, and the headline if its runs are there."""
    drawn, suites = {}, {}
    for name in _stored_suites(root):
        groups = suites[name] = load(root / name)
        if any(map(on_shared_seeds, groups.values())):
            draw = figures.bbob_figure if name in _BBOB else figures.suite_figure
            drawn[name] = draw(list(groups.values()), clock)
        if sweeps := load_sweeps(root / name):
            drawn[f"{name}-sweeps"] = figures.sweep_figure(sweeps, clock)
    chosen = [suites.get(suite, {}).get(setting) for suite, setting in _HEADLINE_FIGURE]
    if all(group and on_shared_seeds(group) for group in chosen):
        shown = [[s for s in group if s.case.method in _HEADLINE_METHODS] for group in chosen]
        drawn["headline"] = figures.suite_figure(shown, clock, brief=True)
    for name, figure in drawn.items():
        figures.save(figure, out / f"{name}.png")
    return [out / f"{name}.png" for name in drawn]


def fill_pages(pages: Iterable[Path], root: Path, clock: str) -> None:
    """Rewrite the marked tables of Markdown files from the results in `root`."""
    made = page_tables(root, clock)
    for page in pages:
        if not page.is_file():
            raise ValueError(f"--page must be a Markdown file, got {page}.")
        page.write_text(fill_page(page.read_text("utf-8"), made), "utf-8")


def fill_page(page: str, made: dict[str, str]) -> str:
    """Put each table between its `<!-- table: NAME -->` and the next `<!-- end -->`."""

    def fill(slot: re.Match) -> str:
        opening, name, closing = slot.groups()
        if name not in made:
            raise ValueError(f"--page asks for table {name!r}; there are {', '.join(made)}.")
        return f"{opening}{made[name]}\n{closing}"

    filled, count = _SLOT.subn(fill, page)
    if count != len(re.findall(r"^<!-- table:", page, re.MULTILINE)):
        raise ValueError("--page has a table's mark that is malformed or lacks its <!-- end -->.")
    return filled


def _stored_suites(root: Path) -> list[str]:
    """The folders of `root` that hold runs. Earlier releases kept variants under `ablation`."""
    variants = [f"ablation/{folder.name}" for folder in sorted(root.glob("ablation/*"))]
    names = [*SUITES, *RETIRED, *variants, "custom", "gpu"]
    names = [name for name in names if any((root / name).glob("*.json"))]
    if not names:
        raise ValueError(f"--results must hold a suite's folder of JSON files; got {root}.")
    return names
