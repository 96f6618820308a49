"""All that we use of the private parts of aiomqtt and paho-mqtt. Their versions are capped for it.

aiomqtt's public interface would connect in a pool of threads, which a few dead hosts fill, and
would put all messages in one queue, where a flood crowds the others out. So we drive its paho
client through paho's public hooks for an outside event loop. That takes two things which neither
library offers: a way to that client and its state, and a way to hand it a connected socket.

tests/host/mqtt/test_private.py fails, and says why, when a new version changes one of them.
"""

import asyncio
from typing import NamedTuple

import aiomqtt
from paho.mqtt.client import Client as Paho

from .guard import GuardedSocket


class Insides(NamedTuple):
    """Of an aiomqtt client."""

    paho: Paho
    connected: asyncio.Future[None]
    """aiomqtt resolves it when the broker accepts or refuses us."""
    disconnected: asyncio.Future[None]


def insides_of(client: aiomqtt.Client, connected: GuardedSocket) -> Insides:
    """From now on `client` uses the `connected` socket, and opens none of its own."""
    client._client._create_socket = lambda: connected  # type: ignore[method-assign]
    return Insides(client._client, client._connected, client._disconnected)
