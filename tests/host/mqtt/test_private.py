"""What host/mqtt/private.py and guard.py assume of aiomqtt and paho-mqtt."""

import asyncio
import re
import socket
from pathlib import Path

import aiomqtt
from paho.mqtt import client as paho

from meshkey.host.mqtt import private

CHANGED = "a library has changed its insides: mend host/mqtt/private.py, or cap its version"
CONNACK, PUBLISH = b"\x20\x02\x00\x00", b"\x30\x05\x00\x01thi"


class Recording(socket.socket):
    def recv(self, most):
        self.asked.append(most)
        return super().recv(most)


def test_the_private_names_are_there():
    async def story():
        client = aiomqtt.Client("unused")
        assert isinstance(getattr(client, "_client", None), paho.Client), CHANGED
        assert hasattr(client._client, "_create_socket"), CHANGED
        for name in ("_connected", "_disconnected"):
            assert isinstance(getattr(client, name, None), asyncio.Future), CHANGED

    asyncio.run(story())


def test_paho_speaks_over_our_socket_and_aiomqtt_follows():
    async def story(ours, broker):
        insides = private.insides_of(aiomqtt.Client("127.0.0.1"), ours)
        insides.paho.on_socket_open = insides.paho.on_socket_register_write = None
        insides.paho.connect("127.0.0.1", 1)
        assert b"MQTT" in broker.recv(100), CHANGED
        broker.sendall(CONNACK + PUBLISH)
        insides.paho.loop_read()
        assert insides.connected.done() and not insides.disconnected.done(), CHANGED
        insides.paho.loop_read()
        assert ours.asked == [1, 1, 2, 1, 1, 5], "paho reads otherwise than guard.py says"
        broker.close()
        insides.paho.loop_read()
        assert isinstance(insides.disconnected.exception(), aiomqtt.MqttError), CHANGED

    one, broker = socket.socketpair()
    with Recording(fileno=one.detach()) as ours, broker:
        ours.asked = []
        asyncio.run(story(ours, broker))


def test_no_other_file_reaches_inside():
    files = sorted(Path(private.__file__).parent.glob("*.py"))
    inside = re.compile(r"(?:paho|client)\._[a-z]")
    assert [each.name for each in files if inside.search(each.read_text())] == ["private.py"]
