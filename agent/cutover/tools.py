"""Running the system's own tools: ip, iw, nft and systemctl. No shell is involved."""

import json
import os
import subprocess
from typing import Any

from ..notify import notify

TIMEOUT_SECONDS = 45


class StepFailed(Exception):
    """The keeper reports it, and tries again."""


def run(*command: str | bytes, stdin: str = "", check: bool = True) -> str:
    """What the command prints. Without `check`, a failure gives the empty string."""
    words = " ".join(map(os.fsdecode, command[:6]))
    notify("WATCHDOG=1")
    try:
        done = subprocess.run(
            command,
            input=stdin,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=TIMEOUT_SECONDS,
            env={name: value for name, value in os.environ.items() if name != "NOTIFY_SOCKET"},
        )
    except subprocess.TimeoutExpired:
        raise StepFailed(f"`{words}` did not finish in {TIMEOUT_SECONDS} s") from None
    except OSError as error:
        raise StepFailed(f"cannot run `{words}`: {error.strerror}") from None
    if done.returncode and check:
        raise StepFailed(f"`{words}` failed: {' '.join(done.stderr.split())[:200]}")
    return "" if done.returncode else done.stdout


def ip_list(*words: str) -> list[dict[str, Any]]:
    """Empty where the interface or the table is missing."""
    listed: list[dict[str, Any]] = json.loads(run("ip", "-N", "-j", *words, check=False) or "[]")
    return listed


def ip_batch(lines: list[str], *, check: bool = True) -> None:
    """A line that fails does not hold up the next."""
    if lines:
        run("ip", "-force", "-batch", "-", stdin="\n".join(lines) + "\n", check=check)
