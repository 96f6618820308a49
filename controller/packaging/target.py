"""The routers that a package can be built for."""

import sys
from dataclasses import dataclass

# Debian's name for each architecture, and the name that wheels use.
_MACHINES = {"amd64": "x86_64", "arm64": "aarch64", "armhf": "armv7l"}
ARCHITECTURES = tuple(_MACHINES)
PYTHON_MINORS = (11, 12, 13)


@dataclass(frozen=True)
class Target:
    """An architecture and a Python version to build for."""

    arch: str
    python_minor: int

    @property
    def machine(self) -> str:
        return _MACHINES[self.arch]

    @property
    def has_our_python(self) -> bool:
        """Bytecode suits every architecture, but only one minor version of Python."""
        return self.python_minor == sys.version_info.minor
