import base64
import os
import stat

import pytest

from meshkey.controller.demo.tour import expect_agreement
from meshkey.crypto import bls, schedule
from support.programs import apply, both_brokers, meshkey_json, run, status, stored

RECORDER = """
import paho.mqtt.client as paho

publish = paho.Client.publish

def record(self, topic, payload, *rest):
    with open({path!r}, "ab") as file:
        file.write(topic.encode() + payload)
    return publish(self, topic, payload, *rest)

paho.Client.publish = record
"""


@pytest.fixture
def traffic(tmp_path, monkeypatch):
    """All that any process started from now on gives a broker, as the broker sees it."""
    path = tmp_path / "traffic"
    (tmp_path / "sitecustomize.py").write_text(RECORDER.format(path=str(path)))
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    return path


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
def test_keys_rotate_and_no_secret_shows_in_traffic_logs_or_the_controller(traffic, mesh):
    cores = apply(mesh)["cores"]
    expect_agreement(mesh, "", after=1)
    shares = [base64.b64decode(stored(mesh, name, "shares")[0]["value"]) for name in cores]
    assert apply(mesh, "--cores", 3)["manifest_version"] == 2
    newest = expect_agreement(mesh, "", after=2)[0].session + 2
    partial_shares = dict(enumerate(shares[:3], 1))
    secrets = shares + [
        base64.b64decode(each["value"]) for n in mesh.names for each in stored(mesh, n, "shares")
    ]
    keys, all_shares = [], list(secrets)
    for session in range(1, newest + 1):
        message = schedule.session_message(mesh.inventory.root.network, 1, session)
        partials = {share: bls.sign(int.from_bytes(share), message) for share in all_shares}
        signature = bls.combine({i: partials[share] for i, share in partial_shares.items()})
        secret = schedule.session_secret(signature)
        keys += [schedule.backbone_key(secret, index) for index in range(2)]
        secrets += [*partials.values(), signature, secret]
    folder = mesh.inventory.folder
    key_file = mesh.config(cores[0]).with_name("backbone.key")

    def leaks(data):
        return any(form in data for secret in secrets + keys for form in spellings(secret))

    # The search finds secrets where they belong, so it would find them elsewhere.
    assert bytes.fromhex(key_file.read_text()) in keys
    assert leaks(key_file.read_bytes())
    assert leaks((key_file.parent / "state/sessions.json").read_bytes())
    traffic = traffic.read_bytes()
    assert all(kind in traffic for kind in (b"deal", b"transcript", b"request", b"answer"))
    assert not leaks(traffic)
    for path in [*folder.glob("routers/*/*.log"), *filter(lambda p: p.is_file(), folder.iterdir())]:
        assert not leaks(path.read_bytes()), path
    assert not (folder / "bootstrap.key").exists()
    for path in [key_file, *folder.glob("routers/*/state/*.json")]:
        assert stat.S_IMODE(path.stat().st_mode) == 0o600


def test_apply_asks_repeats_safely_and_replaces_a_dead_core_under_a_fresh_key(mesh):
    assert "--yes" in run("meshkey", "--dir", mesh.inventory.folder, "apply", code=1).stderr
    planned = meshkey_json("--dir", mesh.inventory.folder, "plan")["cores"]
    assert apply(mesh, "--dry-run")["cores"] == planned
    assert status(mesh)["manifest_version"] == 0
    assert apply(mesh)["cores"] == planned
    assert apply(mesh)["manifest_version"] == 1
    session = expect_agreement(mesh, "")[0].session
    old_key, dead = status(mesh)["service_key"], planned[-1]
    mesh.stop(dead)
    survey = meshkey_json("--dir", mesh.inventory.folder, "survey")
    assert survey["properties"]["silent"] == [dead]
    said = run("meshkey", "--dir", mesh.inventory.folder, "status", "--timeout", 3, code=1).stdout
    assert "can lose 1 more" in said
    assert f"Silent cores: {dead}" in said
    assert apply(mesh, "--cores", 3)["unconfirmed"] == [dead]
    assert status(mesh)["service_key"] != old_key
    mesh.start(dead)
    expect_agreement(mesh, "", after=session, each=lambda router: router.generation == 2)
    assert stored(mesh, dead, "shares") == []


def test_daemons_end_cleanly_and_keys_come_after_all_are_killed(mesh):
    apply(mesh)
    session = expect_agreement(mesh, "")[0].session
    first = mesh.names[0]
    assert "another meshkeyd" in run("meshkeyd", "--config", mesh.config(first), code=1).stderr
    mesh.daemons[first].terminate()
    assert mesh.daemons[first].wait(20) == 0
    for name in mesh.names:
        mesh.stop(name)
    for name in mesh.names:
        mesh.start(name)
    routers = expect_agreement(mesh, "", after=session + 2)
    assert all(router.reachable for router in routers)
