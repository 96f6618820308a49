"""Sending to routers and hearing from them, through their brokers.

Whoever wants router X connects to X's broker, publishes on `meshkey/to/X/ME`, and hears the reply
on `meshkey/from/X/ME`. Delivery is at most once: the protocol repeats what matters. A broker names
each client after its certificate, so we hold one connection to a broker, whatever it is for.

Each message is handed on with its *origin*, by which it is rate-limited before anything is proven.
Our own broker's access list vouches for the name in a topic, so there that name is the origin. Any
other broker can write what it likes, so there the origin is the connection. Routers that share such
a broker each get a part of their own, but only those that we have written to there.
"""

import asyncio
import ssl
from collections.abc import Callable, Container, Iterable
from functools import partial

from ...protocol.wire.manifest import Peer
from ...protocol.wire.shorthand import Answering, Asking
from .connection import Address, Connection
from .evictions import CONVINCING, HOME, Evictions

# A connection that is not worth holding is closed after this long without a message. That is the
# longest that a round waits for its answers.
IDLE_SECONDS = 60.0
# Its TLS ticket is good for this long at mosquitto, and then all that we know of it is forgotten.
TICKET_SECONDS = 7200.0


class Dialer:
    """Our connections to brokers, opened on first use."""

    def __init__(
        self,
        name: str,
        tls: ssl.SSLContext,
        hear: Callable[[str, bytes], object],
        on_departure: Callable[[str], object] = lambda _: None,
    ) -> None:
        """`on_departure` is told when a message for a router leaves, if it had to wait."""
        self._name, self._tls, self._hear, self._on_departure = name, tls, hear, on_departure
        self._connections: dict[Address, Connection] = {}
        self._addressed: dict[Address, dict[str, Asking]] = {}
        """The routers that we have written to at each broker."""
        self._evictions = Evictions()

    @property
    def thrown_off(self) -> bool:
        """Whether brokers have lately kept dropping us for another client of our name."""
        return self._evictions.show_a_twin(asyncio.get_running_loop().time())

    def open_inbox(self, home: Address, serve: Callable[[str, bytes], bytes | None]) -> Connection:
        """Answer whoever writes to us on our own broker. Call it before any `send`."""

        answering, self._addressed[home] = Answering(serve), {}

        def on_message(topic: str, payload: bytes) -> None:
            if not topic.startswith("meshkey/to/"):
                self._take_reply(home, name := _router(topic)[:64], name, payload)
            elif reply := answering.serve(origin := topic.rpartition("/")[2][:64], payload):
                inbox.publish(f"meshkey/from/{self._name}/{origin}", reply)

        topics = [f"meshkey/to/{self._name}/+", f"meshkey/from/+/{self._name}"]
        inbox = self._connections[home] = Connection(
            self._name, home, self._tls, topics, on_message, home=True, on_eviction=self._evicted
        )
        return inbox

    def send(self, peer: Peer, payload: bytes) -> None:
        if (address := (peer.host, peer.port)) not in self._connections:
            self._open_foreign(address)
        connection, addressed = self._connections[address], self._addressed[address]
        if peer.name not in addressed:
            addressed[peer.name] = Asking()
            if not connection.home:
                # With a wildcard, any member could fill this connection through an honest broker.
                connection.listen(f"meshkey/from/{peer.name}/{self._name}")
        self._publish(address, peer.name, addressed[peer.name].shorten(payload))

    def problem(self, peer: Peer) -> str | None:
        connection = self._connections.get((peer.host, peer.port))
        return connection.problem if connection else None

    def close_idle(self, but: Iterable[Peer]) -> None:
        now, held = asyncio.get_running_loop().time(), {(peer.host, peer.port) for peer in but}
        for address, connection in list(self._connections.items()):
            idle = 0.0 if connection.home or address in held else now - connection.used_at
            if idle > TICKET_SECONDS:
                self._connections.pop(address).close()
                del self._addressed[address]
            elif idle > IDLE_SECONDS:
                connection.rest()

    async def close(self) -> None:
        for connection in self._connections.values():
            connection.close()
        if self._connections:
            await asyncio.wait([each.task for each in self._connections.values()], timeout=2)

    def _publish(self, address: Address, name: str, payload: bytes) -> None:
        self._connections[address].publish(f"meshkey/to/{name}/{self._name}", payload)

    def _take_reply(self, address: Address, name: str, origin: str, payload: bytes) -> None:
        whole: bytes | None = payload
        if asking := self._addressed.get(address, {}).get(name):
            whole = asking.restore(payload, partial(self._publish, address, name))
        if whole is not None:
            self._hear(origin, whole)

    def _open_foreign(self, address: Address) -> None:
        addressed = self._addressed[address] = {}
        origin = f"broker {address[0]} {address[1]}"  # No name has a space.

        def on_message(topic: str, payload: bytes) -> None:
            name = _router(topic)
            self._take_reply(
                address, name, f"{origin} {name}" if name in addressed else origin, payload
            )

        self._connections[address] = Connection(
            self._name,
            address,
            self._tls,
            (),
            on_message,
            on_eviction=self._evicted,
            is_detour=partial(self._is_detour, addressed),
            on_departure=lambda topic: self._on_departure(_router(topic)),
        )

    def _is_detour(self, addressed: Container[str], connection: Connection) -> bool:
        """A router that forwards its port to a third broker would make us evict ourselves there."""
        return connection.owner not in addressed and any(
            each.certificate == connection.certificate
            and (each.home or (each.in_session and each.owner in self._addressed[address]))
            for address, each in self._connections.items()
        )

    def _evicted(self, connection: Connection) -> int:
        others = (each for each in self._connections.values() if each.in_session)
        if any(each.certificate == connection.certificate for each in others):
            return CONVINCING  # by ourselves, since we know that broker under two addresses
        broker = HOME if connection.home else connection.certificate
        return self._evictions.add(broker, connection.lasted, asyncio.get_running_loop().time())


def _router(topic: str) -> str:
    """The one that a request is for, or that an answer is from."""
    return topic.rpartition("/")[0].rpartition("/")[2]
