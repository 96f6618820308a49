"""The event loop of one link: it gives the state machine a clock, a socket and the kernel.

There is one way to recover from anything: start again from what the kernel holds, as a restarted
daemon does. Traffic flows meanwhile.
"""

import asyncio
import contextlib
import logging
import socket
from collections.abc import Iterator

from ....protocol.membership.events import Rejected, Switch, Transmit
from ....protocol.membership.frames import ETHERTYPE, MAX_FRAME_BYTES
from ....protocol.membership.handshake import Membership
from ....protocol.membership.keys import AcceptedKeys
from ....protocol.wire.links import PeerTest
from ... import clock
from ..context import BackendContext, BackendError
from . import MacsecBackend
from .device import Device
from .exposure import exposure
from .metrics import LinkMetrics

RETRY_SECONDS = 2.0
LOOK_SECONDS = 10.0
# So that a flood leaves time for the keys, and for the rest of the daemon.
FRAMES_AT_ONCE = 32
# A neighbour is still named for this long after it has ceased to be proven, as while it restarts.
NAMED_SECONDS = 15.0

log = logging.getLogger(__name__)


class Link:
    """Runs the handshake of one bare interface, and carries out what that asks of the kernel."""

    def __init__(self, settings: MacsecBackend, context: BackendContext) -> None:
        self._settings, self._context = settings, context
        self._keys = AcceptedKeys(context.root.network, settings.tolerance_seconds)
        self._metrics = LinkMetrics(context.registry, settings.interface)
        self._stirred = asyncio.Event()
        self._names: set[str] = set()
        self._last_proven: dict[str, tuple[str, float]] = {}
        self._fault: str | None = None
        self._exposure: str | None = None

    async def run(self) -> None:
        # The keys in the kernel are judged by the ring, so not before there is one.
        if self._context.key_state.ring.current is None:
            await self._context.changed()
        self._follow()
        try:
            async with asyncio.TaskGroup() as group:
                group.create_task(self._keep_serving())
                group.create_task(self._keep_looking())
                while True:
                    await self._context.changed()
                    self._follow()
        finally:
            self._show(None)
            self._context.note(None)

    def _follow(self) -> None:
        key_state, now = self._context.key_state, clock.now()
        self._keys.follow(key_state.ring, key_state.manifest, now)
        self._keys.expire(now)
        self._stirred.set()

    async def _keep_serving(self) -> None:
        while True:
            try:
                async with Device.attach(self._settings) as device:
                    with self._listen() as wire:
                        await self._serve(device, wire)
            except BackendError as error:
                self._note(str(error))
            except OSError as error:
                self._note(f"{self._settings.interface}: {error.strerror}")
            except Exception:
                log.exception("a bug in meshkeyd: %s is taken up anew", self._settings.interface)
                self._note("it failed, and the log says how")
            self._show(None)
            await asyncio.sleep(RETRY_SECONDS)

    async def _keep_looking(self) -> None:
        """Also while there is no device: the kernel makes none on a port of a bridge."""
        while True:
            try:
                expected = self._context.overlapping
                found = await asyncio.to_thread(exposure, self._settings)
                self._exposure = None if expected or self._context.overlapping else found
            except Exception:
                log.exception("a bug in meshkeyd: %s was not looked at", self._settings.interface)
                self._exposure = "it cannot tell whether the bare link is open; the log says why"
            self._note(self._fault)
            await asyncio.sleep(LOOK_SECONDS)

    def _note(self, fault: str | None) -> None:
        self._fault = fault
        self._context.note("; ".join(filter(None, (fault, self._exposure))) or None)

    @contextlib.contextmanager
    def _listen(self) -> Iterator[socket.socket]:
        try:
            wire = socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
        except OSError as error:
            cause = f"{error.strerror}; meshkeyd needs CAP_NET_RAW and AF_PACKET"
            raise BackendError(f"cannot listen for neighbours: {cause}") from None
        with wire:
            wire.bind((self._settings.interface, ETHERTYPE))
            asyncio.get_running_loop().add_reader(wire, self._stirred.set)
            try:
                yield wire
            finally:
                asyncio.get_running_loop().remove_reader(wire)

    async def _serve(self, device: Device, wire: socket.socket) -> None:
        context = self._context
        found, _ = await device.read()
        membership = Membership(
            context.identity, context.root, device.address, self._keys, found, clock.now()
        )
        problem = None
        while True:
            self._stirred.clear()
            if clock.now() >= membership.round_at:
                found, drops = await device.read()
                if not membership.agrees_with(found):
                    name = self._settings.device_name
                    raise BackendError(f"something else has changed the keys of {name}")
                membership.begin_round(found, clock.now())
                self._metrics.count_drops(drops)
                problem = await device.problem()
            for address, frame in _receive(wire):
                membership.hear(address, frame, clock.now())
            membership.tick(clock.now())
            await self._act(membership, device, wire)
            self._show(membership.proven(clock.now()))
            self._note(problem)  # not sooner, or a lasting fault would be cleared at each try
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(membership.wake_at - clock.now()):
                    await self._stirred.wait()

    async def _act(self, membership: Membership, device: Device, wire: socket.socket) -> None:
        interface = self._settings.interface
        for event in membership.take_events():
            if isinstance(event, Transmit):
                # An interface that is down or busy loses frames, as the air does.
                with contextlib.suppress(OSError):
                    wire.sendto(event.frame, (interface, ETHERTYPE, 0, 0, event.address))
            elif not isinstance(event, Rejected):
                await device.change(event)
            if isinstance(event, Switch) and not event.confirmed:
                log.warning("%s: changed keys before every neighbour was ready", interface)
            self._metrics.count(event)

    def _show(self, proven: dict[str, str] | None) -> None:
        """None while the link is not served."""
        self._report(proven, clock.now())
        proven = proven or {}
        self._context.proven = frozenset(proven)
        if (names := set(proven.values())) != self._names:
            self._names = names
            self._metrics.neighbours.set(len(names))
            listed = ", ".join(sorted(names)) or "none"
            log.info("%s: proven neighbours: %s", self._settings.interface, listed)

    def _report(self, proven: dict[str, str] | None, now: float) -> None:
        context = self._context
        last = self._last_proven | {mac: (name, now) for mac, name in (proven or {}).items()}
        self._last_proven = {
            mac: each
            for mac, each in last.items()
            if proven is not None and now < each[1] + NAMED_SECONDS
        }
        context.findings = {mac: PeerTest(name) for mac, (name, _) in self._last_proven.items()}
        # In a cutover the bare link still carries the data of a neighbour that has not moved.
        if proven is None or context.overlapping or context.key_state.ring.current is None:
            context.proving_since = None
        elif context.proving_since is None:
            context.proving_since = now


def _receive(wire: socket.socket) -> Iterator[tuple[bytes, bytes]]:
    for _ in range(FRAMES_AT_ONCE):
        try:
            frame, (_, _, destination, _, address) = wire.recvfrom(MAX_FRAME_BYTES + 1)
        except OSError:  # nothing more, or the interface went down
            return
        if destination in (socket.PACKET_HOST, socket.PACKET_BROADCAST):
            yield address, frame
