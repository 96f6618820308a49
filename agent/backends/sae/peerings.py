"""wpa_supplicant's announcements of new peers, by which a barred one is blocked at once."""

import contextlib
import re
import socket
from collections.abc import Iterator
from pathlib import Path

EVENTS_AT_ONCE = 32
_CONNECTED = re.compile(rb"<\d>MESH-PEER-CONNECTED ([0-9a-f]{2}(?::[0-9a-f]{2}){5})")


class Peerings:
    """It may miss some, which the back end's next look at the mesh makes up for."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._attached_to: tuple[int, int] | None = None
        self.socket = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
        self.socket.bind("")

    def attach(self) -> None:
        """Once to each run of wpa_supplicant, which forgets us by itself when we have gone."""
        with contextlib.suppress(OSError):
            found = self._path.stat()
            if (run := (found.st_ino, found.st_mtime_ns)) != self._attached_to:
                self.socket.connect(str(self._path))
                self.socket.send(b"ATTACH")
                self._attached_to = run

    def receive(self) -> Iterator[str]:
        for _ in range(EVENTS_AT_ONCE):
            try:
                event = self.socket.recv(256)
            except OSError:
                return
            if found := _CONNECTED.match(event):
                yield found[1].decode()
