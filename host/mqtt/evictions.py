"""Tells from being thrown off brokers that another daemon has our identity. No I/O, no clock.

A broker allows one connection to a certificate, and hangs up on the older. An *eviction* is such a
hang-up by a broker that is still listening. A broker may lie, so no single foreign one is believed.
"""

# This many in a row at one broker are no accident. Until then we come straight back, to find out.
CONVINCING = 3
# A twin comes back sooner than this. After a longer session the cause is more likely a restart.
UNDISTURBED_SECONDS = 45.0
# Twins ask the cores every five minutes at least, and evict each other each time.
REMEMBERED_SECONDS = 600.0
# Stands for our own broker, where a foreign one is known by its certificate.
HOME = b""


class Evictions:
    """Counts how often in a row each broker has thrown us off."""

    def __init__(self) -> None:
        self._runs: dict[bytes, tuple[int, float]] = {}
        """By broker: how many in a row, and when the last was."""

    def add(self, broker: bytes, lasted: float, now: float) -> int:
        """How many there have been in a row at this broker. The session had `lasted` so long."""
        self._forget(now)
        count = 1 + self._runs.get(broker, (0, now))[0] * (lasted < UNDISTURBED_SECONDS)
        self._runs[broker] = (count, now)
        return count

    def show_a_twin(self, now: float) -> bool:
        self._forget(now)
        convinced = [broker for broker, (count, _) in self._runs.items() if count >= CONVINCING]
        return HOME in convinced or len(convinced) > 1

    def _forget(self, now: float) -> None:
        runs = self._runs.items()
        self._runs = {broker: run for broker, run in runs if now < run[1] + REMEMBERED_SECONDS}
