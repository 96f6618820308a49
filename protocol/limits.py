"""A token bucket for each sender, so that a noisy one starves nobody."""

# A router in trouble sends each peer under 10 messages a second, on the fastest schedule.
RATE = 50.0
BURST = 100.0
# Past this many senders the one heard longest ago is forgotten, and starts full again.
MAX_SENDERS = 4096


class Buckets:
    def __init__(self) -> None:
        self._buckets: dict[str, tuple[float, float]] = {}

    def allow(self, sender: str, now: float) -> bool:
        tokens, then = self._buckets.pop(sender, (BURST, now))
        tokens = min(BURST, tokens + (now - then) * RATE)
        allowed = tokens >= 1
        self._buckets[sender] = (tokens - allowed, now)
        if len(self._buckets) > MAX_SENDERS:
            del self._buckets[next(iter(self._buckets))]
        return allowed
