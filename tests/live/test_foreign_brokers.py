"""What another router's broker can do to a client: a real mosquitto with no rules, or a fake."""

import asyncio
import contextlib
import getpass
import os
import shutil
import socket
import subprocess
import time

import pytest

from meshkey.crypto import identity
from meshkey.host.mqtt import client, connection
from meshkey.host.mqtt.dialer import Dialer
from meshkey.host.mqtt.evictions import HOME, Evictions
from meshkey.host.mqtt.guard import READS_PER_REPLY
from meshkey.host.mqtt.sockets import tls_context
from meshkey.protocol.errors import Reason
from meshkey.protocol.limits import UNASKED_READS
from meshkey.protocol.router import events
from meshkey.protocol.router.router import Router
from meshkey.protocol.stored import MemoryStore
from meshkey.protocol.wire import envelope
from meshkey.protocol.wire.manifest import Peer
from meshkey.protocol.wire.messages import Answer
from support.programs import eventually

HOST = "127.0.0.1"
CONNACK = b"\x20\x02\x00\x00"


class Network:
    def __init__(self, folder):
        self.folder, self.authority = folder, identity.Authority.create()
        (folder / "root").write_bytes(identity.certificate_to_pem(self.authority.root.certificate))
        self.routers = {name: self.authority.new_router(name) for name in "agh"}
        for name, who in self.routers.items():
            (folder / f"{name}.crt").write_bytes(identity.certificate_to_pem(who.certificate))
            (folder / f"{name}.key").write_bytes(identity.key_to_pem(who.key))

    def files(self, name):
        return [self.folder / each for each in ("root", f"{name}.crt", f"{name}.key")]

    def tls(self, name, **options):
        return tls_context(*self.files(name), **options)


@pytest.fixture
def network(tmp_path):
    return Network(tmp_path)


@pytest.fixture
def lawless(network):
    """The address of h's mosquitto, which has no access list and no limit on sizes."""
    if not (program := shutil.which("mosquitto", path=os.environ["PATH"] + ":/usr/sbin")):
        pytest.skip("needs mosquitto")
    with socket.create_server((HOST, 0)) as spare:
        address = spare.getsockname()
    root, certificate, key = network.files("h")
    (config := network.folder / "mosquitto.conf").write_text(
        f"listener {address[1]} {HOST}\ncafile {root}\ncertfile {certificate}\nkeyfile {key}\n"
        "require_certificate true\nuse_identity_as_username true\nmax_queued_messages 0\n"
        f"user {getpass.getuser()}\n"
    )

    def listens():
        with socket.socket() as probe:
            return probe.connect_ex(address) == 0

    with subprocess.Popen([program, "-c", config], stderr=subprocess.DEVNULL) as process:
        try:
            eventually(listens)
            yield address
        finally:
            process.kill()


async def until(condition):
    async with asyncio.timeout(60):
        while not condition():
            await asyncio.sleep(0.01)


def publish(topic, payload):
    body = len(topic).to_bytes(2) + topic.encode() + payload
    assert len(body) < 128
    return bytes([0x30, len(body)]) + body


async def fake_broker(network, script):
    """Greets each client and sends it `script`. Gives its address, and the connections' ends."""
    callers = []

    async def serve(reader, writer):
        await reader.read(1)
        callers.append((reader, writer))
        writer.write(CONNACK + script)

    server = await asyncio.start_server(serve, HOST, 0, ssl=network.tls("h", server=True))
    return server.sockets[0].getsockname(), callers


async def meet(network, address, dialer, name):
    """A client of h's, once `dialer` has written to `name` there, and so listens for it."""
    asked = []
    topics = ["meshkey/to/+/g"]
    other = connection.Connection(
        "h", address, network.tls("h"), topics, lambda *got: asked.append(got)
    )
    async with asyncio.timeout(60):
        while not asked:
            dialer.send(Peer(name, *address), b"hello")
            await asyncio.sleep(0.05)
    return other


def test_a_broker_spends_no_allowance_but_its_own_and_invents_no_senders(network):
    router = Router(network.routers["g"], network.authority.root, MemoryStore(), now=0, boot_id="")
    origins, served = [], []

    def hear(origin, payload):
        origins.append(origin)
        router.hear(origin, payload, 0)

    def limited():
        return router.take_events().count(events.Dropped(Reason.RATE))

    topics = ["meshkey/from/a/g"] * 150 + [f"meshkey/from/n{n}/g" for n in range(150)]
    topics += ["meshkey/to/g/a", "meshkey/to/g/@operator", "", "/"]

    async def main():
        home, _ = await fake_broker(network, publish("meshkey/to/g/a", b"at home"))
        address, _ = await fake_broker(network, b"".join(publish(t or "x", b"x") for t in topics))
        dialer = Dialer("g", network.tls("g"), hear)
        dialer.open_inbox(home, lambda *got: served.append(got))
        dialer.send(Peer("h", *address), b"hello")
        await until(lambda: len(origins) == len(topics) and served)
        await dialer.close()

    asyncio.run(main())
    assert served == [("a", b"at home")]
    (origin,) = set(origins)
    assert not identity.is_router_name(origin)
    assert limited() == len(topics) - 100
    router.hear("a", envelope.sign(network.routers["a"], Answer(bytes(32), 0, 0, True, b"")), 0)
    assert not limited()


def test_routers_that_share_a_broker_are_told_apart_and_no_other_is_heard(network, lawless):
    async def main():
        heard = {}
        dialer = Dialer("g", network.tls("g"), lambda o, payload: heard.update({payload: o}))
        dialer.send(Peer("a", *lawless), b"hello")
        other = await meet(network, lawless, dialer, "h")
        for name in ("noisy", "a", "h"):
            other.publish(f"meshkey/from/{name}/g", name.encode())
        await until(lambda: b"h" in heard)
        other.close()
        await dialer.close()
        return heard

    heard = asyncio.run(main())
    assert heard.keys() == {b"a", b"h"} and heard[b"a"] != heard[b"h"]
    assert not any(map(identity.is_router_name, heard.values()))


def test_a_packet_of_20_mb_is_refused_and_the_broker_is_tried_again(network, lawless):
    async def main():
        sizes, peer = [], Peer("h", *lawless)
        dialer = Dialer("g", network.tls("g"), lambda _, payload: sizes.append(len(payload)))
        other = await meet(network, lawless, dialer, "h")
        other.publish("meshkey/from/h/g", bytes(20 << 20))
        await until(lambda: dialer.problem(peer) or sizes)
        assert "a packet of over" in dialer.problem(peer)
        async with asyncio.timeout(60):
            while not sizes:
                dialer.send(peer, b"hello")
                other.publish("meshkey/from/h/g", bytes(64_000))
                await asyncio.sleep(0.1)
        other.close()
        await dialer.close()
        return set(sizes)

    assert asyncio.run(main()) == {64_000}


@pytest.mark.parametrize(
    ("packet", "why"),
    [
        (b"\x30\xff\xff\xff\x7f", "a packet of over"),  # 256 MB, of which no byte follows
        (b"\x34\x06\x00\x01t\x00\x01x", "not asked for"),  # QoS 2, which paho would store
        (b"\xc0\x00", "not asked for"),
        (b"\x30\x04\x00\x01\xffx", "malformed"),
    ],
)
def test_a_bad_packet_is_known_by_its_header_and_its_broker_is_shunned_ever_longer(
    network, monkeypatch, packet, why
):
    pauses, sleep = [], asyncio.sleep
    monkeypatch.setattr(connection, "SHUN_SECONDS", (1000, 4000))

    async def hurried(seconds):
        pauses.extend([seconds] * (seconds >= 1000))
        await sleep(0 if seconds >= 1000 else seconds)

    monkeypatch.setattr(asyncio, "sleep", hurried)

    async def main():
        address, _ = await fake_broker(network, packet)
        dialer, peer = Dialer("g", network.tls("g"), lambda *_: None), Peer("h", *address)
        async with asyncio.timeout(60):
            while not (len(pauses) >= 4 and dialer.problem(peer)):
                dialer.send(peer, b"hello")
                await sleep(0.01)
        assert why in dialer.problem(peer) and not dialer.thrown_off
        await dialer.close()

    asyncio.run(main())
    assert pauses[:4] == [1000, 2000, 4000, 4000]


def test_a_flood_of_tiny_packets_is_read_no_faster_than_the_limit(network):
    async def main():
        heard, began = [], time.monotonic()
        address, _ = await fake_broker(network, publish("t", b"") * 100_000)
        dialer = Dialer("g", network.tls("g"), lambda *got: heard.append(got))
        dialer.send(Peer("h", *address), b"hello")
        await until(lambda: len(heard) > 300)
        await asyncio.sleep(0.3)
        await dialer.close()
        return len(heard), time.monotonic() - began

    packets, seconds = asyncio.run(main())
    asked_for = 2 * READS_PER_REPLY
    assert 3 * packets <= asked_for + UNASKED_READS.burst + UNASKED_READS.per_second * seconds


def test_thousands_of_replies_from_one_broker_are_not_held_up(network, lawless, monkeypatch):
    monkeypatch.setattr(client, "PAUSE_SECONDS", 3600)

    async def main():
        heard = []
        dialer = Dialer("g", network.tls("g"), lambda *got: heard.append(got))
        other = await meet(network, lawless, dialer, "h")
        other.close()

        def answer(topic, payload):
            echo.publish(f"meshkey/from/{topic.split('/')[2]}/g", payload)

        echo = connection.Connection("a", lawless, network.tls("a"), ["meshkey/to/+/g"], answer)
        async with asyncio.timeout(60):
            while not heard:
                dialer.send(Peer("h", *lawless), b"hello")
                await asyncio.sleep(0.05)
        for number in range(3000):
            dialer.send(Peer(f"r{number}", *lawless), bytes(1000))
        await until(lambda: len({origin for origin, _ in heard}) == 3001)
        echo.close()
        await dialer.close()

    asyncio.run(main())


def test_one_broker_that_keeps_hanging_up_shows_no_twin_and_is_left_alone(network, monkeypatch):
    monkeypatch.setattr(connection, "EVICTED_SECONDS", (0.01, 0.01))

    async def main():
        # The same router, at two addresses.
        brokers = [await fake_broker(network, b"") for _ in range(2)]
        dialer = Dialer("g", network.tls("g"), lambda *_: None)
        for (address, callers), visits in zip(brokers, (3, 1), strict=True):
            dialer.send(peer := Peer("h", *address), b"hello")
            for visit in range(visits):
                await until(lambda visit=visit, callers=callers: len(callers) > visit)
                await callers[visit][0].readuntil(b"meshkey/from/h/g")
                callers[visit][1].close()
            await until(lambda peer=peer: "keeps hanging up" in (dialer.problem(peer) or ""))
            await asyncio.sleep(0.5)
            assert len(callers) == visits and not dialer.thrown_off
        dialer.send(peer, b"news")
        await until(lambda: len(callers) == 2)
        await dialer.close()

    asyncio.run(main())


@pytest.mark.parametrize("victim", ["its own broker", "a third router's"])
def test_a_forwarded_port_throws_nobody_off(network, lawless, victim):
    me = "h" if victim == "its own broker" else "g"

    async def forward(reader, writer):
        async def pump(source, sink):
            with contextlib.suppress(OSError), contextlib.closing(sink):
                while data := await source.read(65536):
                    sink.write(data)

        far_reader, far_writer = await asyncio.open_connection(*lawless)
        await asyncio.gather(pump(reader, far_writer), pump(far_reader, writer))

    async def main():
        dialer = Dialer(me, network.tls(me), lambda *_: None)
        if me == "h":
            dialer.open_inbox(lawless, lambda *_: None)
        else:
            dialer.send(Peer("h", *lawless), b"hello")
        await until(lambda: dialer._connections[lawless]._client)
        session = dialer._connections[lawless]._client
        liar = Peer("a", *(await asyncio.start_server(forward, HOST, 0)).sockets[0].getsockname())
        dialer.send(liar, b"hello")
        await until(lambda: dialer.problem(liar))
        assert "leads to the broker of h" in dialer.problem(liar)
        assert dialer._connections[lawless]._client is session
        await dialer.close()

    asyncio.run(main())


def test_hang_ups_after_long_sessions_are_no_twin():
    evictions = Evictions()
    for minute in range(9):
        assert evictions.add(HOME, 60, 60 * minute) == 1
    assert [evictions.add(HOME, 1, 500 + each) for each in range(2)] == [2, 3]
    assert evictions.show_a_twin(502)
