"""A token bucket for each sender, so that a noisy one starves nobody."""

from typing import NamedTuple


class Limit(NamedTuple):
    """A rate, and how many may come at once above it."""

    per_second: float
    burst: float


# A router in trouble sends each peer under 10 messages a second, on the fastest schedule.
PER_SENDER = Limit(50, 100)
# Signatures checked for the access network, whoever sends.
OVERHEARD = Limit(200, 400)
# Requests carried for others. They count against the relay at the cores, so this leaves it room.
CARRIED = Limit(20, 40)
# A tender's ceremony steps and proposals, of which a change takes five. Each may write to flash.
TENDING = Limit(1, 60)
# Reads from a foreign broker beyond what our requests call for. A small packet takes three.
UNASKED_READS = Limit(300, 600)
# A packet at a broker: twice the largest message, so that a daemon counts some oversized ones.
MAX_PACKET_BYTES = 1 << 17
# Past this many senders the one heard longest ago is forgotten, and starts full again.
MAX_SENDERS = 4096


class Buckets:
    """Holds each sender to one `Limit`."""

    def __init__(self, limit: Limit = PER_SENDER) -> None:
        self._limit = limit
        self._buckets: dict[str, tuple[float, float]] = {}

    def allow(self, sender: str, now: float) -> bool:
        tokens, then = self._buckets.pop(sender, (self._limit.burst, now))
        tokens = min(self._limit.burst, tokens + (now - then) * self._limit.per_second)
        allowed = tokens >= 1
        self._buckets[sender] = (tokens - allowed, now)
        if len(self._buckets) > MAX_SENDERS:
            del self._buckets[next(iter(self._buckets))]
        return allowed
