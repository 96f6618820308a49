"""The relay's sockets: UDP on IPv6 link-local addresses, which need no configuring."""

import asyncio
import contextlib
import socket
from collections.abc import Callable
from typing import Annotated

from msgspec import Meta

from ..host.mqtt.sockets import TRAFFIC_CLASS
from .table import Interface, Table

PORT = 7183
# Fixed too, so that a firewall need open no range of ports for the answers.
ASKING_PORT = 7184
ALL_NODES = "ff02::1"

Hearer = Callable[[str, bytes], object]


class Relay(Table, frozen=True):
    """`[relay]`: the interfaces on which this router helps others, and asks for help."""

    serve: Annotated[tuple[Interface, ...], Meta(max_length=32)] = ()
    ask: Annotated[tuple[Interface, ...], Meta(max_length=32)] = ()


class RelayPort:
    """Interfaces are looked up for each packet, so they may come and go."""

    def __init__(self, interfaces: set[str], port: int, on_packet: Hearer) -> None:
        self._interfaces, self._port, self._on_packet = interfaces, port, on_packet
        self._socket: socket.socket | None = None

    def open(self) -> None:
        if self._socket or not self._interfaces:
            return
        with contextlib.ExitStack() as failing:
            udp = failing.enter_context(socket.socket(socket.AF_INET6, socket.SOCK_DGRAM))
            udp.setblocking(False)
            udp.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 1)
            udp.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_LOOP, 0)
            udp.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_TCLASS, TRAFFIC_CLASS)
            udp.bind(("::", self._port))
            failing.pop_all()
        asyncio.get_running_loop().add_reader(udp, self._read, udp)
        self._socket = udp

    def broadcast(self, payload: bytes) -> None:
        for interface in self._interfaces:
            self.send(f"{ALL_NODES} {PORT} {interface}", payload)

    def send(self, caller: str, payload: bytes) -> None:
        """Lost if the interface is down, as it could be in the air."""
        host, port, interface = caller.split()
        with contextlib.suppress(OSError):
            if self._socket:
                self._socket.sendto(payload, (host, int(port), 0, socket.if_nametoindex(interface)))

    def _read(self, udp: socket.socket) -> None:
        try:
            payload, (host, port, _, scope) = udp.recvfrom(1 << 16)
            # Only a link-local source has a scope, so nothing from beyond the link gets further.
            interface = socket.if_indextoname(scope)
        except OSError:
            return
        if interface in self._interfaces:
            self._on_packet(f"{host} {port} {interface}", payload)
