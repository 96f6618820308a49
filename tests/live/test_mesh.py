import base64
import json
import random
import stat

import paho.mqtt.client as paho
import pytest

from meshkey.controller.demo.tour import expect_agreement
from meshkey.crypto import bls, schedule
from meshkey.crypto.identity import Authority
from meshkey.protocol import envelope
from meshkey.protocol.messages import Request
from support.live import eventually, meshkey_json, metric, run

both_brokers = pytest.mark.parametrize("broker", ["mosquitto", "embedded"], indirect=True)


def apply(mesh, *words):
    return meshkey_json("--dir", mesh.office.folder, "apply", "--yes", *words)


def status(mesh):
    return meshkey_json("--dir", mesh.office.folder, "status")


def stored(mesh, name, record):
    path = mesh.config(name).parent / "state" / f"{record}.json"
    return json.loads(path.read_text())[record] if path.exists() else []


@pytest.fixture
def tap(mesh):
    """A client on every broker, and all that they hear."""
    clients, heard, ready = {}, [], []
    for peer in mesh.office.peers:
        client = clients[peer.name] = paho.Client(paho.CallbackAPIVersion.VERSION2)
        client.on_message = lambda _, __, message: heard.append(message.payload)
        client.on_subscribe = lambda *_: ready.append(1)
        client.on_connect = lambda client, *_: client.subscribe("#")
        client.connect(peer.host, peer.port)
        client.loop_start()
    eventually(lambda: len(ready) == len(clients))
    yield clients, heard
    for client in clients.values():
        client.disconnect()
        client.loop_stop()


def spellings(secret):
    found = {
        secret,
        secret[::-1],
        str(int.from_bytes(secret)).encode(),
        repr(secret)[2:-1].encode(),
    }
    found |= {secret.hex().encode(), secret.hex().upper().encode()}
    for encode in (base64.b64encode, base64.urlsafe_b64encode):
        found |= {encode(bytes(shift) + secret)[4:-4] for shift in range(3)}
    return found


@both_brokers
def test_keys_rotate_and_no_secret_shows_in_traffic_logs_or_the_controller(mesh, tap):
    cores = apply(mesh)["cores"]
    expect_agreement(mesh, "", after=1)
    shares = [base64.b64decode(stored(mesh, name, "shares")[0]["value"]) for name in cores]
    assert apply(mesh, "--cores", 3)["manifest_version"] == 2
    newest = expect_agreement(mesh, "", after=2)[0]["session"] + 2
    partial_shares = dict(enumerate(shares[:3], 1))
    secrets = shares + [
        base64.b64decode(each["value"]) for n in mesh.names for each in stored(mesh, n, "shares")
    ]
    keys, all_shares = [], list(secrets)
    for session in range(1, newest + 1):
        message = schedule.session_message(mesh.office.root.network, 1, session)
        partials = {share: bls.sign(int.from_bytes(share), message) for share in all_shares}
        signature = bls.combine({i: partials[share] for i, share in partial_shares.items()})
        secret = schedule.session_secret(signature)
        keys += [schedule.backbone_key(secret, index) for index in range(2)]
        secrets += [*partials.values(), signature, secret]
    folder = mesh.office.folder
    key_file = mesh.config(cores[0]).with_name("backbone.key")

    def leaks(data):
        return any(form in data for secret in secrets + keys for form in spellings(secret))

    # The search finds secrets where they belong, so it would find them elsewhere.
    assert bytes.fromhex(key_file.read_text()) in keys
    assert leaks(key_file.read_bytes())
    assert leaks((key_file.parent / "state/sessions.json").read_bytes())
    traffic = b"".join(tap[1])
    assert all(kind in traffic for kind in (b"deal", b"transcript", b"request", b"answer"))
    assert not leaks(traffic)
    for path in [*folder.glob("routers/*/*.log"), *filter(lambda p: p.is_file(), folder.iterdir())]:
        assert not leaks(path.read_bytes()), path
    assert not (folder / "bootstrap.key").exists()
    for path in [key_file, *folder.glob("routers/*/state/*.json")]:
        assert stat.S_IMODE(path.stat().st_mode) == 0o600


@both_brokers
def test_bad_bytes_are_counted_and_the_daemon_serves_on(mesh, tap):
    core = apply(mesh)["cores"][0]
    session = expect_agreement(mesh, "")[0]["session"]
    rng, url = random.Random(1), mesh.metrics_url(core)
    stranger = envelope.sign(Authority.create().new_router("x"), Request(bytes(32), 1, None))
    for topic in (f"meshkey/to/{core}/x", f"meshkey/from/{core}/{core}", "meshkey/other"):
        for payload in [stranger, bytes(100_000), b"", *(rng.randbytes(99) for _ in range(20))]:
            tap[0][core].publish(topic, payload)

    def refused(*reasons):
        return sum(metric(url, "meshkey_requests_refused_total", reason=r) for r in reasons)

    eventually(lambda: refused("malformed", "unknown_format") == 42)
    assert (refused("foreign_certificate"), refused("oversized")) == (2, 2)
    expect_agreement(mesh, "", after=session + 1)
    for name in ("auth_latency_seconds_count", "core_reply_seconds_count", "link_rate_mbps"):
        assert metric(url, f"meshkey_{name}") > 0
    assert metric(url, "meshkey_requests_served_total", kind="partial") > 0
    assert metric(url, "meshkey_role", role="core") == metric(url, "meshkey_manifest_version") == 1
    assert metric(url, "meshkey_session") >= session


def test_apply_asks_repeats_safely_and_replaces_a_dead_core_under_a_fresh_key(mesh):
    assert "--yes" in run("meshkey", "--dir", mesh.office.folder, "apply", code=1).stderr
    planned = meshkey_json("--dir", mesh.office.folder, "plan")["cores"]
    assert apply(mesh)["cores"] == planned
    assert apply(mesh)["manifest_version"] == 1
    session = expect_agreement(mesh, "")[0]["session"]
    old_key, dead = status(mesh)["service_key"], planned[-1]
    mesh.stop(dead)
    survey = meshkey_json("--dir", mesh.office.folder, "survey")
    assert survey["properties"]["silent"] == [dead]
    assert apply(mesh, "--cores", 3)["unconfirmed"] == [dead]
    assert status(mesh)["service_key"] != old_key
    mesh.start(dead)
    expect_agreement(mesh, "", after=session, each=lambda router: router["generation"] == 2)
    assert stored(mesh, dead, "shares") == []


def test_daemons_end_cleanly_and_keys_come_after_all_are_killed(mesh):
    apply(mesh)
    session = expect_agreement(mesh, "")[0]["session"]
    first = mesh.names[0]
    assert "another meshkeyd" in run("meshkeyd", "--config", mesh.config(first), code=1).stderr
    mesh.daemons[first].terminate()
    assert mesh.daemons[first].wait(20) == 0
    for name in mesh.names:
        mesh.stop(name)
    for name in mesh.names:
        mesh.start(name)
    routers = expect_agreement(mesh, "", after=session + 2)
    assert all(router["reachable"] for router in routers)


def test_a_leaving_core_with_a_damaged_share_forces_a_fresh_key(mesh):
    cores = apply(mesh)["cores"]
    old_key = status(mesh)["service_key"]
    staying = meshkey_json("--dir", mesh.office.folder, "plan", "--cores", 3)["cores"]
    leaving = min(set(cores) - set(staying))
    mesh.stop(leaving)
    (mesh.config(leaving).parent / "state/shares.json").write_text("{cut")
    mesh.start(leaving)
    expect_agreement(mesh, "")
    assert apply(mesh, "--cores", 3)["unconfirmed"] == []
    assert status(mesh)["service_key"] != old_key
