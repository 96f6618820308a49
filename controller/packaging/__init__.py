"""The packages of meshkeyd for routers, built from this install or from a checkout.

deploy/build.py runs `command` on a Python that has no library but pip. So only this file, `cache`
and `reading` may import a library, or the rest of meshkey.
"""

from ...host.errors import OperationError
from .cache import package_for
from .reading import PackageInfo, read_package
from .sources import ROOT, shipped_names
from .target import ARCHITECTURES, PYTHON_MINORS

__all__ = [
    "ARCHITECTURES",
    "PYTHON_MINORS",
    "PackageInfo",
    "package_for",
    "read_package",
    "shipped",
]


def shipped(relative: str) -> bytes:
    """A file that every install has, by its path in a checkout: "deploy/access/radio-up"."""
    if relative not in shipped_names():
        raise OperationError(f"this install of meshkey lacks {relative}: install it again")
    return (ROOT / relative).read_bytes()
