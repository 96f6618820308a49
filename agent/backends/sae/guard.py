"""The roll call's event loop: it gives the state machine a clock, a disk and the radio."""

import asyncio
import contextlib
import errno
import logging
import math
import socket
from collections.abc import Callable, Iterator, Set
from pathlib import Path

import msgspec

from ....host.files import write_private
from ....protocol.limits import Buckets, Limit
from ....protocol.membership.claims import Claims, ClaimsRecord
from ....protocol.membership.events import Rejected
from ....protocol.membership.roll_call import Block, Ping, RollCall, Transmit
from ....protocol.stored import Damaged, NewerFormat, decode_stored
from ....protocol.wire.links import MAX_LINKS
from ... import clock
from ...radio.turns import TURNS, rest_after
from ..context import BackendContext, KeyState
from .metrics import SaeMetrics
from .peerings import Peerings
from .wire import Wire

RETRY_SECONDS = 2.0
# How often a slow driver is looked at, while a round waits for its turn.
TURN_SECONDS = 0.25
# A neighbour that keeps changing its address must not wear the flash out.
WRITES = Limit(1 / 600, 32)

log = logging.getLogger(__name__)


class Guard:
    """Runs the roll call of one interface, and blocks the peers that it bars."""

    def __init__(
        self,
        interface: str,
        control_dir: Path,
        context: BackendContext,
        metrics: SaeMetrics,
        note: Callable[[str | None], None],
    ) -> None:
        self._interface, self._control = interface, control_dir / interface
        self._context, self._metrics, self._note = context, metrics, note
        self._path = context.state_dir / f"claims-{interface}.json"
        self._stored, self._writes = _load(self._path), Buckets(WRITES)
        self._claims = Claims(self._stored)
        self._roll = RollCall(context.identity, context.root, self._claims, clock.now())
        self._keyed, self._stirred = False, asyncio.Event()
        self._rested_at = -math.inf
        self._faults: dict[str, str | None] = {}

    @property
    def barred(self) -> frozenset[str]:
        return frozenset(self._claims.barred)

    def see(self, peers: Set[str], key_state: KeyState) -> None:
        """`peers` are those that have completed SAE under that key_state's key."""
        self._keyed = key_state.is_keyed
        self._claims.follow(key_state.manifest, key_state.grace_left)
        self._roll.see(peers if self._keyed else frozenset(), clock.now())
        self._stirred.set()

    async def run(self) -> None:
        try:
            while True:
                await self._stirred.wait()
                self._stirred.clear()
                if self._keyed:
                    await self._try_serving()
                    await asyncio.sleep(RETRY_SECONDS)
                self._roll.take_events()
        finally:
            self._store()

    async def _try_serving(self) -> None:
        fault = None
        try:
            wire = Wire(self._interface)
            with self._watching(wire.socket):
                peerings = Peerings(self._control)
                with self._watching(peerings.socket):
                    await self._serve(wire, peerings)
        except OSError as error:
            if error.errno not in (None, errno.ENODEV):  # A missing interface is reported already.
                hint = "; meshkeyd needs CAP_NET_RAW" * isinstance(error, PermissionError)
                fault = f"cannot test its peers: {error.strerror}{hint}"
        except Exception:
            log.exception("a bug in meshkeyd: the peers of %s are tested anew", self._interface)
            fault = "the test of its peers failed, and the log says how"
        finally:
            self._context.findings = {}
            self._metrics.show_revoked({}, {})
        self._note(fault and f"{self._interface}: {fault}")

    @contextlib.contextmanager
    def _watching(self, source: socket.socket) -> Iterator[None]:
        with source:
            asyncio.get_running_loop().add_reader(source, self._stirred.set)
            try:
                yield
            finally:
                asyncio.get_running_loop().remove_reader(source)

    async def _serve(self, wire: Wire, peerings: Peerings) -> None:
        roll = self._roll
        roll.address = wire.address.hex(":")
        while self._keyed and wire.is_current():
            self._stirred.clear()
            peerings.attach()
            for address in peerings.receive():
                roll.peered(address, clock.now())
            for sender, payload in wire.receive():
                if sender:
                    roll.hear(sender, payload, clock.now())
                else:
                    roll.hear_ping(payload, clock.now())
            may_test = clock.now() >= self._rested_at and TURNS.is_free(clock.now())
            roll.tick(clock.now(), may_test)
            for event in sorted(roll.take_events(), key=lambda each: not isinstance(each, Block)):
                await self._act(event, wire)
            if self._claims.record != self._stored and self._writes.allow("", clock.now()):
                self._store()
            self._show()
            pause = max(roll.wake_at - clock.now(), 0 if may_test else TURN_SECONDS)
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(min(pause, RETRY_SECONDS)):
                    await self._stirred.wait()

    async def _act(self, event: Transmit | Ping | Block | Rejected, wire: Wire) -> None:
        match event:
            case Rejected(reason):
                self._metrics.rejected(reason)
            case Block(address):
                self._faults["block"] = None
                try:
                    await asyncio.to_thread(wire.block, address)
                except OSError as error:
                    if error.errno not in (errno.ENOENT, errno.ENETDOWN):  # it has left, or we have
                        self._faults["block"] = f"cannot block {address}: {error.strerror}"
            case Ping(address, payload):
                await self._send(address, lambda: wire.ping(address, payload))
            case Transmit(address, frame, urgent):
                # The kernel asks the driver about the station before it sends over the link itself.
                direct = not (urgent and TURNS.is_slow(clock.now()))
                await self._send(address, lambda: wire.send(address, frame, direct=direct))

    async def _send(self, address: str, send: Callable[[], None]) -> None:
        def timed() -> float:
            began = clock.now()
            send()
            return TURNS.asked(began, clock.now())

        # A peer that has just left, or an interface that is down, loses frames as the air does.
        with contextlib.suppress(OSError):
            if spent := await asyncio.to_thread(timed):
                self._rested_at = max(self._rested_at, clock.now()) + rest_after(spent)
            if address in self._context.test_frames or len(self._context.test_frames) < MAX_LINKS:
                self._context.test_frames[address] += 1

    def _store(self) -> None:
        if (record := self._claims.record) != self._stored:
            try:
                write_private(self._path, msgspec.json.encode(record))
            except OSError as error:
                self._faults["store"] = f"cannot store its peers' addresses: {error.strerror}"
            else:
                self._stored, self._faults["store"] = record, None

    def _show(self) -> None:
        blocked = self._roll.blocked()
        self._context.findings = self._roll.findings()
        self._metrics.show_revoked(self._roll.revoked(), blocked)
        problems = [each for each in self._faults.values() if each]
        if blocked:
            names = ", ".join(sorted(set(blocked.values())))
            problems.append(
                f"it blocks {names}, which is revoked and yet has this router's key: run "
                "`meshkey rekey`, and if that comes back, find the router that hands the key on"
            )
        self._note(f"{self._interface}: {'; '.join(problems)}" if problems else None)


def _load(path: Path) -> ClaimsRecord:
    """Without it the neighbours prove their addresses again, so no fault here stops the keys."""
    try:
        return decode_stored(path.read_bytes(), ClaimsRecord)
    except FileNotFoundError:
        return ClaimsRecord()
    except (OSError, Damaged, NewerFormat):
        log.warning("%s cannot be read, so the addresses that were proven are forgotten", path)
        return ClaimsRecord()
