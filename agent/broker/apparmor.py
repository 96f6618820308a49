"""Whether AppArmor keeps mosquitto from our files, as Ubuntu's profile does unless it is told.

Only root may list the loaded profiles, and nobody their rules. So mosquitto itself is asked: it is
given a file that is no config, and says either that it cannot open it or that it is no config.
"""

import os
import shlex
import subprocess
from collections.abc import Sequence
from pathlib import Path

ENABLED = Path("/sys/module/apparmor/parameters/enabled")
PROFILES = Path("/etc/apparmor.d")
TIMEOUT_SECONDS = 10


def why_confined(mosquitto: str, trials: Sequence[Path], patterns: Sequence[Path]) -> str | None:
    """The cause and the cure, if it may not open one of `trials`, none of which may be a config.

    `patterns` match all the files that the broker needs.
    """
    try:
        profile = next(PROFILES.glob("*mosquitto"), None)
        if profile is None or ENABLED.read_text().strip() != "Y":
            return None
        denied = next((each for each in trials if _is_denied(mosquitto, each)), None)
    except (OSError, subprocess.TimeoutExpired):
        return None
    if denied is None:
        return None
    rules = shlex.join(f'"{each.resolve()}" r,' for each in patterns)
    return (
        f"AppArmor keeps mosquitto from {denied}. As root, run: "
        f"printf '%s\\n' {rules} >>{PROFILES}/local/{profile.name} && apparmor_parser -r {profile}"
    )


def _is_denied(mosquitto: str, file: Path) -> bool:
    if not os.access(file, os.R_OK):
        return False
    # Confined, root has no more rights than others. So it asks as the user whom the file is for.
    found = file.stat()
    as_root = os.geteuid() == 0
    done = subprocess.run(
        [mosquitto, "-c", file],
        stdin=subprocess.DEVNULL,
        capture_output=True,
        timeout=TIMEOUT_SECONDS,
        user=found.st_uid if as_root else None,
        group=found.st_gid if as_root else None,
    )
    return b"Unable to open config file" in done.stdout + done.stderr
