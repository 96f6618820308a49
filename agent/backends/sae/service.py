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
from ..site import BackendError, Site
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


async def serve(settings: "SaeBackend", site: Site) -> None:
    metrics = SaeMetrics(site.registry, settings.interface)
    mesh = Supplicant(settings.control_dir, settings.interface)
    backbone = Backbone(mesh, settings.recover_seconds, metrics)
    problems: dict[str, str | None] = {}
    neighbours = Neighbours()

    def note(interface: str, problem: str | None) -> None:
        problems[interface] = problem
        site.note("; ".join(filter(None, problems.values())) or None)

    guard = Guard(mesh.interface, settings.control_dir, site, metrics, partial(note, "its peers"))

    def expect_next_key() -> None:
        ring = site.standing.ring
        TURNS.reserve(f"{mesh.interface} next", ring.next_at if ring.next else None)

    def may_ask(key: Key | None) -> bool:
        expect_next_key()
        return site.standing.ring.current == key and TURNS.is_free(clock.now())

    async def keep_keyed() -> None:
        nonlocal neighbours
        missing_since: float | None = None
        key: Key | None = None
        eager = False
        while True:
            if eager or key != site.standing.ring.current:
                TURNS.reserve(mesh.interface, clock.now())
            standing, missing, backbone.barred = site.standing, False, guard.barred
            key = standing.ring.current
            try:
                neighbours = await backbone.tend(key, clock.now(), partial(may_ask, key))
            except BackendError as error:
                neighbours, missing = Neighbours(), isinstance(error, NotListening)
                metrics.show(0, 0)
                guard.see(frozenset(), standing)
                note(mesh.interface, str(error))
            else:
                guard.see(backbone.established, standing)
                note(mesh.interface, backbone.problem(clock.now()))
            missing_since = (missing_since or clock.now()) if missing else None
            eager = missing_since is not None and clock.now() - missing_since < EAGER_SECONDS
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(EAGER_POLL_SECONDS if eager else POLL_SECONDS):
                    while site.standing.ring.current == key:
                        expect_next_key()
                        await site.changed()

    async def keep_visiting(client: str) -> None:
        supplicant = Supplicant(settings.control_dir, client)
        hosts = client == settings.access_point
        visitor = Visitor(supplicant, settings.visit_seconds, metrics, hosts, site.look_for_news)
        while True:
            await asyncio.sleep(POLL_SECONDS)
            try:
                await visitor.tend(site.standing.stranded, neighbours, clock.now())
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
        site.note(None)
        await backbone.addresses.put_back()
