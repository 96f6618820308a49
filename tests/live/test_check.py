"""`meshkeyd check`, against real daemons and brokers on loopback."""

import contextlib
import json
import os
import shutil
import socket
import threading

import pytest
from click.testing import CliRunner

from meshkey.agent.check import probes
from meshkey.agent.check.cards import check_cards
from meshkey.agent.cli import meshkeyd
from meshkey.agent.config import load_config, load_tls
from meshkey.controller.demo.loopback import HOST, LoopbackMesh
from meshkey.protocol.wire.manifest import Schedule
from support.programs import eventually, run

TRIANGLE = {"a": {"b": 54, "c": 54}, "b": {"c": 54}, "c": {}}


@pytest.fixture
def make_mesh(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", os.environ["PATH"] + ":/usr/sbin")
    with contextlib.ExitStack() as stack:

        def make(folder="mesh", rates=TRIANGLE, key_seconds=600):
            mesh = LoopbackMesh(tmp_path / folder, rates, Schedule(key_seconds, 2))
            stack.callback(mesh.close)
            return mesh

        yield make


def findings(config):
    done = CliRunner().invoke(meshkeyd, ["--config", config, "check", "--json"])
    document = json.loads(done.stdout)
    wrong = any(each["level"] == "error" for each in document["findings"])
    assert (done.exit_code, document["ok"]) == (wrong, not wrong)
    assert all(bool(each["advice"]) == (each["level"] != "ok") for each in document["findings"])
    return document["findings"]


def faults(config):
    return {f"{each['area']} {each['code']}" for each in findings(config) if each["level"] != "ok"}


def deploy(mesh, *size):
    for name in mesh.names:
        mesh.start(name)
    for name in mesh.names:
        eventually(lambda name=name: faults(mesh.config(name)) == {"state no_manifest"})
    run("meshkey", "--dir", mesh.inventory.folder, "apply", *size, "--yes", "--timeout", 30)


def contents(folder):
    return {each.name: each.read_bytes() for each in folder.iterdir()}


def test_a_mesh_from_health_to_ruin(make_mesh):
    mesh = make_mesh()
    config = mesh.config("a")
    assert faults(config) == {"state no_manifest", "daemon not_running", "broker refused"}
    assert not config.with_name("state").exists()
    deploy(mesh, "--cores", 3)
    eventually(lambda: faults(config) == set())

    logs = [mesh.config(name).with_name("meshkeyd.log") for name in mesh.names]
    before = [each.read_text().count("broker") for each in logs]
    lines = run("meshkeyd", "--config", config, "check").stdout.splitlines()
    areas = ["config", "state", "daemon", "broker", "radio", "clock", *["cores"] * 4]
    assert [line.split()[:2] for line in lines] == [["ok", area] for area in areas]
    assert [each.read_text().count("broker") for each in logs] == before, "one was thrown off"

    mesh.stop("b")
    assert faults(config) == {"cores refused"}
    mesh.stop("c")
    done = run("meshkeyd", "--config", config, "check", code=1)
    assert "1 of 3 cores are in reach; a quorum is 2" in done.stdout
    assert done.stderr == "Error: something is wrong with: cores\n"

    mesh.stop("a")
    state = config.with_name("state")
    (state / "shares.json").write_text("{")
    (state / ".sessions.json.new").write_text("the daemon may be writing this")
    stored = contents(state)
    assert {"state damaged", "state no_share", "daemon not_running"} <= faults(config)
    assert contents(state) == stored
    (state / "sessions.json").unlink()
    assert "clock no_session" in faults(config)
    (state / "manifest.json").write_text('{"format": 99}')
    assert "state newer_format" in faults(config)


def test_a_revoked_router_reaches_the_brokers_but_its_time_stops(make_mesh):
    mesh = make_mesh(rates={"a": {"b": 54}, "b": {}}, key_seconds=1)
    deploy(mesh, "--place", "b")
    eventually(lambda: faults(mesh.config("a")) == set())
    run("meshkey", "--dir", mesh.inventory.folder, "revoke", "a", "--yes", "--timeout", 30)
    eventually(lambda: faults(mesh.config("a")) == {"clock stopped", "cores no_answers"})


@pytest.mark.parametrize("broker", ["mosquitto", "embedded"])
def test_whose_certificate_is_at_fault(make_mesh, monkeypatch, broker):
    if broker == "embedded":
        monkeypatch.setenv("PATH", "")
    elif not shutil.which("mosquitto"):
        pytest.skip("needs mosquitto")
    ours, theirs = make_mesh("ours", {"a": {}}), make_mesh("theirs", {"a": {}})
    ours.start("a")
    eventually(lambda: faults(ours.config("a")) == {"state no_manifest"})
    shutil.copy(ours.config("a"), theirs.config("a"))
    assert "broker foreign" in faults(theirs.config("a"))

    trusting = load_tls(theirs.config("a").parent)
    trusting.load_verify_locations(ours.config("a").with_name("root.crt"))
    with pytest.raises(probes.Unreachable) as caught:
        probes.shake_hands(HOST, load_config(ours.config("a")).broker.port, trusting)
    assert caught.value.code == "not_authorised"


@pytest.mark.parametrize("reply", [None, b"", b"HTTP/1.0 200 OK\r\n\r\n\xff{", b"SSH-2.0\r\n"])
def test_another_program_on_the_ports(make_mesh, monkeypatch, reply):
    monkeypatch.setattr(probes, "TIMEOUT_SECONDS", 0.5)
    config = make_mesh().config("a")
    with socket.create_server((HOST, 0)) as server:

        def answer():
            for _ in range(0 if reply is None else 2):
                with server.accept()[0] as client:
                    client.sendall(reply)

        threading.Thread(target=answer, daemon=True).start()
        port = server.getsockname()[1]
        config.write_text(f"state_dir = 's'\nbroker.port = {port}\nmetrics.port = {port}")
        assert {"daemon not_running", "broker not_tls", "config no_backend"} <= faults(config)


def test_the_daemons_own_problems_are_passed_on(make_mesh):
    mesh = make_mesh(rates={"a": {}})
    mesh.start("a")
    eventually(lambda: faults(mesh.config("a")) == {"state no_manifest"})
    mesh.brokers["a"].kill()
    eventually(lambda: {"daemon problem", "broker refused"} <= faults(mesh.config("a")))


def test_faults_of_files_and_radios(make_mesh):
    config = make_mesh().config("a")
    config.write_text(config.read_text().replace("interfaces = []", "interfaces = ['absent0']"))
    config.with_name("router.key").chmod(0o644)
    config.with_name("state").write_text("not a folder")
    assert {"radio no_radio", "config exposed_key", "state unreadable"} <= faults(config)
    shutil.copy(config.parent.with_name("b") / "router.crt", config.parent)
    assert faults(config) == {"config bad_credentials", "radio no_radio"}
    config.write_text("colour = 1")
    [finding] = findings(config)
    assert finding["code"] == "bad_config" and "colour" in finding["message"]


@pytest.mark.parametrize(
    ("bus", "alias", "file"),
    [
        ("pci", "pci:v0000168Cd0000003Csv00000000sd00000000bc02sc80i00", "ath10k/QCA988X/hw2.0/f"),
        ("platform", "of:NwifiT(null)Cqcom,ipq8074-wifi", "updates/ath11k/IPQ8074/hw2.0/f"),
        ("usb", "usb:v0CF3p9271d0108dcFFdscFFdpFFicFFisc00ip00in00", "ath9k_htc/htc_9271-1.4.0.fw"),
    ],
)
def test_a_card_without_its_firmware_is_named(tmp_path, bus, alias, file):
    def write(name, text):
        (tmp_path / name).parent.mkdir(parents=True)
        (tmp_path / name).write_text(text)

    write(f"sys/bus/{bus}/devices/card/modalias", f"{alias}\n")
    write("sys/bus/pci/devices/ath9k/modalias", "pci:v0000168Cd00000030sv0000168Csd00003112\n")
    write("lib/firmware/ath10k/QCA6174/hw3.0/f", "another card's")
    [(code, message)] = check_cards(tmp_path)
    assert code == "no_firmware" and "the card at card" in message
    write(f"lib/firmware/{file}", "its own")
    assert list(check_cards(tmp_path)) == []
