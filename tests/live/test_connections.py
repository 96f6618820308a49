"""What a router spends on its connections to real brokers and daemons."""

import asyncio
import contextlib
import socket
import struct

import pytest

from meshkey.controller.mesh.calls import with_caller
from meshkey.controller.mesh.survey import take_survey
from meshkey.host.mqtt import connection, dialer
from meshkey.host.mqtt.client import Client
from meshkey.protocol.router.exchange import greeting
from meshkey.protocol.wire import envelope
from meshkey.protocol.wire.manifest import Peer
from meshkey.protocol.wire.messages import Answer
from support.programs import both_brokers


class Asker:
    """The operator, whose connections to the mesh's one router pass through a proxy."""

    def __init__(self, mesh):
        self._inventory, self._heard, self.flows = mesh.inventory, asyncio.Queue(), []
        self._me = self._inventory.authority.operator()
        tls = self._inventory.keys.tls(self._me)
        self.dialer = dialer.Dialer(self._me.name, tls, lambda _, p: self._heard.put_nowait(p))

    async def __aenter__(self):
        proxy = await asyncio.start_server(self._forward, "127.0.0.1", 0)
        self.peer = Peer(self._inventory.peers[0].name, *proxy.sockets[0].getsockname())
        return self

    async def __aexit__(self, *_):
        await self.dialer.close()

    async def greet(self):
        """Sends once. Gives the bytes that the exchange took."""
        before = sum(flow["bytes"] for flow in self.flows)
        self.dialer.send(self.peer, payload := greeting(self._me, b"instance", 0, b""))
        reply = await asyncio.wait_for(self._heard.get(), 60)
        _, answer = envelope.read(self._inventory.root, reply, Answer)
        assert answer.request == envelope.digest(payload)
        return sum(flow["bytes"] for flow in self.flows) - before

    async def _forward(self, reader, writer):
        broker = self._inventory.peers[0]
        far_reader, far_writer = await asyncio.open_connection(broker.host, broker.port)
        self.flows.append(flow := {"bytes": 0, "rebooted": False, "ended": asyncio.Event()})

        async def pump(source, sink):
            with contextlib.suppress(OSError):
                while (data := await source.read(65536)) and not flow["rebooted"]:
                    flow["bytes"] += len(data)
                    sink.write(data)
                if flow["rebooted"]:  # A host answers with a reset for a flow that it has lost.
                    tcp = writer.get_extra_info("socket")
                    tcp.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            writer.close()
            far_writer.close()
            flow["ended"].set()

        await asyncio.gather(pump(reader, far_writer), pump(far_reader, writer))


@both_brokers
def test_certificates_are_left_out_and_sent_again_to_a_daemon_that_has_restarted(start_mesh):
    mesh = start_mesh(1)

    async def main():
        async with Asker(mesh) as asker:
            await asker.greet()
            assert await asker.greet() < 500
            mesh.daemons[mesh.names[0]].kill()
            mesh.daemons[mesh.names[0]].wait()
            mesh.start(mesh.names[0])
            assert not (
                await asyncio.to_thread(with_caller, mesh.inventory, take_survey, 60)
            ).silent
            assert await asker.greet() > 1000
            assert len(asker.flows) == 1

    asyncio.run(main())


@pytest.mark.parametrize("broker", ["mosquitto"], indirect=True)
def test_an_idle_connection_is_closed_unless_it_is_held_and_tls_then_resumes(
    start_mesh, monkeypatch
):
    mesh, resumed = start_mesh(1), []
    monkeypatch.setattr(dialer, "IDLE_SECONDS", 0)

    def client(secured, *arguments, **options):
        resumed.append(secured.session_reused)
        return Client(secured, *arguments, **options)

    monkeypatch.setattr(connection, "Client", client)

    async def main():
        async with Asker(mesh) as asker:
            await asker.greet()
            asker.dialer.close_idle(but=[asker.peer])
            await asker.greet()
            for _ in range(2):
                asker.dialer.close_idle(but=[])
                await asyncio.wait_for(asker.flows[-1]["ended"].wait(), 60)
                await asyncio.sleep(0.5)
                assert len(asker.flows) == len(resumed)
                await asker.greet()

    asyncio.run(main())
    assert resumed == [False, True, True]


def test_a_message_that_finds_its_broker_rebooted_is_sent_once_more(start_mesh):
    mesh = start_mesh(1)

    async def main():
        async with Asker(mesh) as asker:
            await asker.greet()
            asker.flows[0]["rebooted"] = True
            await asker.greet()
            assert asker.flows[-1]["bytes"] and not asker.flows[-1]["rebooted"]

    asyncio.run(main())
