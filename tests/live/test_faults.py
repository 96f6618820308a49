"""Faults that only real processes, disks and sockets have."""

import asyncio
import contextlib
import json
import resource
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from meshkey.controller.demo.tour import expect_agreement
from meshkey.controller.mesh.inventory import Inventory
from meshkey.host.mqtt import connection, sockets
from meshkey.host.mqtt.dialer import Dialer
from meshkey.protocol.wire.manifest import Peer, Schedule
from support.programs import BIN, apply, eventually, metric, operate, run, status, stored

DIES_BEFORE = """
import os, sys
from meshkey.controller.cli import main
from meshkey.controller.mesh.calls import Caller

step, call, seen = sys.argv.pop(1), Caller.call, [None]

def mortal(self, peers, message, **options):
    seen.append(type(message).__name__)
    if step == (seen[-1] if seen[-2] != "Transcript" else "the push"):
        os.kill(os.getpid(), 9)
    return call(self, peers, message, **options)

Caller.call = mortal
main()
"""


def test_a_controller_that_is_killed_leaves_a_service_and_a_rerun_finishes(small_mesh):
    mesh = small_mesh
    apply(mesh, "--place", "r01,r02,r03")
    words = ["--dir", mesh.inventory.folder, "apply", "--place", "r02,r03,r04", "--yes"]
    service_key = status(mesh)["service_key"]
    for step in ("DealOrder", "Transcript", "the push"):
        killed = subprocess.run([sys.executable, "-c", DIES_BEFORE, step, *words], check=False)
        assert killed.returncode == -signal.SIGKILL
    expect_agreement(mesh, "", after=expect_agreement(mesh, "")[0].session + 1)
    run("meshkey", *words)
    assert status(mesh)["service_key"] == service_key
    assert [len(stored(mesh, name, "shares")) for name in mesh.names] == [0, 1, 1, 1]
    with Inventory.changing(mesh.inventory.folder):
        assert "another meshkey command" in run("meshkey", *words, code=1).stderr


def test_a_disk_that_takes_no_writes_is_reported_and_keys_still_come(small_mesh):
    mesh = small_mesh
    core = apply(mesh, "--cores", 3)["cores"][0]
    session = expect_agreement(mesh, "")[0].session
    resource.prlimit(mesh.daemons[core].pid, resource.RLIMIT_FSIZE, (0, -1))
    failed = run("meshkey", "--dir", mesh.inventory.folder, "refresh", "--yes", code=1).stderr
    assert f"because of {core}: cannot store its shares" in failed
    routers = expect_agreement(mesh, "", after=session + 2)
    assert "cannot store its sessions" in str(routers[mesh.names.index(core)].problems)
    resource.prlimit(mesh.daemons[core].pid, resource.RLIMIT_FSIZE, (-1, -1))
    operate(mesh, "refresh")
    eventually(lambda: status(mesh)["health"] == "healthy")


def test_the_time_of_day_does_not_matter(start_mesh, tmp_path, monkeypatch):
    library = next(Path("/usr/lib").glob("*/faketime/libfaketimeMT.so.1"), None)
    if library is None:
        pytest.skip("needs libfaketime")
    mesh, dates = start_mesh(3), ["@1970-01-01 00:00:10", "+7h", "@2037-06-01 12:00:00"]
    with monkeypatch.context() as faked:
        faked.setenv("LD_PRELOAD", str(library))
        faked.setenv("FAKETIME_DONT_FAKE_MONOTONIC", "1")
        faked.setenv("FAKETIME_CACHE_DURATION", "1")
        for name, date in zip(mesh.names, dates, strict=True):
            (tmp_path / name).write_text(date)
            faked.setenv("FAKETIME_TIMESTAMP_FILE", str(tmp_path / name))
            mesh.stop(name)
            mesh.start(name)
        year = subprocess.check_output([sys.executable, "-c", "import time; print(time.ctime())"])
        assert b"2037" in year
    apply(mesh, "--cores", 3, "--timeout", 30)
    session = expect_agreement(mesh, "", after=1)[0].session
    for name, date in zip(mesh.names, dates[1:] + dates[:1], strict=True):
        (tmp_path / name).write_text(date)
    assert expect_agreement(mesh, "", after=session + 2)[0].session < session + 20


def test_brokers_that_restart_are_found_again(small_mesh):
    mesh = small_mesh
    apply(mesh, "--cores", 3)
    session = expect_agreement(mesh, "")[0].session
    for name in mesh.names:
        mesh.brokers[name].kill()
        mesh.brokers[name].wait()
        mesh.start(name)
    expect_agreement(mesh, "", after=session + 2)


def test_a_half_open_connection_is_given_up_and_made_again(start_mesh, monkeypatch):
    mesh = start_mesh(1)
    monkeypatch.setattr(connection, "HOME_KEEPALIVE_SECONDS", 1)
    inventory, flows = mesh.inventory, []
    operator, broker = inventory.authority.operator(), inventory.peers[0]

    async def forward(reader, writer):
        """Like a NAT, which says nothing once it has forgotten a flow."""
        far_reader, far_writer = await asyncio.open_connection(broker.host, broker.port)
        flows.append(flow := {"known": True})

        async def pump(source, sink):
            with contextlib.suppress(OSError):
                while data := await source.read(65536):
                    sink.write(data if flow["known"] else b"")

        await asyncio.gather(pump(reader, far_writer), pump(far_reader, writer))

    async def main():
        nat = await asyncio.start_server(forward, "127.0.0.1", 0)
        address, heard = nat.sockets[0].getsockname(), asyncio.Queue()
        dialer = Dialer(operator.name, inventory.keys.tls(operator), lambda *_: None)
        dialer.open_inbox(address, lambda _, payload: heard.put_nowait(payload))
        for word in (b"before", b"after"):
            async with asyncio.timeout(60):
                while heard.empty() or heard.get_nowait() != word:
                    dialer.send(Peer(operator.name, *address), word)
                    await asyncio.sleep(0.1)
            flows[-1]["known"] = False
        await dialer.close()

    asyncio.run(main())
    assert len(flows) >= 2


@pytest.mark.parametrize(("own", "stays_away"), [(False, [1, 2]), (True, [])])
def test_callers_give_way_at_a_broker_that_stalls_but_its_own_router_does_not(
    tmp_path, monkeypatch, own, stays_away
):
    monkeypatch.setattr(sockets, "HANDSHAKE_SECONDS", 0.5)
    monkeypatch.setattr(connection, "STALL_SECONDS", 0.4)
    drawn = []
    monkeypatch.setattr(
        connection.random, "uniform", lambda least, most: drawn.append((least, most)) or 0
    )
    inventory = Inventory.create(tmp_path, Schedule(2, 2), b"password")
    operator = inventory.authority.operator()

    async def main():
        callers = asyncio.Queue()
        mute = await asyncio.start_server(lambda *ends: callers.put_nowait(ends), "127.0.0.1", 0)
        address, held = mute.sockets[0].getsockname(), []
        dialer = Dialer(operator.name, inventory.keys.tls(operator), lambda *_: None)
        if own:
            dialer.open_inbox(address, lambda *_: None)
        while len(held) < 3:
            dialer.send(Peer("core", *address), b"request")
            held.append(await callers.get())
        await dialer.close()

    asyncio.run(main())
    longest = [most for least, most in drawn if least == 0][:2]
    assert all(most >= 0.99 * wanted for most, wanted in zip(longest, stays_away, strict=True))


def test_watch_replaces_a_core_that_stays_dead(small_mesh):
    mesh = small_mesh
    dead = apply(mesh, "--cores", 3)["cores"][0]
    with socket.create_server(("127.0.0.1", 0)) as spare:
        port = spare.getsockname()[1]
    words = ["--interval", 0.2, "--dead-seconds", 2, "--timeout", 3, "--metrics-port", port]
    command = [BIN / "meshkey", "--dir", mesh.inventory.folder, "watch", "--yes", *words]
    mesh.stop(dead)
    with subprocess.Popen(map(str, command), stdout=subprocess.PIPE, text=True) as watch:
        try:
            assert any("routers confirm" in line for line in watch.stdout)
            url = f"http://127.0.0.1:{port}/metrics"
            eventually(lambda: metric(url, "meshkey_watch_spare_cores") == 1)
            assert metric(url, "meshkey_watch_changes_total", reason="dead_core") == 1
        finally:
            watch.terminate()
    assert watch.returncode == 0
    assert dead not in Inventory(mesh.inventory.folder).manifest.body.core_names
    expect_agreement(mesh, "", down=[dead], each=lambda router: router.generation == 2)


def test_a_router_that_is_enrolled_later_needs_no_apply(small_mesh):
    mesh = small_mesh
    apply(mesh, "--cores", 3)
    mesh.add("late", {})
    mesh.start("late")
    expect_agreement(mesh, "")
    marks = run("meshkey", "--dir", mesh.inventory.folder, "mark", "late", "--no-core", "--json")
    assert json.loads(marks.stdout) == {"late": {"no_core": True}}


def test_a_config_without_a_back_end_is_warned_of(start_mesh):
    mesh = start_mesh(2)
    config, log = mesh.config("r01"), mesh.config("r01").with_name("meshkeyd.log")
    assert "the key goes nowhere" not in log.read_text()
    mesh.stop("r01")
    backend = '[[backend]]\ntype = "file"\npath = "backbone.key"\n'
    config.write_text(config.read_text().replace(backend, ""))
    mesh.start("r01")
    eventually(lambda: "the key goes nowhere" in log.read_text())


def test_apply_moves_the_addresses_of_cores_that_were_enrolled_again(small_mesh, tmp_path):
    mesh = small_mesh
    apply(mesh, "--place", "r01,r02,r03")
    before, folder = status(mesh), mesh.inventory.folder
    for name in ("r01", "r02"):
        config, port = mesh.config(name), mesh.inventory.core(name).peer.port
        mesh.stop(name)
        listen = 'listen = "127.0.0.1"'
        config.write_text(
            config.read_text().replace(listen, 'listen = "127.0.0.2"\nhost = "127.0.0.2"')
        )
        mesh.start(name)
        request = tmp_path / f"{name}.csr"
        request.write_text(run("meshkeyd", "--config", config, "request", name).stdout)
        words = ["--host", "127.0.0.2", "--port", port, "--request", request]
        run("meshkey", "--dir", folder, "enroll", name, *words, "--out", tmp_path / name)
    found = eventually(lambda: (s := status(mesh))["spare_cores"] == 1 and s["findings"])
    assert {each["code"]: each["routers"] for each in found}["moved_cores"] == ["r01", "r02"]
    assert apply(mesh, "--timeout", 30)["cores"] == ["r01", "r02", "r03"]
    expect_agreement(mesh, "", after=expect_agreement(mesh, "")[0].session + 1)
    eventually(lambda: status(mesh)["health"] == "healthy")
    assert status(mesh)["service_key"] == before["service_key"]
