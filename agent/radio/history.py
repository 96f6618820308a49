"""Smoothing: the recent readings of one link.

A driver reports the rate of the last frame, which may have been a probe by its rate control, or
sent an hour ago. So a reading counts only if frames were sent since the last that counted, and the
median of those is taken: a rate that the link really had, which one stray frame does not move.
"""

import math
from collections import deque
from collections.abc import Iterable
from statistics import median_low

from ...protocol.wire.links import Link
from .stations import Station

# The few frames that set a link up leave its rate at the starting value.
BUSY_FRAMES = 10


class History:
    def __init__(self, seconds: float) -> None:
        self._seconds = seconds
        self._readings: deque[tuple[float, Station]] = deque()
        self._counted_frames = 0
        self._last: Station | None = None
        self._own_frames = 0
        self.seen_at, self.first_seen_at = 0.0, math.inf
        self.data_at = -math.inf
        """When data last came from the peer. With a driver that does not say, at each reading."""

    def add(self, station: Station, now: float, test_frames: int = 0) -> Link:
        """The link as it stands with this reading. Our new `test_frames` do not count."""
        self.seen_at, self.first_seen_at = now, min(self.first_seen_at, now)
        last, self._last = self._last or Station(station.mac, station.state), station
        received, sent = station.data_received, station.frames_sent
        if received is None or received not in (0, last.data_received):
            self.data_at = now
        if sent is not None and sent < (last.frames_sent or 0):  # it peered anew, or wrapped round
            self._counted_frames = self._own_frames = 0
        self._own_frames = min(self._own_frames + test_frames, (sent or 0) - self._counted_frames)
        if sent is None or sent - self._counted_frames - self._own_frames >= BUSY_FRAMES:
            self._counted_frames, self._own_frames = sent or 0, 0
            self._readings.append((now, station))
        while self._readings and now - self._readings[0][0] > self._seconds:
            self._readings.popleft()
        recent = [each for _, each in self._readings] or [station]
        return Link(
            station.mac,
            _median(each.tx_mbps for each in recent),
            rx_mbps=_median(each.rx_mbps for each in recent),
            signal_dbm=station.signal_dbm,
            idle=not self._readings,
            untried=not self._readings and not self._counted_frames,
        )


def _median(rates: Iterable[float | None]) -> float | None:
    known = [each for each in rates if each]
    return median_low(known) if known else None
