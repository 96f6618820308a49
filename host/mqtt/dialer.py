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
from collections.abc import Callable
from functools import partial

from ...protocol.wire.manifest import Peer
from .connection import Address, Connection
from .evictions import CONVINCING, HOME, Evictions

# A connection to another router's broker is closed after this long without a message.
IDLE_SECONDS = 900.0


class Dialer:
    """Our connections to brokers, opened on first use."""

    def __init__(
        self, name: str, tls: ssl.SSLContext, hear: Callable[[str, bytes], object]
    ) -> None:
        self._name, self._tls, self._hear = name, tls, hear
        self._connections: dict[Address, Connection] = {}
        self._addressed: dict[Address, set[str]] = {}
        self._evictions = Evictions()

    @property
    def thrown_off(self) -> bool:
        """Whether brokers have lately kept dropping us for another client of our name."""
        return self._evictions.show_a_twin(asyncio.get_running_loop().time())

    def open_inbox(self, home: Address, serve: Callable[[str, bytes], bytes | None]) -> Connection:
        """Answer whoever writes to us on our own broker. Call it before any `send`."""

        def on_message(topic: str, payload: bytes) -> None:
            if not topic.startswith("meshkey/to/"):
                self._hear(_sender(topic)[:64], payload)
            elif reply := serve(origin := topic.rpartition("/")[2][:64], payload):
                inbox.publish(f"meshkey/from/{self._name}/{origin}", reply)

        topics = [f"meshkey/to/{self._name}/+", f"meshkey/from/+/{self._name}"]
        inbox = self._connections[home] = Connection(
            self._name, home, self._tls, topics, on_message, home=True, on_eviction=self._evicted
        )
        return inbox

    def send(self, peer: Peer, payload: bytes) -> None:
        if (address := (peer.host, peer.port)) not in self._connections:
            self._open_foreign(address)
        connection = self._connections[address]
        if not connection.home and peer.name not in self._addressed[address]:
            # With a wildcard, any member could fill this connection, by way of an honest broker.
            connection.listen(f"meshkey/from/{peer.name}/{self._name}")
            self._addressed[address].add(peer.name)
        connection.publish(f"meshkey/to/{peer.name}/{self._name}", payload)

    def problem(self, peer: Peer) -> str | None:
        connection = self._connections.get((peer.host, peer.port))
        return connection.problem if connection else None

    def close_idle(self) -> None:
        cutoff = asyncio.get_running_loop().time() - IDLE_SECONDS
        for address, connection in list(self._connections.items()):
            if connection.used_at < cutoff and not connection.home:
                self._connections.pop(address).close()
                del self._addressed[address]

    async def close(self) -> None:
        for connection in self._connections.values():
            connection.close()
        if self._connections:
            await asyncio.wait([each.task for each in self._connections.values()], timeout=2)

    def _open_foreign(self, address: Address) -> None:
        addressed = self._addressed[address] = set()
        origin = f"broker {address[0]} {address[1]}"  # No name has a space.

        def on_message(topic: str, payload: bytes) -> None:
            name = _sender(topic)
            self._hear(f"{origin} {name}" if name in addressed else origin, payload)

        self._connections[address] = Connection(
            self._name,
            address,
            self._tls,
            (),
            on_message,
            on_eviction=self._evicted,
            is_detour=partial(self._is_detour, addressed),
        )

    def _is_detour(self, addressed: set[str], connection: Connection) -> bool:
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


def _sender(topic: str) -> str:
    """Of an answer."""
    return topic.rpartition("/")[0].rpartition("/")[2]
