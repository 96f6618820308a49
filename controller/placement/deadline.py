"""The time limit, and the user's request to stop."""

import math
import threading
import time


class OutOfTime(Exception):
    pass


class Deadline:
    """Once `stop` is set, no time is left."""

    def __init__(self, seconds: float | None = None, stop: threading.Event | None = None) -> None:
        self._end = time.monotonic() + (math.inf if seconds is None else seconds)
        self._stop = stop

    @property
    def is_stopped(self) -> bool:
        return self._stop is not None and self._stop.is_set()

    @property
    def left(self) -> float:
        return 0 if self.is_stopped else max(self._end - time.monotonic(), 0)

    def share(self, fraction: float) -> "Deadline":
        """An earlier deadline, which leaves time for what follows."""
        return Deadline(self.left * fraction, self._stop)

    def check(self) -> None:
        if not self.left:
            raise OutOfTime
