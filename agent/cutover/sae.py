"""Each stage of an interface under the `sae` back end.

One radio cannot be in two meshes, so this is a switch: the user's wpa_supplicant or open mesh ends,
and meshkey-radio@ takes the interface over as it stands, with its addresses and routes. At boot the
user's set-up runs first, since it gives those, and the interface stays closed until the switch.
"""

import os
import time
from math import inf
from pathlib import Path

from msgspec.structs import replace

from ...protocol.wire.cutover import Stage
from . import firewall, mesh, programs
from .addresses import Reading, add_addresses, read_interface, static_routes
from .programs import Program
from .records import NEWS_FILE, Found, StagedLink
from .tools import StepFailed, ip_batch, run

# How long the user's set-up gets to bring up an interface that has appeared.
SET_UP_SECONDS = 30.0
# Once it has joined the mesh, it may still have addresses and settings to give.
FINISH_SECONDS = 5.0
JOIN_SECONDS = 10.0
# A way out for a router with no other, which loses to any route that the user adds.
GATEWAY_METRIC = 4096


class SaeLink:
    def __init__(self, staged: StagedLink, folder: Path, *, unboxed: bool) -> None:
        self.staged, self._unboxed = staged, unboxed
        self._radio_up = ("sh", str(folder / "radio/radio-up"))
        self._unit = f"meshkey-radio@{staged.interface.replace('-', chr(92) + 'x2d')}.service"
        self._hold = NEWS_FILE.with_name(f"hold-{staged.interface}")
        """While this pipe exists, the unit waits at it and leaves the interface alone."""
        self._mark = NEWS_FILE.with_name(f"changing-{staged.interface}")
        self.bare: Reading | None = None
        self.device = None
        self._supplicants: list[tuple[int, Program]] = []
        self._seen: tuple[int, float] | None = None
        """The interface's index, and since when it has had that one."""
        self._joined_at = inf
        self._ours = self._prepared = self._was_old = False

    @property
    def changing_hands(self) -> bool:
        """Until it is in a mesh again, what the interface lacks is lost, and not taken away."""
        return self._mark.exists()

    def look(self, found: Found) -> Found:
        name = self.staged.interface
        self.bare = read_interface(name)
        self._supplicants = [
            (pid, each)
            for pid, each in programs.running("wpa_supplicant")
            if ("-i", name) in programs.read_options(each.name, each.command)[0]
        ]
        state = run("systemctl", "show", "--value", "--property=ActiveState", self._unit).strip()
        self._ours = state not in ("inactive", "failed") and not self._hold.exists()
        if self._ours and self._seen and (self.bare is None or self.bare.index != self._seen[0]):
            self._stop_radio()  # The interface is made anew, so the user's set-up goes first again.
            self._mark.unlink(missing_ok=True)
        return replace(found, supplicant=self._supplicants[0][1]) if self._supplicants else found

    def rules(self, stage: Stage, found: Found) -> firewall.Tables:
        """At boot, whoever has the old password can peer until the switch, but reaches nothing."""
        if stage == Stage.KEYED and not (self._ours or self._was_old):
            return firewall.closed(self.staged.interface, exists=self.bare is not None)
        return {}

    def move(self, stage: Stage, found: Found, now: float) -> bool:
        """Whether the stage is reached."""
        if (bare := self.bare) is None:
            return stage == Stage.OLD
        if self._seen is None or self._seen[0] != bare.index:
            self._seen, self._joined_at = (bare.index, now), inf
        if stage == Stage.KEYED:
            return self._take_over(bare, found, now)
        self._give_back(found)
        if stage == Stage.OLD:
            if self._hold.exists():
                run("systemctl", "stop", self._unit)
                self._hold.unlink()
            run(*self._radio_up, "--remove", bare.name)
        elif not self._prepared:
            run(*self._radio_up, "--prepare", bare.name)
            if not self._hold.exists():
                os.mkfifo(self._hold, 0o600)
            run("systemctl", "start", self._unit)
        self._prepared, self._was_old = stage != Stage.OLD, True
        if not self._settle(found):
            raise StepFailed(f"the router's own set-up has not brought {bare.name} into its mesh")
        return True

    def _take_over(self, bare: Reading, found: Found, now: float) -> bool:
        if self._ours and not self._supplicants:
            self._settle(found)
            mesh.set_parameters(bare.name, found.parameters)  # Each key's join resets them.
            self._give_addresses(bare)
            return True
        at_once = self._unboxed or self._was_old or self.changing_hands or self._ours
        if at_once or self._is_set_up(now):
            self._mark.touch()
            for pid, supplicant in self._supplicants:
                programs.kill(pid, supplicant)
            if self._hold.exists():
                with self._hold.open("r+b", buffering=0):
                    self._hold.unlink()
            else:  # The rules that close it go once the unit starts.
                run("iw", "dev", bare.name, "mesh", "leave", check=False)
            # At boot the unit may have to wait for the network, which waits for the keeper.
            run("systemctl", "--no-block", "restart" if self._ours else "start", self._unit)
            self._was_old = False
            self._restore(found)
        return False

    def _is_set_up(self, now: float) -> bool:
        """Whether the user's set-up is done with a new interface, or has had its time."""
        assert self._seen is not None
        if self._joined_at == inf and mesh.frequency(self.staged.interface):
            self._joined_at = now
        state = run("systemctl", "show", "--value", "--property=SystemState").strip()
        done = now >= self._joined_at + FINISH_SECONDS and state not in ("initializing", "starting")
        return done or now >= self._seen[1] + SET_UP_SECONDS

    def _give_back(self, found: Found) -> None:
        name, staged = self.staged.interface, self.staged
        if self._ours:
            self._mark.touch()
            self._stop_radio()
        elif not self._hold.exists():
            run("systemctl", "stop", self._unit)  # Its start may still be waiting in line.
        if found.supplicant and not self._supplicants:
            programs.start(found.supplicant)
        elif not found.supplicant and mesh.frequency(name) is None:
            run("ip", "link", "set", name, "up")
            run("iw", "dev", name, "mesh", "join", staged.mesh_id, "freq", *staged.channel)
        else:
            return
        deadline = time.monotonic() + JOIN_SECONDS
        while mesh.frequency(name) is None and time.monotonic() < deadline:
            time.sleep(0.2)

    def _settle(self, found: Found) -> bool:
        """Whether the interface is in a mesh. That ends a change of hands."""
        if mesh.frequency(self.staged.interface) is None:
            return False
        if self.changing_hands:
            self._restore(found)
            mesh.set_parameters(self.staged.interface, found.parameters)
            self._mark.unlink()
        return True

    def _stop_radio(self) -> None:
        run("systemctl", "stop", self._unit)
        run("iw", "dev", self.staged.interface, "mesh", "leave", check=False)
        self._ours = self._prepared = False

    def _restore(self, found: Found) -> None:
        """What the user's unit or supplicant may have taken along when it was stopped."""
        if not self._unboxed and (bare := read_interface(self.staged.interface)):
            ip_batch([f"link set {bare.name} up"] * (not bare.up))
            add_addresses(bare, found.addresses)
            present = static_routes(bare.name)
            lines = [each.line("append", bare.name) for each in found.routes if each not in present]
            if found.master not in (None, bare.master):
                lines.append(f"link set {bare.name} master {found.master}")
            ip_batch(lines, check=False)

    def _give_addresses(self, bare: Reading) -> None:
        add_addresses(bare, self.staged.addresses)
        if (gateway := self.staged.gateway) and bare.up:
            route = f"route replace default via {gateway} dev {bare.name} metric {GATEWAY_METRIC}"
            ip_batch([route])
