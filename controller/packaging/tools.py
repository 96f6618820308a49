"""Running the programs that a build needs."""

import importlib.util
import os
import shlex
import subprocess
import sys
from pathlib import Path

# A program that fails says why at the end of its output.
_LINES_SHOWN = 6


class BuildError(Exception):
    """The message names the cause and the cure."""


class Unbuildable(BuildError):
    """No other machine could build it either."""


def run(failure: str, advice: str, *command: str | Path, **environment: str) -> None:
    done = subprocess.run(
        command,
        env=os.environ | environment,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        errors="replace",
    )
    if done.returncode:
        said = [f"  {line}" for line in done.stdout.splitlines() if line.strip()]
        raise BuildError("\n".join([f"{failure}:", *said[-_LINES_SHOWN:], advice]))


def pip(failure: str, advice: str, *words: str | Path, **environment: str) -> None:
    if importlib.util.find_spec("pip") is None:
        cure = f"{shlex.quote(sys.executable)} -m ensurepip"
        if sys.prefix == sys.base_prefix == "/usr":  # where Debian has switched ensurepip off
            cure = "apt-get install python3-pip"
        raise BuildError(f"building a package needs pip, which this Python lacks. Run `{cure}`.")
    command = (sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check", "--no-input")
    run(failure, advice, *command, *words, PIP_ROOT_USER_ACTION="ignore", **environment)
