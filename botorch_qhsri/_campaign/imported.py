"""A function that the user names as module:function."""

import importlib
import operator
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any


class Imported:
    """It is sent to workers by name, and each imports it from the same folder."""

    def __init__(self, spec: str, folder: Path) -> None:
        self.spec, self.folder = spec, folder
        self.module, _, self.attribute = spec.rpartition(":")
        if self.module.endswith(".py"):
            path = folder / Path(self.module).expanduser()
            self.folder, self.module = path.parent, path.stem
        if not all([*self.module.split("."), *self.attribute.split(".")]):
            raise ValueError(f"{spec!r} is not of the form module:function.")

    def load(self) -> Callable[..., Any]:
        """The function itself."""
        if str(self.folder) not in sys.path:
            sys.path.insert(0, str(self.folder))
        return operator.attrgetter(self.attribute)(importlib.import_module(self.module))

    def checked(self) -> Callable[..., Any]:
        """As `load`, but name a mistake in the name. An error in the module keeps its traceback."""
        try:
            function = self.load()
        except Exception as error:
            missing = error.name if isinstance(error, ModuleNotFoundError) else None
            if missing and f"{self.module}.".startswith(f"{missing}."):
                raise ValueError(
                    f"There is no module {self.module!r} in {self.folder} or installed."
                ) from error
            if isinstance(error, AttributeError) and self.module in sys.modules:
                raise ValueError(f"{self.spec}: {error}.") from error
            raise RuntimeError(f"Importing {self.module} failed, as shown above.") from error
        if not callable(function):
            raise ValueError(f"{self.spec} is {type(function).__name__}, which cannot be called.")
        return function

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        return self.load()(*args, **kwargs)
