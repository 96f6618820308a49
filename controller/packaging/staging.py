"""The files that both kinds of package hold: the daemon, its libraries and its launcher.

They lie in a folder of their own, apart from the system's Python packages. pip fetches the
libraries, so its settings apply: PIP_CONSTRAINT pins versions.
"""

import shutil
import sys
from pathlib import Path

from .sources import DAEMON_FOLDERS, Sources
from .target import Target
from .tools import pip, run

LIBRARY = "usr/lib/meshkey"


def stage_daemon(
    sources: Sources, target: Target, work: Path, platforms: list[str], *pip_options: str | Path
) -> Path:
    """Returns a folder in `work` that stands for the router's root."""
    root = work / "root"
    library = root / LIBRARY
    sources.place("agent/requirements.txt", requirements := work / "requirements.txt")
    pip(
        f"pip could not fetch the libraries for {target.arch} and Python 3.{target.python_minor}",
        "Connect this machine to PyPI, or name a mirror in PIP_INDEX_URL, and try again.",
        *("install", "--target", library, "--no-compile", "--no-warn-conflicts", "--no-user"),
        *("--only-binary", ":all:", *(f"--platform={each}" for each in platforms)),
        *("--implementation", "cp", "--python-version", f"3.{target.python_minor}"),
        *("--requirement", requirements, *pip_options),
    )
    shutil.rmtree(library / "bin", ignore_errors=True)
    for folder in DAEMON_FOLDERS:
        for name in sources.matching(f"{folder}/*.py"):
            sources.place(name, library / "meshkey" / name)
    if target.has_our_python:  # A router is slow to make bytecode.
        run(
            "the daemon does not compile",
            "Correct that file, or install meshkey again.",
            *(sys.executable, "-I", "-m", "compileall", "-q", "--invalidation-mode=checked-hash"),
            *("-s", root, "-p", "/", library),
        )
    metadata = library / f"meshkey-{sources.version}.dist-info/METADATA"  # for `meshkeyd --version`
    metadata.parent.mkdir()
    metadata.write_text(f"Metadata-Version: 2.1\nName: meshkey\nVersion: {sources.version}\n")
    sources.place("deploy/meshkeyd", root / "usr/bin/meshkeyd")
    return root
