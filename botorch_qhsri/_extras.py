"""Late imports of optional dependencies."""

from importlib import import_module
from types import ModuleType


def require(module: str, *, extra: str) -> ModuleType:
    """Import `module`, or raise an ImportError that names the extra that brings it."""
    try:
        return import_module(module)
    except ModuleNotFoundError as error:
        raise ImportError(
            f"This needs {module}, which comes with the extra '{extra}' "
            f"(botorch_qhsri[{extra}]). In a clone, run: pip install '.[{extra}]'"
        ) from error
