"""When a slow driver may be asked about its stations.

ath10k asks its firmware about each station, which can take a second, and the kernel keeps the radio
locked meanwhile. wpa_supplicant needs that lock many times to leave a mesh, join it and peer. So a
driver that has been slow is not asked around a switch of key, and gets a rest after each reading.
A driver that answers at once is asked at any time.
"""

import math

SLOW_SECONDS = 0.4
# A driver is quick while it has no stations, as just after a switch. That proves nothing.
REMEMBERED_SECONDS = 600.0
# A neighbour may switch a little before this router, and peering follows the switch.
BEFORE_SECONDS, AFTER_SECONDS = 0.5, 3.0
# A slow reading keeps the radio locked for a quarter of the time, unless it is very long.
REST_FACTOR, MAX_REST_SECONDS = 3, 120.0


class Turns:
    """Times are those of `clock.now`. The event loop and a reading's thread both use it."""

    def __init__(self) -> None:
        self.rested_at = -math.inf
        """When the next reading of the radios may begin."""
        self._switches: dict[str, float | None] = {}
        self._slowest = (0.0, -math.inf)  # how long a question took, and when

    def reserve(self, who: str, at: float | None) -> None:
        """Keep the radio free for a switch at that time, in place of `who`'s last."""
        self._switches = self._switches | {who: at}

    def asked(self, began: float, ended: float) -> float:
        """Note one question to the driver. Returns how long it took, or 0 if it was not slow."""
        if (seconds := ended - began) < SLOW_SECONDS:
            return 0.0
        # One that is nearly as slow shows that the slowest still holds.
        if 2 * seconds >= (expected := self._expected(ended)):
            self._slowest = (max(seconds, expected), ended)
        return seconds

    def is_free(self, now: float) -> bool:
        """Whether a question that is asked now would be in no switch's way."""
        seconds = self._expected(now)
        return not seconds or not any(
            at is not None and at - BEFORE_SECONDS - seconds < now < at + AFTER_SECONDS
            for at in self._switches.values()
        )

    def is_slow(self, now: float) -> bool:
        return self._expected(now) > 0

    def _expected(self, now: float) -> float:
        seconds, at = self._slowest
        return seconds if now - at < REMEMBERED_SECONDS else 0.0


def rest_after(slow_seconds: float) -> float:
    return min(REST_FACTOR * slow_seconds, MAX_REST_SECONDS)


# The readings and the back ends know nothing of each other, but share the kernel's locks.
TURNS = Turns()
