"""The back end's loops: for the mesh interface's key, for its peers, and for the client interface.

They are apart so that a client which does not answer cannot delay a key.
"""

import asyncio
import contextlib
from functools import partial
from typing import TYPE_CHECKING

from ....protocol.keyring import Key
from ... import clock
from ...radio.turns import TURNS
from ..context import BackendContext, BackendError
from .access import Visitor
from .backbone import Backbone, Neighbours
from .control import NotListening, Supplicant
from .guard import Guard
from .metrics import SaeMetrics

if TYPE_CHECKING:
    from . import SaeBackend

POLL_SECONDS = 2.0
# The mesh is down from wpa_supplicant's start until it gets the key, so its socket is awaited
# eagerly, for as long as a start may take.
EAGER_POLL_SECONDS = 0.025
EAGER_SECONDS = 20.0


async def serve(settings: "SaeBackend", context: BackendContext) -> None:
    metrics = SaeMetrics(context.registry, settings.interface)
    mesh = Supplicant(settings.control_dir, settings.interface)
    backbone = Backbone(mesh, settings.recover_seconds, metrics)
    problems: dict[str, str | None] = {}
    neighbours = Neighbours()

    def note(interface: str, problem: str | None) -> None:
        problems[interface] = problem
        context.note("; ".join(filter(None, problems.values())) or None)

    guard = Guard(
        mesh.interface, settings.control_dir, context, metrics, partial(note, "its peers")
    )

    def expect_next_key() -> None:
        ring = context.key_state.ring
        TURNS.reserve(f"{mesh.interface} next", ring.next_at if ring.next else None)

    def may_ask(key: Key | None) -> bool:
        expect_next_key()
        return context.key_state.ring.current == key and TURNS.is_free(clock.now())

    async def keep_keyed() -> None:
        nonlocal neighbours
        missing_since: float | None = None
        key: Key | None = None
        eager = False
        while True:
            if eager or key != context.key_state.ring.current:
                TURNS.reserve(mesh.interface, clock.now())
            key_state, missing, backbone.barred = context.key_state, False, guard.barred
            key = key_state.ring.current
            try:
                neighbours = await backbone.tend(key, clock.now(), partial(may_ask, key))
            except BackendError as error:
                neighbours, missing = Neighbours(), isinstance(error, NotListening)
                metrics.show(0, 0)
                guard.see(frozenset(), key_state)
                note(mesh.interface, str(error))
            else:
                guard.see(backbone.established, key_state)
                note(mesh.interface, backbone.problem(clock.now()))
            missing_since = (missing_since or clock.now()) if missing else None
            eager = missing_since is not None and clock.now() - missing_since < EAGER_SECONDS
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(EAGER_POLL_SECONDS if eager else POLL_SECONDS):
                    while context.key_state.ring.current == key:
                        expect_next_key()
                        await context.changed()

    async def keep_visiting(client: str) -> None:
        supplicant = Supplicant(settings.control_dir, client)
        hosts = client == settings.access_point
        visitor = Visitor(supplicant, settings.visit_seconds, metrics, hosts, context.look_for_news)
        while True:
            await asyncio.sleep(POLL_SECONDS)
            try:
                await visitor.tend(context.key_state.stranded, neighbours, clock.now())
            except BackendError as error:
                note(client, str(error))
            else:
                note(client, None)

    try:
        async with asyncio.TaskGroup() as group:
            group.create_task(keep_keyed())
            group.create_task(guard.run())
            if settings.client:
                group.create_task(keep_visiting(settings.client))
    finally:  # Nobody looks any longer, so nothing is known.
        metrics.show(0, 0)
        context.note(None)
        await backbone.addresses.put_back()
