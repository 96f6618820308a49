"""Built packages, kept in the user's cache folder.

Each target has a folder, and in it one for each digest of the sources. A package appears there by
a rename, so a build that is killed leaves only a draft, which the next one clears away.
"""

import fcntl
import hashlib
import os
import shutil
import tempfile
import time
from pathlib import Path

from ...host.errors import OperationError
from .debian import build_deb, deb_name
from .sources import Sources
from .target import ARCHITECTURES, PYTHON_MINORS, Target
from .tools import BuildError, Unbuildable

_REVISION = "1"
_DRAFT = "draft-"
# A package of other sources stays this long after its last use: another install may be sending it.
_KEPT_SECONDS = 24 * 3600


def package_for(arch: str, python_minor: int) -> Path:
    """The .deb for such a router. Threads and processes that ask at once share one build."""
    if arch not in ARCHITECTURES or python_minor not in PYTHON_MINORS:
        raise OperationError(
            f"there is no package for {arch} with Python 3.{python_minor}, only for "
            f"{', '.join(ARCHITECTURES)} with 3.{PYTHON_MINORS[0]} to 3.{PYTHON_MINORS[-1]}"
        )
    target = Target(arch, python_minor)
    folder = _cache_home() / "meshkey/packages" / f"{arch}-python3.{python_minor}"
    try:
        sources = Sources.read()
        package = folder / _key(sources) / deb_name(sources, target, _REVISION)
        folder.mkdir(parents=True, exist_ok=True)
        with (folder / "lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not package.exists():
                _tidy(folder)
                _build(sources, target, package)
            os.utime(package.parent)
    except Unbuildable as error:
        raise OperationError(str(error)) from None
    except BuildError as error:
        raise OperationError(
            f"{error}\nOr run `make deb ARCH={arch} ROUTER_PYTHON=3.{python_minor}` in a checkout "
            "on another machine, and give the result with --package."
        ) from None
    except OSError as error:
        raise OperationError(
            f"cannot build a package in {folder}: {error}. Make room there, or name another "
            "folder in XDG_CACHE_HOME."
        ) from None
    return package


def _cache_home() -> Path:
    named = Path(os.environ.get("XDG_CACHE_HOME", ""))
    return named if named.is_absolute() else Path.home() / ".cache"


def _key(sources: Sources) -> str:
    """The versions that the user pins are sources too."""
    digest = hashlib.sha256(sources.digest().encode())
    for pins in os.environ.get("PIP_CONSTRAINT", "").split():
        digest.update(Path(pins).read_bytes() if Path(pins).is_file() else os.fsencode(pins))
    return digest.hexdigest()[:32]


def _tidy(folder: Path) -> None:
    for each in folder.iterdir():
        unused = time.time() - each.stat().st_mtime > _KEPT_SECONDS
        if each.is_dir() and (unused or each.name.startswith(_DRAFT)):
            shutil.rmtree(each, ignore_errors=True)


def _build(sources: Sources, target: Target, package: Path) -> None:
    # A new name each time, since the pip of a killed build may still be writing to its draft.
    with tempfile.TemporaryDirectory(prefix=_DRAFT, dir=package.parents[1]) as work:
        Path(work).chmod(0o755)  # apt downloads as a user of its own
        built = build_deb(sources, target, _REVISION, Path(work))
        with built.open("rb") as file:
            os.fsync(file.fileno())
        package.parent.mkdir(exist_ok=True)
        built.replace(package)
