"""Keeps pyroute2 small.

Importing any part of it first runs the package's `__init__`, which loads all the other parts, with
sqlite3 and unittest: 9 MB that a router has better uses for.
"""

import importlib.util
import sys
from typing import Any

_NAME = "pyroute2"


def load_on_demand() -> None:
    """Call before importing a part of pyroute2. Its `__init__` then waits until it is needed."""
    if _NAME in sys.modules or not (spec := importlib.util.find_spec(_NAME)):
        return
    package = sys.modules[_NAME] = importlib.util.module_from_spec(spec)

    def find(name: str) -> Any:
        if name.startswith("__") or importlib.util.find_spec(f"{_NAME}.{name}"):
            raise AttributeError(name)  # the import system goes on to load that part
        del vars(package)["__getattr__"]
        assert spec.loader is not None
        spec.loader.exec_module(package)
        return getattr(package, name)

    vars(package)["__getattr__"] = find
