"""Each package imports only from those above it in the map of CONTRIBUTING.md."""

import ast
import re
from importlib.util import resolve_name
from pathlib import Path

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "botorch_qhsri"


def order_of_the_map():
    """The modules and packages, row by row and from left to right."""
    table = (ROOT / "CONTRIBUTING.md").read_text("utf-8").split("| in `botorch_qhsri/` |")[1]
    cells = re.findall(r"^\|(.*?)\|", table.split("\n\n")[0], re.MULTILINE)
    return re.findall(r"`(\w+)/?`", "".join(cells))


def imported_by(path):
    """The parts of the package that a file names in any import, late and typing ones included."""
    package = ".".join(path.parent.relative_to(ROOT).parts)
    names = []
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            names += [f"{module}.{alias.name}" for alias in node.names]
    return {name.split(".")[1] for name in names if name.startswith("botorch_qhsri.")}


def test_imports_follow_the_map():
    order, graph = order_of_the_map(), {}
    for path in PACKAGE.rglob("*.py"):
        part = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        if not part.startswith("__"):
            graph.setdefault(part, set()).update(imported_by(path) - {part})
    assert graph.keys() == set(order), "the map must name every part of the package"
    upwards = {part: graph[part] - set(order[:place]) for place, part in enumerate(order)}
    assert {part: names for part, names in upwards.items() if names} == {}


def test_there_are_few_enough_packages_to_keep_in_mind():
    assert len(list(PACKAGE.glob("*/__init__.py"))) <= 9
