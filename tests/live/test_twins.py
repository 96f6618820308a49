"""One identity on two daemons, as after an SD card is cloned."""

import asyncio
import contextlib
import re
import shutil
import socket
import subprocess
import sys

import pytest

from meshkey.agent.config import load_tls
from meshkey.controller.demo.tour import expect_agreement
from meshkey.host.mqtt import connection, evictions
from meshkey.host.mqtt.dialer import Dialer
from support.programs import BIN, apply, both_brokers, eventually, metric


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as spare:
        return spare.getsockname()[1]


@contextlib.contextmanager
def cloned(mesh, name, *, own_broker):
    """Gives the copy's folder and the address of its metrics."""
    folder, port = mesh.inventory.folder.parent / "clone", free_port()
    shutil.copytree(mesh.config(name).parent, folder, ignore=shutil.ignore_patterns(".*", "*.log"))
    config = folder / mesh.config(name).name
    text = re.sub(r"(\[metrics\]\nport = )\d+", rf"\g<1>{port}", config.read_text())
    if own_broker:
        text = re.sub(r'("\nport = )\d+', rf"\g<1>{free_port()}", text)
    config.write_text(text)
    with contextlib.ExitStack() as stack:
        log = stack.enter_context((folder / "meshkeyd.log").open("w"))
        for words in [["broker"]] * own_broker + [[]]:
            command = [sys.executable, "-m", "meshkey.agent", "--config", config, *words]
            process = stack.enter_context(subprocess.Popen(command, stdout=log, stderr=log))
            stack.callback(process.kill)
        yield folder, f"http://127.0.0.1:{port}/metrics"


def reading(url, name, **labels):
    with contextlib.suppress(OSError):
        return metric(url, name, **labels)
    return 0


@pytest.mark.parametrize("broker", ["mosquitto"], indirect=True)
@pytest.mark.parametrize("own_broker", [True, False])
def test_twins_are_reported_and_both_get_their_keys(small_mesh, own_broker):
    mesh = small_mesh
    (name,) = set(mesh.names) - set(cores := apply(mesh, "--cores", 3)["cores"])
    expect_agreement(mesh, "")
    assert not reading(mesh.metrics_url(name), "meshkey_twin")
    with cloned(mesh, name, own_broker=own_broker) as (folder, url):
        twins = (mesh.metrics_url(name), url)
        for each in twins:
            eventually(lambda each=each: reading(each, "meshkey_twin", twin=name))
        # It exits 1 whenever it finds this twin thrown off its own broker.
        check = [BIN / "meshkeyd", "--config", mesh.config(name), "check"]
        done = subprocess.run(check, capture_output=True, text=True)
        assert f"the identity of {name} runs on two daemons" in done.stdout
        session = reading(mesh.metrics_url(cores[0]), "meshkey_session")
        for each in twins:
            eventually(lambda each=each: reading(each, "meshkey_session") >= session + 2)
        keys = [each / "backbone.key" for each in (folder, mesh.config(cores[0]).parent)]
        eventually(lambda: len({each.read_text() for each in keys}) == 1)
        assert "Traceback" not in (folder / "meshkeyd.log").read_text()


@both_brokers
def test_restarts_show_no_twin_and_a_twin_is_backed_off_from_and_forgotten(start_mesh, monkeypatch):
    mesh = start_mesh(2)
    name = mesh.names[0]
    mesh.daemons[name].kill()
    peer, tls = mesh.inventory.core(name).peer, load_tls(mesh.config(name).parent)
    waits, until_wanted = [], connection.Connection._until_wanted

    async def hurried(connection, seconds):
        waits.append(seconds)
        await until_wanted(connection, 0.05)

    async def until(condition):
        async with asyncio.timeout(60):
            while not condition():
                await asyncio.sleep(0.01)

    async def main():
        dialer, twin = (Dialer(name, tls, lambda *_: None) for _ in range(2))
        inbox = dialer.open_inbox((peer.host, peer.port), lambda *_: None)
        for _ in range(evictions.CONVINCING):
            await until(lambda: inbox._client)
            mesh.brokers[name].terminate()
            await until(lambda: "refused" in (inbox.problem or ""))
            mesh.brokers[name] = subprocess.Popen(mesh.brokers[name].args)
        await until(lambda: inbox._client)
        assert not dialer.thrown_off

        monkeypatch.setattr(connection.Connection, "_until_wanted", hurried)
        twin.open_inbox((peer.host, peer.port), lambda *_: None)
        await until(lambda: dialer.thrown_off and twin.thrown_off)
        await until(lambda: max(waits) >= connection.EVICTED_SECONDS[1] / 2)
        await twin.close()
        monkeypatch.setattr(evictions, "REMEMBERED_SECONDS", 1)
        await until(lambda: not dialer.thrown_off and inbox.problem is None)
        await dialer.close()

    asyncio.run(main())
