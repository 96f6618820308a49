"""One exchange, and one core's rate, each beside its floor."""

import asyncio
import contextlib
import os
import signal
import time
from collections.abc import AsyncIterator
from functools import partial
from pathlib import Path
from statistics import median
from unittest import mock

from meshkey.agent.config import load_credentials
from meshkey.controller.demo.loopback import LoopbackMesh
from meshkey.crypto.sealing import Recipient
from meshkey.host.mqtt.client import Client
from meshkey.protocol.router.fetching import ROUND_SECONDS
from meshkey.protocol.wire import envelope
from meshkey.protocol.wire.manifest import Peer
from meshkey.protocol.wire.messages import Answer, Request
from meshkey.protocol.wire.shorthand import Asking

from .floor import bare_client, crypto_seconds, echo
from .rig import Guest, cpu_seconds, ip_bytes, issue, running_mesh

# Turns alternate between the cases, so that a noisy spell falls on all alike.
TURNS, EXCHANGES_A_TURN = 10, 30
PAUSE_SECONDS = 0.025
LOAD_CLIENTS, LOAD_SECONDS = 100, 2.0


def measure() -> dict[str, float]:
    with running_mesh(5, (5, 3)) as mesh:
        found = asyncio.run(_threshold_service(mesh))
    with running_mesh(1, (1, 1)) as mesh:
        found["central_latency_ms"] = asyncio.run(_central_server(mesh))
    return found


async def _exchanges(guest: Guest, count: int) -> list[float]:
    times = []
    for _ in range(count):
        times.append(await guest.fetch_again())
        await asyncio.sleep(PAUSE_SECONDS)
    return times


async def _central_server(mesh: LoopbackMesh) -> float:
    guest = Guest(issue(mesh, "guest"))
    times = await _exchanges(guest, TURNS * EXCHANGES_A_TURN)
    await guest.dialer.close()
    return 1000 * median(times[1:])


async def _message_sizes(guest: Guest) -> tuple[int, int]:
    """Of a request and an answer, as the MQTT client has them."""
    with (
        mock.patch.object(Asking, "restore", autospec=True, side_effect=Asking.restore) as heard,
        mock.patch.object(Client, "post", autospec=True, side_effect=Client.post) as sent,
    ):
        await _exchanges(guest, 1)
    return len(sent.call_args.args[2]), len(heard.call_args.args[1])


async def _threshold_service(mesh: LoopbackMesh) -> dict[str, float]:
    cores, folder, cold = mesh.inventory.peers, issue(mesh, "guest"), []
    for _ in range(30):
        guest, before = Guest(folder), ip_bytes()
        cold += await _exchanges(guest, 1)
        cold_bytes = ip_bytes() - before
        await guest.dialer.close()
    guest = Guest(folder)
    await _exchanges(guest, 10)
    request, answer = await _message_sizes(guest)
    first_frozen = []
    healthy, frozen, bare, crypto, paused = [], [], [], [], []
    async with contextlib.AsyncExitStack() as stack:
        echoes = [Peer(f"echo{at}", core.host, core.port) for at, core in enumerate(cores)]
        pids = [stack.enter_context(echo(issue(mesh, e.name), e.port, answer)) for e in echoes]
        async with _BareAsker.open(issue(mesh, "bare"), echoes[:3], request) as asker:
            for _ in range(TURNS):
                healthy += await _exchanges(guest, EXCHANGES_A_TURN)
                bare += [await asker.ask(3) for _ in range(EXCHANGES_A_TURN)]
                crypto.append(crypto_seconds(3))
                paused.append(sum(crypto_seconds(3, PAUSE_SECONDS)))
                async with _frozen(mesh, [core.name for core in guest.router.regular_peers()[:2]]):
                    first_frozen.append(await guest.fetch_again())
                    await guest.run_for(ROUND_SECONDS[1] + 0.1)
                    frozen += await _exchanges(guest, EXCHANGES_A_TURN)
                await _until_it_asks_three(guest)
        await guest.dialer.close()
        asking, answering = (median(each) for each in zip(*crypto, strict=True))
        rates = await _rates(mesh, cores[0], echoes[0], pids[0], answering)
    floor = median(bare) + asking + answering
    return rates | {
        "latency_over_floor": median(healthy) / floor,
        "latency_over_paused_floor": median(healthy) / (median(bare) + median(paused)),
        "dead_core_slowdown": median(frozen) / median(healthy),
        "first_exchange_after_freeze_seconds": max(first_frozen),
        "latency_ms": 1000 * median(healthy),
        "floor_mqtt_ms": 1000 * median(bare),
        "floor_crypto_ms": 1000 * (asking + answering),
        "cold_latency_ms": 1000 * median(cold),
        "request_bytes": request,
        "answer_bytes": answer,
        "cold_exchange_ip_bytes": cold_bytes,
    }


async def _until_it_asks_three(guest: Guest) -> None:
    """Cores that have missed the frozen ones name them until their own next check."""
    await _exchanges(guest, 2)
    while len(guest.router.regular_peers()) > 3:
        await asyncio.sleep(1)
        await _exchanges(guest, 2)


@contextlib.asynccontextmanager
async def _frozen(mesh: LoopbackMesh, names: list[str]) -> AsyncIterator[None]:
    pids = [each[name].pid for name in names for each in (mesh.daemons, mesh.brokers)]
    for pid in pids:
        os.kill(pid, signal.SIGSTOP)
    try:
        yield
    finally:
        for pid in pids:
            os.kill(pid, signal.SIGCONT)
        await asyncio.sleep(0.5)  # they work off what waited


class _BareAsker:
    def __init__(self, name: str, size: int) -> None:
        self._name, self._size = name, size
        self._clients: dict[Peer, Client] = {}
        self._heard: asyncio.Queue[float] = asyncio.Queue()

    @classmethod
    @contextlib.asynccontextmanager
    async def open(cls, folder: Path, peers: list[Peer], size: int) -> AsyncIterator["_BareAsker"]:
        self = cls(folder.name, size)
        async with contextlib.AsyncExitStack() as stack:
            for peer in peers:
                bare = bare_client(folder, peer.port, f"meshkey/from/+/{folder.name}", self._hear)
                self._clients[peer] = await stack.enter_async_context(bare)
            while True:  # until the echoes have started
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(self.ask(len(peers)), 1)
                    break
            yield self

    def _hear(self, *_: object) -> None:
        self._heard.put_nowait(time.perf_counter())

    async def ask(self, needed: int) -> float:
        self._heard, started = asyncio.Queue(), time.perf_counter()
        for peer, client in self._clients.items():
            client.post(f"meshkey/to/{peer.name}/{self._name}", bytes(self._size))
        seconds = [await self._heard.get() for _ in range(needed)][-1] - started
        await asyncio.sleep(PAUSE_SECONDS)
        return seconds


def _put(replies: asyncio.Queue[bytes], _: str, payload: bytes) -> None:
    replies.put_nowait(payload)


async def _rates(
    mesh: LoopbackMesh, core: Peer, mirror: Peer, mirror_pid: int, crypto: float
) -> dict[str, float]:
    """The floor counts the echo's CPU time, since the load could not keep an echo busy."""
    async with contextlib.AsyncExitStack() as stack:
        clients = []
        for number in range(LOAD_CLIENTS):
            me, root = load_credentials(folder := issue(mesh, f"load{number}"))
            replies: asyncio.Queue[bytes] = asyncio.Queue()
            client = await stack.enter_async_context(
                bare_client(folder, core.port, f"meshkey/from/+/{me.name}", partial(_put, replies))
            )
            request = envelope.sign(me, Request(Recipient().public_key, 1, None))
            clients.append((client, replies, me.name, request))

        async def load(target: Peer) -> float:
            started = time.perf_counter()

            async def one(
                client: Client, replies: asyncio.Queue[bytes], name: str, request: bytes
            ) -> int:
                count = 0
                while time.perf_counter() < started + LOAD_SECONDS:
                    client.post(f"meshkey/to/{target.name}/{name}", request)
                    reply, count = await replies.get(), count + 1
                    if target == core and count == 1:
                        assert envelope.read(root, reply, Answer)[1].box
                return count

            counts = await asyncio.gather(*(one(*each) for each in clients))
            return sum(counts) / (time.perf_counter() - started)

        real, floors = [], []
        for _ in range(5):
            real.append(await load(core))
            before, started = cpu_seconds(mirror_pid), time.perf_counter()
            served = await load(mirror) * (time.perf_counter() - started)
            floors.append(1 / ((cpu_seconds(mirror_pid) - before) / served + crypto))
    return {
        "core_rate_over_floor": median(real) / median(floors),
        "core_requests_per_second": median(real),
        "floor_requests_per_second": median(floors),
    }
