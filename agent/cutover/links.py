"""All the staged interfaces of a router, with the firewall and the babeld that they share."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

from msgspec.structs import replace

from ...protocol.wire.cutover import Stage
from .. import clock
from . import babel, mesh
from .addresses import static_routes
from .firewall import Firewall, Tables
from .macsec import MacsecLink
from .records import Found, Staging
from .sae import SaeLink
from .tools import StepFailed

# A babeld that restarts retracts its routes, so its neighbours must have copied theirs by then.
HOLD_FIRST_SECONDS = 5.0


class Links:
    def __init__(self, folder: Path, staging: Staging) -> None:
        self._staging, self._firewall = staging, Firewall()
        self._links = {
            each.interface: MacsecLink(each)
            if each.backend == "macsec"
            else SaeLink(each, folder, unboxed=staging.unboxed)
            for each in staging.links
        }
        self._hold_until: float | None = clock.now() + staging.dwell
        self._set_up: dict[str, int] = {}
        """The index that each interface had when it was last seen with an address or a route."""
        self._restart_at: float | None = None

    def inspect(self, stage: Stage, earlier: dict[str, Found]) -> dict[str, Found]:
        """The way back, before a trial. Once the old set-up is left, only the peers are new."""
        if stage != Stage.OLD:
            return {name: replace(each, peers=mesh.peers(name)) for name, each in earlier.items()}
        found = {}
        for name, link in self._links.items():
            if (frequency := mesh.frequency(name)) is None:
                raise StepFailed(f"{name} is in no mesh")
            if link.staged.backend == "sae" and (frequency,) != link.staged.channel[:1]:
                raise StepFailed(f"{name} has changed its channel: run `meshkey adopt` again")
            first = Found(parameters=mesh.parameters(name), peers=mesh.peers(name))
            found[name] = self._refreshed(link, first)
        return found

    def look(self, found: dict[str, Found]) -> dict[str, Found]:
        """Read the interfaces for `move`, with what the user's set-up has given them since."""
        return {
            name: self._refreshed(link, found.get(name, Found()))
            for name, link in self._links.items()
        }

    def move(self, stage: Stage, found: dict[str, Found]) -> bool:
        """Whether the stage is reached. Every step is tried, though one before it fails."""
        failures: list[Exception] = []

        @contextlib.contextmanager
        def step() -> Iterator[None]:
            try:
                yield
            except (StepFailed, OSError) as error:
                failures.append(error)

        reached = True
        with step():
            self._keep_rules(stage, found)
        for name, link in self._links.items():
            with step():
                reached &= link.move(stage, found[name], clock.now())
        with step():
            reached &= self.keep_babel(stage, reached)
        if failures:
            raise failures[0]
        return reached

    def peer_went_on(self, settled: Stage, found: dict[str, Found]) -> bool:
        """Whether a former peer is seen on the set-up that this router has gone back from."""
        return any(
            keyed == (settled == Stage.OLD)
            for name, link in self._links.items()
            if isinstance(link, SaeLink) and name in found
            for keyed in mesh.unpeered_in_range(name, found[name].peers).values()
        )

    def _keep_rules(self, stage: Stage, found: dict[str, Found]) -> None:
        tables: Tables = {}
        for name, link in self._links.items():
            tables |= link.rules(stage, found[name])
        devices = (each for link in self._links.values() for each in (link.bare, link.device))
        self._firewall.keep(tables, [each.index for each in devices if each])

    def keep_babel(self, stage: Stage, reached: bool = True) -> bool:
        """Whether babeld runs as it should. It is not restarted for devices that never appear."""
        staging, now = self._staging, clock.now()
        if staging.babel_config is None:
            return True
        config = Path(staging.babel_config)
        devices = {each.interface: each.device for each in staging.links if each.device}
        wanted = {} if stage == Stage.OLD else devices
        if not babel.is_due(config, wanted):
            self._restart_at = None
            if self._hold_until is not None and now >= self._hold_until:
                babel.release_routes()
                self._hold_until = None
            return True
        if self._restart_at is None:
            self._restart_at = now + HOLD_FIRST_SECONDS * babel.hold_routes()
        self._hold_until = now + staging.dwell
        if now < self._restart_at or not (reached or stage == Stage.OLD):
            return False
        babel.run_on(config, wanted)
        return True

    def _refreshed(self, link: MacsecLink | SaeLink, found: Found) -> Found:
        """An interface that is made anew has nothing, and then what it had before counts."""
        found = link.look(found)
        if (bare := link.bare) is None or (isinstance(link, SaeLink) and link.changing_hands):
            return found
        routes = static_routes(bare.name)
        if bare.up and (routes or bare.addresses or self._set_up.get(bare.name) == bare.index):
            self._set_up[bare.name] = bare.index
            found = replace(found, addresses=bare.addresses, routes=routes)
        return replace(found, master=bare.master or found.master)
