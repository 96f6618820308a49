"""Network time, and how much key material is left."""

from collections.abc import Iterator
from datetime import timedelta

from ...protocol.router.router import Router
from ...protocol.wire.manifest import Manifest
from .. import clock
from .findings import Finding, fault, fine

# Every router has asked for the next session before this little of the lead is left.
OVERDUE = 0.25


def check_clock(router: Router, manifest: Manifest, gauges: dict[str, float]) -> Iterator[Finding]:
    """Network time, as the daemon has it or else as it was stored. The time of day is not used."""
    stored = router.status(clock.now())
    left = gauges.get("key_material_seconds", stored.seconds_left)
    span = f"key material for {timedelta(seconds=round(left))}"
    if not (left or gauges.get("session") or stored.newest):
        yield fault("clock", "no_session", "network time has not begun: it holds no session")
    elif not left:
        yield fault("clock", "stopped", "network time has stopped: key material has run out")
    elif left < manifest.generation.schedule.lead * OVERDUE:
        yield fault("clock", "running_out", f"there is only {span}", "warning")
    elif not gauges.get("clock_settled", stored.settled):
        yield fault("clock", "unsettled", f"network time is not settled; {span}", "warning")
    else:
        yield fine("clock", f"network time is settled; {span}")
