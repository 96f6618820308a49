"""An 802.11s interface, through `iw`."""

import re
from collections.abc import Collection, Mapping

from .tools import run

# What users tune, and what joining a mesh sets back to its default.
_PARAMETERS = (
    "mesh_fwding",
    "mesh_nolearn",
    "mesh_ttl",
    "mesh_rssi_threshold",
    "mesh_hwmp_rootmode",
    "mesh_gate_announcements",
)
# The name of the access network, which a router runs only while its links are keyed.
ACCESS_NETWORK = "meshkey-access"


def established(station_dump: str) -> tuple[str, ...]:
    stations = re.split(r"^Station ", station_dump, flags=re.MULTILINE)
    linked = (each[:17] for each in stations if re.search(r"mesh plink:\s+ESTAB", each))
    return tuple(each for each in linked if re.fullmatch(r"[0-9a-f]{2}(:[0-9a-f]{2}){5}", each))


def peers(interface: str) -> tuple[str, ...]:
    return established(run("iw", "dev", interface, "station", "dump"))


def frequency(interface: str) -> str | None:
    """None unless it has joined a mesh."""
    info = run("iw", "dev", interface, "info", check=False)
    found = re.search(
        r"^\ttype mesh point$.*^\tchannel \d+ \((\d+)", info, re.MULTILINE | re.DOTALL
    )
    return found[1] if found else None


def parameters(interface: str) -> dict[str, int]:
    dump = run("iw", "dev", interface, "mesh_param", "dump", check=False)
    pairs = re.findall(r"^(\w+) = (-?\d+)", dump, re.MULTILINE)
    return {name: int(value) for name, value in pairs if name in _PARAMETERS}


def set_parameters(interface: str, wanted: Mapping[str, int]) -> None:
    if not wanted or frequency(interface) is None:
        return
    now = parameters(interface)
    if changes := [f"{name}={value}" for name, value in wanted.items() if now.get(name) != value]:
        run("iw", "dev", interface, "set", "mesh_param", *changes)


def unpeered_in_range(interface: str, among: Collection[str]) -> dict[str, bool]:
    """Those that are heard but have no link, and whether each is on the key.

    A keyed router runs its access network, whose address differs in the first octet alone.
    """
    if (channel := frequency(interface)) is None or not (lost := {*among} - {*peers(interface)}):
        return {}
    # The element asks every mesh point to answer.
    scan = run(
        "iw", "dev", interface, "scan", "flush", "freq", channel, "ies", "72:00", check=False
    )
    heard = {each[:17]: each for each in re.split(r"^BSS ", scan, flags=re.MULTILINE)}
    keyed = {mac[2:] for mac, each in heard.items() if f"\tSSID: {ACCESS_NETWORK}\n" in each}
    return {mac: mac[2:] in keyed for mac in lost if mac in heard or mac[2:] in keyed}
