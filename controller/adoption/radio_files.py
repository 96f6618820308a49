"""The radio's side of the `sae` back end for one router: deploy/access, filled in for its meshes.

Each mesh interface gets a folder of configs, which radio-up prefers to those beside itself, and
its own control folder, firewall tables and names for the access point and the client.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import msgspec

from ...agent.table import Interface
from ..packaging import shipped
from .cards import Card, Channel, describe_channel

# Many cards need one beacon interval for all their interfaces. This is hostapd's default.
USUAL_BEACON_INTERVAL = 100
_RADAR_MHZ = range(5250, 5730)
# wpa_supplicant's `max_oper_chwidth`, by the width in MHz
_CHANNEL_WIDTHS = {20: 0, 40: 0, 80: 1, 160: 2}


@dataclass(frozen=True)
class RadioSetup:
    """Raises ValueError for a mesh that wpa_supplicant cannot run."""

    interface: str
    mesh_id: bytes
    channel: Channel
    country: str | None
    forwarding: bool
    """802.11s's own."""
    card: Card
    broker_port: int

    def __post_init__(self) -> None:
        try:
            msgspec.convert(self.interface, Interface)
        except msgspec.ValidationError:
            raise ValueError(f"meshkeyd takes no interface named {self.interface!r}") from None
        if not 1 <= len(self.mesh_id) <= 32:
            raise ValueError(f"a mesh id has 1 to 32 bytes, not {len(self.mesh_id)}")
        if self.country is not None and not re.fullmatch("[A-Z]{2}", self.country):
            raise ValueError(f"a country is two capital letters, as in DE, not {self.country!r}")
        if self.channel.width_mhz not in _CHANNEL_WIDTHS:
            raise ValueError(
                f"wpa_supplicant runs no mesh that is {self.channel.width_mhz} MHz wide, "
                "so this one needs the macsec back end"
            )

    @property
    def warnings(self) -> list[str]:
        """What the router loses by the `sae` back end, a sentence each."""
        frequency, width = self.channel.frequency_mhz, self.channel.width_mhz
        found = [self.card.loses] if self.card.loses else []
        if (kept := _kept_width(self.channel)) < width:
            found.append(
                f"wpa_supplicant runs a mesh on {describe_channel(self.channel)} only {kept} MHz "
                "wide; the macsec back end keeps the width."
            )
        if _loses_vht(self.channel):
            found.append(
                f"wpa_supplicant runs a mesh on {describe_channel(self.channel)} at the rates of "
                "802.11n; the macsec back end keeps those of 802.11ac."
            )
        if frequency in _RADAR_MHZ or (kept == 160 and frequency < _RADAR_MHZ.start):
            found.append(
                f"{describe_channel(self.channel)} is a radar channel, where a switch of key can "
                "stop the mesh for a radar check of a minute; the macsec back end needs none."
            )
        return found


def radio_files(setups: Sequence[RadioSetup]) -> dict[str, bytes]:
    """By their paths under /etc/meshkey. None needs to be executable."""
    files = {"radio/radio-up": shipped("deploy/access/radio-up")} if setups else {}
    for setup in setups:
        for name, text in _configs(setup, backend_table(setups, setup)).items():
            files[f"radio/{setup.interface}/{name}"] = text.encode()
    return files


def backend_table(setups: Sequence[RadioSetup], setup: RadioSetup) -> dict[str, str]:
    """The interface's `[[backend]]` table. It names only the interfaces that the card has room for.

    Where one interface is both in turn, `access_point` and `client` are the same.
    """
    # A name has at most 15 characters. It stays the same when another mesh is adopted later.
    tail = setup.interface[-11:]
    if sum(each.interface[-11:] == tail for each in setups) > 1:
        tail = str(setups.index(setup))
    table = {"type": "sae", "interface": setup.interface}
    if setup.card.access_point:
        table["access_point"] = f"mkc-{tail}" if setup.card.alternates else f"mka-{tail}"
    if setup.card.client:
        table["client"] = f"mkc-{tail}"
    # meshkey-radio@.service makes it.
    return table | {"control_dir": f"/run/meshkey-radio-{setup.interface}"}


def _configs(setup: RadioSetup, table: dict[str, str]) -> dict[str, str]:
    channel, card = setup.channel, setup.card
    shared: dict[str, object] = {
        "frequency": channel.frequency_mhz,
        "scan_freq": channel.frequency_mhz,
    }
    if card.other_beacons:
        shared["beacon_int"] = USUAL_BEACON_INTERVAL

    def config(name: str, **settings: object) -> str:
        text = _example(name).replace("DIR=/run/wpa_supplicant", f"DIR={table['control_dir']}")
        if setup.country and name == "mesh.conf":
            text = text.replace("\n\nnetwork={", f"\ncountry={setup.country}\n\nnetwork={{")
        for key, value in (shared | settings).items():
            text, found = re.subn(rf"(?m)^\t{key}=.*", f"\t{key}={value}", text)
            if not found and key in settings:
                text = text.replace("\n}", f"\n\t{key}={value}\n}}")
        return text

    # In hex, no mesh id needs quoting.
    mesh = config(
        "mesh.conf", ssid=setup.mesh_id.hex(), mesh_fwding=int(setup.forwarding), **_width(channel)
    )
    configs = {"mesh.conf": mesh, "access.nft": _rules(setup, table)}
    # An access point with HT would turn it on for the whole radio.
    access_point = config("ap.conf", **({} if channel.ht else {"disable_ht": 1}))
    if card.client:
        configs["client.conf"] = config("client.conf")
    if card.alternates:
        _, start, network = access_point.partition("\nnetwork={")
        configs["client.conf"] += f"ap_isolate=1\n{start}{network}"
    elif card.access_point:
        configs["ap.conf"] = access_point
    names = "".join(f"{role}={table.get(role, '')}\n" for role in ("access_point", "client"))
    return configs | {"names": names}


def _width(channel: Channel) -> dict[str, int]:
    """Left to itself, wpa_supplicant takes 20 MHz at 2.4 GHz, and up to 80 MHz at 5 GHz."""
    if not channel.ht:
        return {"disable_ht": 1}
    if channel.frequency_mhz < 5000:
        return {}
    if _loses_vht(channel):
        return {"disable_vht": 1}
    width = _kept_width(channel)
    narrow = {"disable_ht40": 1} if width == 20 else {}
    return narrow | {"max_oper_chwidth": _CHANNEL_WIDTHS[width]}


def _kept_width(channel: Channel) -> int:
    """wpa_supplicant 2.10 widens only at 5 GHz, and by tables that lack some channels."""
    frequency = channel.frequency_mhz
    if frequency < 5000 or frequency == 5700 or 5825 <= frequency <= 5885:
        return min(channel.width_mhz, 20)
    return min(channel.width_mhz, 160 if frequency in (5180, 5520) else 80)


def _loses_vht(channel: Channel) -> bool:
    """It miscounts the upper 40 MHz of an 80, and with an 802.11ax card then fails to join."""
    return _kept_width(channel) == 40 and channel.center_mhz in (5230, 5310, 5550, 5630, 5710, 5795)


def _rules(setup: RadioSetup, table: dict[str, str]) -> str:
    # nft takes no empty set, and a name that no interface has matches nothing.
    names = sorted({table[role] for role in ("access_point", "client") if role in table})
    access = ", ".join(f'"{each}"' for each in names or ["mk-none"])
    text = _example("access.nft")
    for name, value in (("access", f"{{ {access} }}"), ("broker_port", setup.broker_port)):
        text = re.sub(rf"(?m)^define {name} = .*", f"define {name} = {value}", text)
    return re.sub(r"(table \w+ meshkey)\b", rf"\1_access_{setup.interface}", text)


def _example(name: str) -> str:
    return shipped(f"deploy/access/{name}").decode()
