"""Write docs/api.md from the docstrings of the public names."""

import inspect
import textwrap
from collections.abc import Iterator
from functools import cached_property
from importlib import import_module
from pathlib import Path

PAGE = Path(__file__).parents[1] / "docs" / "api.md"
MODULES = ["botorch_qhsri", *(f"botorch_qhsri.{n}" for n in ("ax", "optuna", "gest", "plotting"))]
RESULTS = ("History", "Leaders", "Portfolio")  # users get them, and do not construct them


def make_page() -> str:
    parts = ["# API reference", "Generated from the docstrings by `scripts/api.py`."]
    for module in map(import_module, MODULES):
        names = sorted(module.__all__, key=str.lower)
        parts += [f"## {module.__name__}", ", ".join(f"[{n}](#{n.lower()})" for n in names)]
        for name in names:
            parts += [f"### {name}", *entries(name, getattr(module, name))]
    return "\n\n".join(parts) + "\n"


def entries(name: str, item: object) -> Iterator[str]:
    is_class = inspect.isclass(item)
    is_called = name not in RESULTS and not (is_class and issubclass(item, Exception))
    yield block(name + (signature(item) if is_called else ""), item.__doc__)
    ours = [base for base in getattr(item, "__mro__", ()) if "botorch_qhsri" in base.__module__]
    members = {key: value for base in reversed(ours) for key, value in vars(base).items()}
    for key, member in sorted(members.items()):
        is_property = isinstance(member, property | cached_property)
        is_method = inspect.isfunction(member) or isinstance(member, classmethod)
        if not key.startswith("_") and (is_property or is_method) and member.__doc__:
            arguments = "" if is_property else signature(getattr(item, key))
            yield block(f"{name}.{key}{arguments}", member.__doc__)


def signature(function: object) -> str:
    """Names and defaults, without the annotations, whose text varies with Python's version."""
    parameters = [
        parameter.replace(annotation=inspect.Parameter.empty)
        for parameter in inspect.signature(function).parameters.values()
        if parameter.name != "self"
    ]
    return str(inspect.Signature(parameters))


def block(heading: str, docstring: str) -> str:
    heading = "\n    ".join(textwrap.wrap(heading, 96))
    return f"```text\n{heading}\n\n{textwrap.indent(inspect.cleandoc(docstring), '    ')}\n```"


if __name__ == "__main__":
    PAGE.write_text(make_page(), "utf-8")
