"""Ctrl-C as a request to stop early."""

import signal
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from ...views.output import warn

T = TypeVar("T")


def stoppable(work: Callable[[threading.Event], T]) -> T:
    """The first Ctrl-C sets the event that `work` is given, and the second ends the program.

    Python hears of a signal only in the main thread, and not while that is inside the solver.
    """
    stop = threading.Event()
    with ThreadPoolExecutor(1) as pool:
        result = pool.submit(work, stop)
        try:
            return result.result()
        except KeyboardInterrupt:
            signal.signal(signal.SIGINT, signal.SIG_DFL)
            stop.set()
            warn("stopping with the best plan so far; press Ctrl-C again to do without it")
            return result.result()
