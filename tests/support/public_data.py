"""Public data sets, which are not part of the repository."""

import os
from pathlib import Path

import pytest


def public_data(name):
    folder = os.environ.get("MESHKEY_DATA")
    if not folder or not (Path(folder) / name).exists():
        pytest.skip(f"needs {name} in the folder that MESHKEY_DATA names")
    return Path(folder) / name
