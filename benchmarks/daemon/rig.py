"""Real cores and brokers on loopback, and routers that live many to a process."""

import asyncio
import contextlib
import os
import socket
import ssl
import struct
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import msgspec

from meshkey.agent.config import load_credentials, load_tls
from meshkey.controller.demo.loopback import LoopbackMesh, demo_rates
from meshkey.controller.mesh.calls import with_caller
from meshkey.controller.mesh.changes import ChangeRequest, propose
from meshkey.controller.mesh.deployment import carry_out
from meshkey.controller.mesh.syncing import synchronise
from meshkey.crypto import identity
from meshkey.host.mqtt.dialer import Dialer
from meshkey.protocol.router import events
from meshkey.protocol.router.router import Router
from meshkey.protocol.stored import ManifestRecord, MemoryStore
from meshkey.protocol.wire.links import Links
from meshkey.protocol.wire.manifest import Schedule

DEFAULT_SCHEDULE = Schedule(21600, 4)
PATIENCE_SECONDS = 600.0


@contextlib.contextmanager
def running_mesh(
    routers: int, size: tuple[int, int], schedule: Schedule = DEFAULT_SCHEDULE
) -> Iterator[LoopbackMesh]:
    with tempfile.TemporaryDirectory(prefix="meshkey-bench-") as folder:
        mesh = LoopbackMesh(Path(folder), demo_rates(routers, None, 1), schedule)
        try:
            for name in mesh.names:
                # As on a router, so that pyroute2 counts in the memory.
                config = mesh.config(name)
                config.write_text(config.read_text().replace("interfaces = []\n", ""))
                mesh.start(name)
            operate(mesh, ChangeRequest(size))
            yield mesh
        finally:
            mesh.close()


def operate(mesh: LoopbackMesh, request: ChangeRequest) -> None:
    change = propose(
        mesh.inventory, with_caller(mesh.inventory, synchronise, PATIENCE_SECONDS), request
    )
    with_caller(mesh.inventory, lambda caller: carry_out(caller, change, 0), PATIENCE_SECONDS)


def issue(mesh: LoopbackMesh, name: str) -> Path:
    """The folder of a router that has a certificate and the manifest."""
    assert mesh.inventory.manifest is not None
    made, folder = (
        mesh.inventory.authority.new_router(name),
        mesh.inventory.folder / "guests" / name,
    )
    folder.mkdir(parents=True)
    (folder / "root.crt").write_bytes(identity.certificate_to_pem(mesh.inventory.root.certificate))
    (folder / "router.crt").write_bytes(identity.certificate_to_pem(made.certificate))
    (folder / "router.key").write_bytes(identity.key_to_pem(made.key))
    record = ManifestRecord(signed=mesh.inventory.manifest.payload)
    (folder / "manifest.json").write_bytes(msgspec.json.encode(record))
    return folder


class Guest:
    """meshkeyd's state machine and MQTT adapter, without its disk, broker and back ends."""

    def __init__(self, folder: Path, links: Callable[[], Links] = Links) -> None:
        self.identity, self._root = load_credentials(folder)
        self.tls: ssl.SSLContext = load_tls(folder)
        self._store = MemoryStore(manifest=(folder / "manifest.json").read_bytes())
        self.dialer = Dialer(self.identity.name, self.tls, self._hear, self._note_departure)
        self._timer: asyncio.TimerHandle | None = None
        self.router = Router(
            self.identity, self._root, self._store, now=time.monotonic(), boot_id="", links=links
        )
        self._keyed: asyncio.Future[float] = asyncio.get_running_loop().create_future()
        self._runs_on = True

    async def fetch(self) -> float:
        """Seconds until it holds a verified session. It runs on until `halt`."""
        started = time.perf_counter()
        self._tick()
        return await self._keyed - started

    async def fetch_again(self) -> float:
        """As in normal running, but for the session that it holds. It then stands still."""
        fetcher, newest = self.router._fetcher, self.router._rotation.newest
        if newest:
            fetcher._wanted, fetcher._is_news = (
                lambda *_: (newest,),
                lambda _: not self._keyed.done(),
            )
        fetcher._round, fetcher.wake_at = None, 0
        self._keyed, self._runs_on = asyncio.get_running_loop().create_future(), False
        return await self.fetch()

    def serve(self, origin: str, payload: bytes) -> bytes | None:
        reply = self.router.serve(origin, payload, time.monotonic())
        self._flush()
        return reply

    def halt(self) -> None:
        if self._timer:
            self._timer.cancel()

    def _tick(self) -> None:
        self.router.tick(time.monotonic())
        self._flush()

    def _note_departure(self, name: str) -> None:
        self.router.note_departure(name, time.monotonic())

    def _hear(self, origin: str, payload: bytes) -> None:
        self.router.hear(origin, payload, time.monotonic())
        self._flush()

    def _flush(self) -> None:
        for event in self.router.take_events():
            match event:
                case events.Send(peer, payload):
                    self.dialer.send(peer, payload)
                case events.Exchanged("success" | "handover") if not self._keyed.done():
                    self._keyed.set_result(time.perf_counter())
        self.halt()
        if self._runs_on or not self._keyed.done():
            now = time.monotonic()
            self._timer = asyncio.get_running_loop().call_later(
                self.router.wake_at(now) - now, self._tick
            )

    async def run_for(self, seconds: float) -> None:
        self._runs_on = True
        self._tick()
        await asyncio.sleep(seconds)


def cpu_seconds(pid: int) -> float:
    threads = Path(f"/proc/{pid}/task").glob("*/schedstat")
    return sum(int(each.read_text().split()[0]) for each in threads) / 1e9


def resident_mb(pid: int) -> float:
    pages = int(Path(f"/proc/{pid}/statm").read_text().split()[1])
    return pages * os.sysconf("SC_PAGE_SIZE") / 2**20


def ip_bytes() -> int:
    """Both ways, on this process's open TCP connections, with 52 bytes of headers a segment."""
    total = 0
    for path in Path("/proc/self/fd").iterdir():
        with contextlib.suppress(OSError):
            if str(path.readlink()).startswith("socket:"):
                with socket.socket(fileno=os.dup(int(path.name))) as tcp:
                    info = tcp.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, 144)
                # struct tcp_info: bytes_acked, bytes_received, segs_out, segs_in
                sent, received, segments_out, segments_in = struct.unpack_from("QQII", info, 120)
                total += sent + received + 52 * (segments_out + segments_in)
    return total
