"""The project's files that go into a package.

A wheel lays them out below `meshkey/` as a checkout does below its top, so one path serves both.
"""

import hashlib
import runpy
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Self

ROOT = Path(__file__).resolve().parents[2]
DAEMON_FOLDERS = ("crypto", "protocol", "host", "agent")
# pyproject.toml lists the same files as package data.
_SHIPPED = (
    "agent/requirements.txt",
    "deploy/meshkeyd",
    *(f"deploy/{folder}/**/*" for folder in ("access", "apparmor", "debian", "macsec", "openwrt")),
    "systemd/*",
)


def shipped_names() -> list[str]:
    return _find(*_SHIPPED)


def _find(*patterns: str) -> list[str]:
    found = (each for pattern in patterns for each in ROOT.glob(pattern) if each.is_file())
    paths = (each.relative_to(ROOT) for each in found if not each.name.startswith("."))
    return sorted(each.as_posix() for each in paths if "__pycache__" not in each.parts)


def _version() -> str:
    """Read from the file, since a checkout may not be installed."""
    return str(runpy.run_path(str(ROOT / "agent/__init__.py"))["VERSION"])


@dataclass(frozen=True)
class Sources:
    """Read once, so that a package holds what its digest says, whatever is edited meanwhile."""

    version: str
    files: dict[str, bytes]

    @classmethod
    def read(cls) -> Self:
        # The builder's own code is here for the digest.
        code = (f"{folder}/**/*.py" for folder in (*DAEMON_FOLDERS, "controller/packaging"))
        names = _find(*_SHIPPED, *code)
        return cls(_version(), {name: (ROOT / name).read_bytes() for name in names})

    def matching(self, pattern: str) -> list[str]:
        """A `*` matches slashes too."""
        return [name for name in self.files if fnmatchcase(name, pattern)]

    def place(self, name: str, path: Path) -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(self.files[name])

    def digest(self) -> str:
        sums = [(name, hashlib.sha256(data).hexdigest()) for name, data in self.files.items()]
        return hashlib.sha256(repr((self.version, sums)).encode()).hexdigest()
