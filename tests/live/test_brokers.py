"""What strangers, members and the revoked can do at a real broker, and to the daemon behind it."""

import asyncio
import queue
import random
import signal
import socket
import ssl

import paho.mqtt.client as paho
import pytest
from msgspec.structs import replace

from meshkey.agent.broker import running as broker_module
from meshkey.agent.config import load_credentials, load_tls
from meshkey.controller.demo.tour import expect_agreement
from meshkey.controller.mesh.inventory import Inventory
from meshkey.crypto import identity
from meshkey.crypto.sealing import Recipient
from meshkey.host.errors import OperationError
from meshkey.host.mqtt import connection
from meshkey.host.mqtt.dialer import Dialer
from meshkey.host.mqtt.sockets import tls_context
from meshkey.protocol.errors import Reason
from meshkey.protocol.limits import MAX_PACKET_BYTES
from meshkey.protocol.wire import envelope
from meshkey.protocol.wire.manifest import Slot
from meshkey.protocol.wire.messages import Answer, Request
from support.programs import apply, both_brokers, eventually, metric, operate


class Visitor:
    """A client at one router's broker, which subscribes to all that it may, and more."""

    def __init__(self, mesh, who, router, client_id="any"):
        self.who, self.router, self.heard, self.ends = who, router, queue.Queue(), queue.Queue()
        certificate, key = (mesh.inventory.folder.parent / name for name in ("crt", "key"))
        certificate.write_bytes(identity.certificate_to_pem(who.certificate))
        key.write_bytes(identity.key_to_pem(who.key))
        client = self.client = paho.Client(
            paho.CallbackAPIVersion.VERSION2, client_id, reconnect_on_failure=False
        )
        client.tls_set_context(tls_context(mesh.inventory.folder / "root.crt", certificate, key))
        client.on_message, self._last = self._hear, None
        client.on_subscribe = lambda *_: self.ends.put("subscribed")
        client.on_disconnect = lambda *_: self.ends.put("thrown out")
        client.connect("127.0.0.1", mesh.inventory.core(router).peer.port)
        client.subscribe([("#", 0), (f"meshkey/from/+/{who.name}", 0)])
        client.loop_start()
        self.welcome = self.ends.get(timeout=30) == "subscribed"

    def _hear(self, _, __, message):
        """mosquitto 2.1 sends a copy for each subscription that matches."""
        if (heard := (message.topic, message.payload)) != self._last:
            self.heard.put(heard)
        self._last = heard

    def send(self, payload, topic="meshkey/to/{router}/{me}", **options):
        self.client.publish(topic.format(router=self.router, me=self.who.name), payload, **options)

    def ask(self, wanted=None):
        self.send(envelope.sign(self.who, Request(Recipient().public_key, 1, wanted)))
        topic, payload = self.heard.get(timeout=30)
        assert topic == f"meshkey/from/{self.router}/{self.who.name}"
        return payload


@pytest.fixture
def visit(start_mesh):
    """Gives visitors to the one core of a running mesh."""
    mesh, visitors = start_mesh(2), []
    (core,) = apply(mesh, "--cores", 1)["cores"]

    def visit(name, authority=mesh.inventory.authority, **options):
        visitors.append(Visitor(mesh, authority.new_router(name), core, **options))
        return visitors[-1]

    def refused(*reasons):
        url = mesh.metrics_url(core)
        return sum(metric(url, "meshkey_requests_refused_total", reason=r) for r in reasons)

    visit.mesh, visit.core, visit.refused = mesh, core, refused
    yield visit
    for each in visitors:
        each.client.disconnect()
        each.client.loop_stop()


@both_brokers
def test_each_client_is_held_to_its_certificate(visit):
    mesh, core = visit.mesh, visit.core
    address = ("127.0.0.1", mesh.inventory.core(core).peer.port)
    connect = b"\x10\x0d\x00\x04MQTT\x04\x02\x00\x3c\x00\x01x"
    no_certificate = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    no_certificate.check_hostname, no_certificate.verify_mode = False, ssl.CERT_NONE
    for wrap in (lambda plain: plain, no_certificate.wrap_socket):
        with wrap(socket.create_connection(address, 30)) as stranger:
            try:
                stranger.sendall(connect)
                answer = stranger.recv(4)
            except (ssl.SSLError, ConnectionError):
                answer = b""
        assert not answer.startswith(b"\x20")  # CONNACK
    assert not visit("x", identity.Authority.create()).welcome

    victim, rogue = visit("victim"), visit("rogue", client_id="victim")
    rogue.send(b"noise", "meshkey/to/{router}/victim")
    rogue.send(b"noise", "meshkey/from/{router}/victim")
    assert rogue.ask()
    assert victim.ask()
    assert visit.refused("malformed") == 0
    assert rogue.heard.empty()
    assert victim.ends.empty()
    rogue.send(b"noise", "meshkey/from/{me}/later", retain=True)
    assert victim.ask()
    assert visit("later").ask() != b"noise"

    thief = visit("thief")
    assert thief.ask()
    operate(mesh, "revoke", "thief", "--unlisted")

    def is_shut_out():
        before = visit.refused("revoked")
        thief.send(envelope.sign(thief.who, Request(Recipient().public_key, 1, None)))
        victim.ask()
        return visit.refused("revoked") == before

    eventually(lambda: is_shut_out() and is_shut_out())
    assert thief.heard.empty()
    assert victim.ends.empty()
    expect_agreement(mesh, "", each=lambda router: router.generation == 2)


@both_brokers
def test_bad_messages_are_counted_and_the_daemon_serves_on(visit):
    mesh, core, rng = visit.mesh, visit.core, random.Random(1)
    first = Inventory(mesh.inventory.folder).manifest
    operate(mesh, "refresh")
    session, member = expect_agreement(mesh, "")[0].session, visit("x")
    stranger = envelope.sign(identity.Authority.create().new_router("x"), Request(bytes(32), 1, ()))
    for topic in ("meshkey/to/{router}/x", "meshkey/from/x/{router}"):
        for payload in [stranger, bytes(100_000), b"", *(rng.randbytes(99) for _ in range(20))]:
            member.send(payload, topic)
    member.send(first.payload)
    member.send(envelope.sign(member.who, replace(first.body, version=9)))
    reply = member.ask((Slot(1, 10**6),))
    assert envelope.read(mesh.inventory.root, reply, Answer)[1].declined == Reason.SESSION
    late = visit.refused("unexpected")
    member.send(reply, "meshkey/from/x/{router}")
    signature = envelope.decode(reply, envelope.Envelope).signature
    member.send(reply.replace(signature, signature[::-1]), "meshkey/from/x/{router}")
    member.ask()
    assert visit.refused("malformed", "unknown_format") == 42
    assert (visit.refused("foreign_certificate"), visit.refused("oversized")) == (2, 2)
    for reason in ("not_operator", "bad_signature", "old_manifest", "session_not_open"):
        assert visit.refused(reason) >= 1, reason
    assert visit.refused("unexpected") > late

    expect_agreement(mesh, "", after=session + 1)
    url = mesh.metrics_url(core)
    for name in ("auth_latency_seconds_count", "core_reply_seconds_count", "link_rate_mbps"):
        assert metric(url, f"meshkey_{name}") > 0
    assert metric(url, "meshkey_requests_served_total", kind="partial") > 0
    assert metric(url, "meshkey_role", role="core") == metric(url, "meshkey_cores_reachable") == 1
    assert metric(url, "meshkey_manifest_version") == 2
    assert metric(url, "meshkey_session") >= session


@both_brokers
def test_a_long_packet_ends_its_senders_connection_and_no_other(visit):
    log = visit.mesh.config(visit.core).with_name("meshkeyd.log")
    losses, member, wordy = log.read_text().count("broker"), visit("x"), visit("y")
    member.send(bytes(MAX_PACKET_BYTES - 100))
    assert member.ask()
    wordy.send(bytes(MAX_PACKET_BYTES + 2000))
    assert wordy.ends.get(timeout=30) == "thrown out"
    assert member.ask()
    assert visit.refused("oversized") == 1
    assert log.read_text().count("broker") == losses


def test_a_name_stays_shut_out_once_the_manifest_no_longer_spells_it(tmp_path):
    broker_module.shut_out(tmp_path, ["old", "other"], lambda _: True)
    broker_module.shut_out(tmp_path, ["new"], lambda name: name != "other")
    lines = (tmp_path / broker_module.ACL_FILE).read_text().splitlines()
    assert [each for each in lines if each.startswith("user")] == ["user new", "user old"]


def test_a_request_outlasts_the_handshake_with_a_busy_broker(start_mesh, monkeypatch):
    mesh = start_mesh(2)
    (core,) = apply(mesh, "--cores", 1)["cores"]
    (other,) = set(mesh.names) - {core}
    mesh.stop(other)
    me, root = load_credentials(folder := mesh.config(other).parent)
    request = envelope.sign(me, Request(Recipient().public_key, 1, ()))
    monkeypatch.setattr(connection, "OUTBOX_SECONDS", 1)

    async def ask():
        heard = asyncio.Queue()
        dialer = Dialer(other, load_tls(folder), lambda _, reply: heard.put_nowait(reply))
        mesh.brokers[core].send_signal(signal.SIGSTOP)
        dialer.send(mesh.inventory.core(core).peer, request)
        await asyncio.sleep(2)
        mesh.brokers[core].send_signal(signal.SIGCONT)
        try:
            return await asyncio.wait_for(heard.get(), 30)
        finally:
            await dialer.close()

    assert envelope.read(root, asyncio.run(ask()), Answer)[1].request == envelope.digest(request)


@pytest.mark.parametrize(
    ("version", "has_plugin", "option"),
    [
        ("2.0.22", True, "acl_file"),
        ("2.1.2", True, "plugin_opt_acl_file"),
        ("2.1.2", False, "acl_file"),
        ("3.0.0", False, None),
    ],
)
def test_each_mosquitto_gets_its_access_list_as_it_wants(tmp_path, version, has_plugin, option):
    """The tests above run whichever is on PATH. This one needs only a version and a layout."""
    program = tmp_path / "sbin/mosquitto"
    plugin = tmp_path / "lib/aarch64-linux-gnu" / broker_module.ACL_PLUGIN
    for file in (program, plugin) if has_plugin else (program,):
        file.parent.mkdir(parents=True)
        file.write_text(f"#!/bin/sh\necho mosquitto version {version}\nexit 3\n")
        file.chmod(0o755)
    if option is None:
        with pytest.raises(OperationError, match=f"needs {plugin.name}"):
            broker_module._acl_lines(str(program), tmp_path / "acl")
        return
    *before, last = broker_module._acl_lines(str(program), tmp_path / "acl")
    assert last == f"{option} {tmp_path}/acl"
    assert before == ([] if option == "acl_file" else [f"plugin {plugin}"])
