"""Serves the page, and the latest data for it. Nothing that it is sent changes anything."""

import contextlib
import gzip
import ipaddress
import json
import math
import re
import socket
import socketserver
import threading
import time
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from typing import Any

from ....host.errors import OperationError
from ....host.names import host_and_port
from ...mesh.inventory import Inventory
from ...mesh.overview import Overview
from .document import map_document
from .page import render_page

MAX_CONNECTIONS = 32
# For each read or write, so that a client which stalls gives its place up.
TIMEOUT_SECONDS = 10


class MapServer(socketserver.ThreadingTCPServer):
    """Listens from the start, and answers in threads of its own."""

    daemon_threads = allow_reuse_address = True
    block_on_close, request_queue_size = False, MAX_CONNECTIONS

    def __init__(self, host: str, port: int, interval: float) -> None:
        """`interval` is how often new data is due. By that the page knows when it is stale."""
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        try:
            super().__init__((host, port), _Handler)
        except (OSError, UnicodeError, TypeError) as error:
            why = getattr(error, "strerror", None) or error
            raise OperationError(f"cannot serve the map on {host}, port {port}: {why}") from None
        own = socket.gethostname().lower()
        self._names = {"localhost", host.lower(), own, f"{own}.local"}
        self._places = threading.BoundedSemaphore(MAX_CONNECTIONS)
        self.url = f"http://{host_and_port(host, self.server_address[1])}/"
        self.page, self.interval = gzip.compress(render_page(None), 3), interval
        self.latest: tuple[bytes, float] | None = None
        """The data, compressed, and when it was taken."""
        self.asked_at = -math.inf
        threading.Thread(target=self.serve_forever, daemon=True).start()

    @property
    def is_watched(self) -> bool:
        """Whether a page has lately asked for data."""
        return time.monotonic() < self.asked_at + TIMEOUT_SECONDS

    def show(self, inventory: Inventory, overview: Overview) -> None:
        data = json.dumps(map_document(inventory, overview)).encode()
        self.latest = gzip.compress(data, 3), overview.taken_at

    def is_ours(self, header: str) -> bool:
        """Against another site's page, which reaches us by pointing its own name at our address."""
        name = re.sub(r":[0-9]*\Z", "", header.lower()).rstrip(".")
        with contextlib.suppress(ValueError):
            return bool(ipaddress.ip_address(name.removeprefix("[").removesuffix("]")))
        return name in self._names

    def process_request(self, request: Any, client_address: Any) -> None:
        if self._places.acquire(blocking=False):
            super().process_request(request, client_address)
        else:
            self.shutdown_request(request)

    def process_request_thread(self, request: Any, client_address: Any) -> None:
        try:
            with contextlib.suppress(OSError):
                self.finish_request(request, client_address)
        finally:
            self.shutdown_request(request)
            self._places.release()


class _Handler(BaseHTTPRequestHandler):
    server: MapServer
    timeout = TIMEOUT_SECONDS
    server_version, sys_version = "meshkey", ""

    def do_GET(self) -> None:
        path = self.path.partition("?")[0]
        if not self.server.is_ours(self.headers.get("Host", "")):
            self.send_error(HTTPStatus.FORBIDDEN, "Ask for this page by its address")
        elif path == "/":
            self._send("text/html; charset=utf-8", self.server.page, {})
        elif path != "/map.json":
            self.send_error(HTTPStatus.NOT_FOUND)
        else:
            self._send_data()

    def _send_data(self) -> None:
        self.server.asked_at = time.monotonic()
        if (latest := self.server.latest) is None:
            self.send_error(HTTPStatus.SERVICE_UNAVAILABLE, "The first survey is under way")
        else:
            # The page takes the age from us, since a phone's clock may be wrong.
            data, taken_at = latest
            headers = {"ETag": f'"{taken_at!r}"', "X-Interval": f"{self.server.interval:g}"}
            headers["X-Age"] = f"{max(0.0, time.time() - taken_at):.1f}"
            is_known = self.headers.get("If-None-Match") == headers["ETag"]
            self._send("application/json", None if is_known else data, headers)

    do_HEAD = do_GET

    def log_message(self, format: str, *args: Any) -> None:
        pass

    def _send(self, kind: str, compressed: bytes | None, headers: dict[str, str]) -> None:
        body = compressed or b""
        if body and "gzip" in self.headers.get("Accept-Encoding", ""):
            headers["Content-Encoding"] = "gzip"
        elif body:
            body = gzip.decompress(body)
        self.send_response(HTTPStatus.OK if compressed else HTTPStatus.NOT_MODIFIED)
        always = {
            "Content-Type": kind,
            "Content-Length": str(len(body)),
            "Cache-Control": "no-store",
        }
        always |= {"X-Content-Type-Options": "nosniff", "X-Frame-Options": "DENY"}
        for name, value in (always | headers).items():
            self.send_header(name, value)
        self.end_headers()
        for at in range(0, len(body), 1 << 16) if self.command == "GET" else ():
            self.wfile.write(body[at : at + (1 << 16)])  # The timeout is for each piece.
