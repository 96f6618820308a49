"""Each stage of an interface under the `macsec` back end.

The daemon makes the keyed device. This gives it whatever the user's set-up gives the bare
interface, and closes that. The bare one keeps its addresses and routes, so going back needs nothing
but taking the device away.

The bare interface also stays a port of batman-adv, which names a router after its first port. With
that port gone, the mesh would lose the router for 5 s or more. And the device gets a MAC address of
its own there, because batman-adv takes two ports with one address for a rebooting router.
"""

import hashlib

from msgspec.structs import replace

from ...protocol.wire.cutover import Stage
from . import firewall, mesh
from .addresses import Reading, Route, add_addresses, read_interface, static_routes
from .records import Found, StagedLink
from .tools import ip_batch, run

OVERHEAD = 32
_NO_FORWARDING = {"mesh_fwding": 0, "mesh_nolearn": 1}


class MacsecLink:
    def __init__(self, staged: StagedLink) -> None:
        assert staged.device is not None
        self.staged, self._name = staged, staged.device
        self.bare: Reading | None = None
        self.device: Reading | None = None
        self._given = Found()
        """What the device got last, so that what the user has since taken away goes there too."""

    def look(self, found: Found) -> Found:
        self.bare, self.device = read_interface(self.staged.interface), read_interface(self._name)
        return found

    def rules(self, stage: Stage, found: Found) -> firewall.Tables:
        bare = self.staged.interface
        if stage == Stage.KEYED:
            return firewall.closed(bare, exists=self.bare is not None)
        if stage == Stage.OLD or self.bare is None:
            return {}
        forwards = found.parameters.get("mesh_fwding") and found.peers
        tables = firewall.direct_peers_only(bare, found.peers) if forwards else {}
        if stage == Stage.DRAINED:
            tables |= firewall.no_routing(bare)
        elif stage == Stage.READY and self.device:
            tables |= firewall.no_routing(self._name)
        return tables

    def move(self, stage: Stage, found: Found, now: float) -> bool:
        """Whether the stage is reached. If not, something is awaited that the kernel announces."""
        bare, device, mtu = self.bare, self.device, self.staged.mtu
        if bare is None:
            return stage == Stage.OLD
        keyed = stage == Stage.KEYED
        _join(bare, found.master)
        mesh.set_parameters(
            bare.name, found.parameters | _NO_FORWARDING if keyed else found.parameters
        )
        if stage == Stage.OLD:
            lines = [f"link delete {self._name}"] * bool(device)
            ip_batch(lines + [f"link set {bare.name} mtu {mtu}"] * (bare.mtu == mtu + OVERHEAD))
            return True
        if device is None:
            return False
        # A set-up that comes after the daemon's at boot lowers both.
        lines = [f"link set {bare.name} mtu {mtu + OVERHEAD}"] * (bare.mtu < mtu + OVERHEAD)
        ip_batch(lines + [f"link set {device.name} mtu {mtu}"] * (device.mtu < mtu))
        add_addresses(device, found.addresses, "noprefixroute")
        if found.master and device.mac == bare.mac:
            run("ip", "link", "set", device.name, "address", _another_address(bare.mac))
        _join(device, found.master)
        moved = stage in (Stage.DRAINED, Stage.KEYED)
        wanted = [_preferred(each) for each in found.routes if moved]
        ours = {_preferred(each) for each in (*found.routes, *self._given.routes)}
        gone = {*self._given.addresses}.intersection(device.addresses) - {*found.addresses}
        ip_batch([f"address delete {each} dev {device.name}" for each in gone])
        present = static_routes(device.name)
        lines = [each.line("delete", device.name) for each in present if each in ours - {*wanted}]
        ip_batch(
            lines + [each.line("prepend", device.name) for each in wanted if each not in present]
        )
        self._given = found
        return True


def _join(interface: Reading, master: str | None) -> None:
    if master and interface.master != master:
        run("ip", "link", "set", interface.name, "master", master)


def _another_address(mac: str) -> str:
    """Locally administered, and the same at each boot."""
    return (b"\x02" + hashlib.sha256(mac.encode()).digest()[:5]).hex(":")


def _preferred(route: Route) -> Route:
    """Of two equal routes IPv4 takes the one put in front, but IPv6 needs a lower metric."""
    return replace(route, metric=max(1, route.metric - 1)) if route.ipv6 else route
