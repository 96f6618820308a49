"""The event loop: it gives the router's state machine a clock, a disk, brokers and back ends."""

import asyncio
import contextlib
import logging
import math
import signal
from collections.abc import Callable
from functools import partial
from pathlib import Path

from prometheus_client import start_http_server

from ..crypto.identity import delegate_names
from ..host.bundle import BOOTSTRAP_FILE, MANIFEST_FILE, read_password
from ..host.files import read_bytes, write_private
from ..host.mqtt.connection import Connection
from ..host.mqtt.dialer import Dialer
from ..protocol.keyring import BOOTSTRAP, Key
from ..protocol.router import events
from ..protocol.router.router import Router
from ..protocol.wire.manifest import Peer
from . import VERSION, clock, relay
from .backends.context import BackendContext, KeyState
from .broker.running import shut_out
from .config import Config, erase_credentials, load_credentials, load_tls
from .cutover.gate import Gate
from .link_report import LinkReport
from .metrics import Metrics
from .notify import notify
from .state import FolderStore

CHORE_SECONDS = 1.0
# The controller waits to see a router's peers before it confirms a cutover.
TRIAL_POLL_SECONDS = 2.0
# A retired router stays for this long, in case its confirmation is lost and asked for again.
LINGER_SECONDS = 10.0

log = logging.getLogger(__name__)


class Daemon:
    def __init__(self, config: Config, folder: Path) -> None:
        identity, root = load_credentials(folder)
        self._config, self._tls = config, load_tls(folder)
        self._links_read_at = 0.0
        # Kept apart from the sessions, so that losing those never brings the bootstrap key back.
        self._keyed_mark = config.state_dir / "keyed"
        bootstrap = folder / BOOTSTRAP_FILE
        bootstrapping = bootstrap.exists() and not self._keyed_mark.exists()
        self._router = Router(
            identity,
            root,
            FolderStore(config.state_dir),
            now=clock.now(),
            boot_id=clock.boot_id(),
            neighbours=[Peer(each.peer, each.host, each.port) for each in config.link if each.host],
            links=lambda: self._links.for_a_message(clock.now()),
            bootstrap_key=read_password(bootstrap) if bootstrapping else None,
            release=VERSION,
            cutover=lambda: self._gate.report(self._links.seen, self._links_read_at),
            erase_key=partial(erase_credentials, folder),
        )
        if self._router.manifest is None and (folder / MANIFEST_FILE).exists():
            self._router.serve(MANIFEST_FILE, read_bytes(folder / MANIFEST_FILE), clock.now())
        self._metrics = Metrics()
        self._contexts = [
            BackendContext(identity, root, config.state_dir, self._metrics.registry, note)
            for number in range(len(config.backend))
            for note in [partial(self._note, f"back end {number + 1}")]
        ]
        for context in self._contexts:
            context.look_for_news = self._look_for_news
        self._links: LinkReport = LinkReport(config, self._contexts)
        self._gate: Gate = Gate(folder, config.backend, self._contexts)
        self._serve = partial(self._hand_in, self._router.serve)
        self._hear = partial(self._hand_in, self._router.hear)
        carry = partial(self._hand_in, self._router.carry)
        relayed = partial(self._hand_in, self._router.hear_relayed)
        relays = [config.relay, *(each.relay for each in config.backend)]
        serve = {interface for each in relays for interface in each.serve}
        ask = {interface for each in relays for interface in each.ask}
        self._serving = relay.RelayPort(serve, relay.PORT, carry)
        self._asking = relay.RelayPort(ask, relay.ASKING_PORT, relayed)
        self._timer: asyncio.TimerHandle | None = None
        self._key: Key | None = None
        self._shut_out_version = 0
        self._metrics_served = self._alarmed = False

    async def run(self) -> None:
        """Serve until SIGTERM or SIGINT, or until the router is retired."""
        self._loop, stop = asyncio.get_running_loop(), asyncio.Event()
        for each in (signal.SIGTERM, signal.SIGINT):
            self._loop.add_signal_handler(each, stop.set)
        name, broker = self._router.identity.name, self._config.broker
        log.info("%s is starting, as a %s router", name, self._router.role)
        if not self._contexts:
            log.warning("the config has no [[backend]], so the key goes nowhere")
        self._dialer = Dialer(name, self._tls, self._hear, self._note_departure)
        inbox = self._dialer.open_inbox((broker.host, broker.port), self._serve)
        async with asyncio.TaskGroup() as group:
            backends = self._gate.run(self._router.links_moved)
            jobs = [backends, self._do_chores(inbox), self._poll_radios(), self._leave(stop)]
            tasks = [group.create_task(job) for job in jobs]
            notify("READY=1")
            await stop.wait()
            for task in tasks:
                task.cancel()
        notify("STOPPING=1")
        await self._dialer.close()
        self._router.checkpoint(clock.now())
        log.info("stopped")

    def _hand_in(
        self, entry: Callable[[str, bytes, float], bytes | None], origin: str, payload: bytes
    ) -> bytes | None:
        try:
            result = entry(origin, payload, arrived := clock.now())
            self._flush(clock.now() - arrived)
        except Exception:
            log.exception("a bug in meshkeyd: a message was dropped")
            return None
        return result

    def _flush(self, spent: float = 0.0) -> None:
        """Do what the router asks, and see that it is woken in time."""
        for event in self._router.take_events():
            if isinstance(event, events.Exchanged):  # The router cannot time its own verifying.
                event = events.Exchanged(event.outcome, event.seconds + spent)
            self._act(event)
        now = clock.now()
        due = self._loop.time() + max(0.0, self._router.wake_at(now) - now)
        if self._timer is None or due < self._timer.when() - 0.001:
            if self._timer:
                self._timer.cancel()
            self._timer = self._loop.call_at(due, self._tick)

    def _tick(self) -> None:
        if self._timer:
            self._timer.cancel()
        self._timer, router = None, self._router
        router.tick(clock.now())
        self._flush()
        ring = router.ring(now := clock.now())
        if ring.current and ring.current != self._key:
            self._switch(ring.current)
        for context in self._contexts:
            context.update(KeyState(ring, router.manifest, router.stranded, router.grace_left(now)))

    def _note_departure(self, name: str) -> None:
        self._router.note_departure(name, clock.now())

    def _look_for_news(self) -> None:
        self._router.look_for_news(clock.now())
        self._flush()

    def _act(self, event: events.Event) -> None:
        self._metrics.count(event)
        match event:
            case events.Send(peer, payload) if peer.name == self._router.identity.name:
                self._loop.call_soon(self._ask_self, peer.name, payload)
            case events.Send(peer, payload):
                self._dialer.send(peer, payload)
            case events.Broadcast(payload):
                self._asking.broadcast(payload)
            case events.Relayed(caller, payload):
                self._serving.send(caller, payload)
            case events.Adopted(version, role):
                log.info("manifest %d: this router is %s", version, role)
            case events.BadPartial(core):
                log.warning("core %s sent a wrong partial", core)
            case events.Exchanged("no_quorum") if not self._alarmed:
                self._alarmed = True
                log.warning("no quorum: keeping the keys in hand, and asking on")
            case events.Exchanged("success" | "handover" as outcome, seconds):
                self._alarmed = False
                log.info("got a session in %.1f ms (%s)", seconds * 1000, outcome)

    def _ask_self(self, name: str, payload: bytes) -> None:
        if reply := self._serve(name, payload):
            self._hear(name, reply)

    def _switch(self, key: Key) -> None:
        self._key = key
        log.info("generation %d, session %d, key %d: %s", *key.position, key.fingerprint)
        if key.position != BOOTSTRAP and not self._keyed_mark.exists():
            # The router reports a bad disk, and the next key tries again.
            with contextlib.suppress(OSError):
                write_private(self._keyed_mark, b"")

    def _note(self, subject: str, problem: str | None) -> None:
        problems = self._router.host_problems
        if problem is None:
            problems.pop(subject, None)
        elif problems.get(subject) != (text := f"{subject}: {problem}"):
            problems[subject] = text
            log.warning("%s", text)

    async def _do_chores(self, inbox: Connection) -> None:
        """A port that is taken or a disk that is full is no reason to leave the mesh unkeyed."""
        chores = {
            "metrics": self._serve_metrics,
            "the relay's port": self._serving.open,
            "asking through a relay": self._asking.open,
            "its broker's ACL": self._shut_out_revoked,
        }
        while True:
            for subject, chore in chores.items():
                try:
                    chore()
                    self._note(subject, None)
                except (OSError, UnicodeError) as error:
                    self._note(subject, str(error))
            self._tick()  # The loop's own clock stands still while the machine is suspended.
            self._note("its broker", inbox.problem)
            self._router.thrown_off = self._dialer.thrown_off
            self._note("its links", self._gate.problem)
            self._metrics.show(self._router, clock.now())
            self._metrics.show_tests(self._links.all_links(clock.now()))
            self._dialer.close_idle(but=self._router.regular_peers())
            notify("WATCHDOG=1")
            await asyncio.sleep(CHORE_SECONDS)

    async def _leave(self, stop: asyncio.Event) -> None:
        while not self._router.has_left:
            await asyncio.sleep(CHORE_SECONDS)
        log.info("this router is retired, and has erased its share, its sessions and its key")
        await asyncio.sleep(LINGER_SECONDS)
        stop.set()

    def _serve_metrics(self) -> None:
        if not self._metrics_served:
            where = self._config.metrics
            start_http_server(where.port, where.host, self._metrics.registry)
            self._metrics_served = True

    def _shut_out_revoked(self) -> None:
        if (signed := self._router.manifest) and signed.body.version != self._shut_out_version:
            listed = [each.name for each in signed.body.revoked]
            # A key with no generation to lose may be a delegate's, which brokers know by its names.
            for each in signed.body.revoked:
                listed += [] if each.generation else delegate_names(each.public_key)
            shut_out(self._config.state_dir, listed, signed.revokes)
            self._shut_out_version = signed.body.version

    async def _poll_radios(self) -> None:
        radios = self._links.radios
        while True:
            self._gate.moved.clear()
            started = clock.now()
            await self._links.read()
            self._links_read_at = started
            self._metrics.show_links(self._links.all_links(clock.now()))
            pause = min(
                radios.poll_seconds, TRIAL_POLL_SECONDS if self._gate.on_trial else math.inf
            )
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._gate.moved.wait(), pause)
