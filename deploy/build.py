"""Runs the builder of controller/packaging from a checkout, on any Python that has pip."""

import importlib
import sys
import types
from pathlib import Path

if __name__ == "__main__":
    # Under a name of its own, since the folder's __init__.py needs meshkey to be installed.
    builder = sys.modules["builder"] = types.ModuleType("builder")
    builder.__path__ = [str(Path(__file__).resolve().parents[1] / "controller/packaging")]
    importlib.import_module("builder.command").main()
