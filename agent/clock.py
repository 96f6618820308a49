"""The only clock that the daemon reads. The time of day is never consulted."""

import time
from pathlib import Path


def now() -> float:
    """Seconds since boot, suspension included."""
    return time.clock_gettime(time.CLOCK_BOOTTIME)


def boot_id() -> str:
    """Names the run of `now` that this is."""
    return Path("/proc/sys/kernel/random/boot_id").read_text().strip()
