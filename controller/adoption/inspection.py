"""What `look.sh` saw on a router. It may say anything, so each fact is checked as it is read."""

import contextlib
import ipaddress
import re
import secrets
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import PurePosixPath
from typing import TypeVar

import msgspec

from ...agent.cutover.mesh import established
from ...agent.cutover.programs import read_options
from ...agent.table import Interface
from .cards import Card, Channel, read_card, read_channel, read_country
from .ssh import RouterError, Ssh, script

LOOK_SECONDS = 600
# A router with eight radios prints about 100 sections, and a card's is about 20 kB.
MAX_SECTIONS, MAX_SECTION_BYTES = 500, 256 << 10
# wpasupplicant is needed for the sae back end alone.
PACKAGES = ("python3", "mosquitto", "iproute2", "iw", "nftables", "libgcc-s1", "wpasupplicant")

T = TypeVar("T")


class _Address(msgspec.Struct):
    local: str = ""
    scope: str = ""
    dynamic: bool = False


class _Kind(msgspec.Struct):
    info_kind: str = ""


class _Link(msgspec.Struct):
    ifname: str = ""
    address: str = ""
    mtu: int = 1500
    flags: tuple[str, ...] = ()
    master: str = ""
    linkinfo: _Kind = msgspec.field(default_factory=_Kind)
    addr_info: tuple[_Address, ...] = ()


class _Route(msgspec.Struct):
    dev: str = ""


@dataclass(frozen=True)
class Process:
    options: list[tuple[str, str]]
    words: list[str]
    configs: dict[str, str] = field(repr=False)
    """By their paths, in the order of the command line."""

    def values(self, option: str) -> list[str]:
        return [value for each, value in self.options if each == option]


@dataclass(frozen=True)
class Radio:
    """A wireless interface."""

    name: str
    mac: str | None
    kind: str
    channel: Channel | None
    in_use: bool
    """It has joined or started a network."""
    mtu: int
    card: Card
    card_info: str = field(repr=False)
    country: str | None
    peers: tuple[str, ...]
    forwards: bool
    """802.11s itself does."""
    master_kind: str
    mesh_id: bytes | None
    password: bytes | None = field(repr=False)
    supplicant: Process | None
    protected: bool
    leased: bool
    """It has an IPv4 address from DHCP."""

    @property
    def meshed(self) -> bool:
        return self.kind == "mesh point" and self.in_use


class Inspection:
    """The facts about one router, by the sections that `look.sh` prints."""

    def __init__(self, output: str, mark: str) -> None:
        _, *parts = output.split(f"\n{mark} ")
        self._sections = {
            head: body[:MAX_SECTION_BYTES]
            for head, _, body in (each.partition("\n") for each in parts[:MAX_SECTIONS])
        }
        if "systemd" not in self._sections:
            raise RouterError("it did not run the script that looks at it; is its shell POSIX?")

    def text(self, heading: str) -> str:
        return self._sections.get(heading, "")

    def word(self, heading: str) -> str:
        """Safe to print."""
        return re.sub(r"[^A-Za-z0-9._+-]", "-", self.text(heading).strip())[:63]

    def version(self, heading: str) -> tuple[int, ...]:
        found = re.search(r"(\d{1,4})\.(\d{1,4})", self.text(heading), re.ASCII)
        return tuple(map(int, found.groups())) if found else ()

    @cached_property
    def installed(self) -> dict[str, str]:
        """Debian packages, with their versions."""
        return dict(re.findall(r"(?ma)^installed (\S+) ([\w.+~:-]{1,40})$", self.text("packages")))

    @property
    def python_minor(self) -> int | None:
        offered = re.search(r"Candidate: (\S+)", self.text("candidate"))
        version = self.installed.get("python3", offered[1] if offered else "")
        return int(found[1]) if (found := re.match(r"3\.([0-9]{1,2})\b", version)) else None

    @property
    def free_kib(self) -> int | None:
        free = re.findall(r"(?m) ([0-9]{1,15}) {1,9}[0-9-]{1,3}%? {1,9}/", self.text("space"))
        return min(map(int, free), default=None)

    def port_is_taken(self, port: int) -> bool:
        debians_own = port == 1883 and self.word("mosquitto") == "enabled"
        return debians_own or re.search(rf":{port}\s", self.text("listening")) is not None

    def firewall_names(self, interface: str) -> bool:
        tables = re.split(r"(?m)^(?=table |\*)", self.text("firewall"))
        rules = "".join(each for each in tables if not re.match(r"table \w+ meshkey", each))
        return re.search(rf"(?<![\w.-]){re.escape(interface)}(?![\w.-])", rules) is not None

    def is_managed(self, interface: str) -> bool:
        """By NetworkManager."""
        return bool(re.search(rf"(?m)^{re.escape(interface)}:(?!unmanaged)", self.text("managed")))

    def processes(self, name: str) -> list[Process]:
        found = []
        for heading, command in self._sections.items():
            if heading.startswith(f"{name} "):
                pid = heading.partition(" ")[2]
                options, words = read_options(name, command.split("\0")[:-1])
                paths = [value for option, value in options if option == "-c"]
                folder = PurePosixPath(self.text(f"folder {pid}").strip())
                configs = {
                    str(folder / each): self.text(f"file {pid} {each}")
                    for each in paths or ["/etc/babeld.conf"] * (name == "babeld")
                }
                found.append(Process(options, words, configs))
        return found

    @cached_property
    def radios(self) -> list[Radio]:
        names = [each[4:] for each in self._sections if each.startswith("phy ")][:64]
        return [self._radio(each, names) for each in names if _read(each, Interface)]

    @property
    def over_the_mesh(self) -> bool:
        """Whether our ssh connection came in by a mesh interface."""
        routes = self._json("route", list[_Route]) or []
        return any(each.dev in self._mesh_devices for each in routes)

    @property
    def mesh_address(self) -> str | None:
        """Where other routers reach it: best, where we did, if that was across the mesh."""
        owners = [*self._mesh_devices, "lo"]
        own = [
            a.local for name in owners for a in self._link(name).addr_info if a.scope == "global"
        ]
        dialled = _routable(" ".join(self.text("connection").split()[2:3]))
        if dialled and (dialled in own or self.over_the_mesh):
            return dialled
        choices = sorted(filter(None, map(_routable, own)), key=lambda each: ":" in each)
        return next(iter(choices), dialled)

    def originator_seconds(self, radio: Radio) -> float:
        """How often its batman-adv announces itself."""
        said = self.word(f"batman {self._link(radio.name).master}")
        return int(said) / 1000 if said.isdigit() else 1.0

    @cached_property
    def _links(self) -> dict[str, _Link]:
        return {each.ifname: each for each in self._json("interfaces", list[_Link]) or ()}

    @cached_property
    def _mesh_devices(self) -> list[str]:
        """The mesh interfaces, after what is stacked on them."""
        names = [each.name for each in self.radios if each.meshed]
        names += [n for n, each in self._links.items() if each.linkinfo.info_kind == "macsec"]
        for _ in range(2):  # bat0, and a bridge around that
            names = [*filter(None, (self._link(each).master for each in names)), *names]
        return list(dict.fromkeys(names))

    def _link(self, name: str) -> _Link:
        return self._links.get(name, _Link())

    def _json(self, heading: str, kind: type[T]) -> T | None:
        with contextlib.suppress(ValueError, RecursionError):
            return msgspec.json.decode(self.text(heading), type=kind)
        return None

    def _kind(self, name: str) -> str:
        found = re.search(r"(?m)^\ttype ([\w /-]{1,20})$", self.text(f"info {name}"))
        return found[1] if found else "unknown"

    def _radio(self, name: str, names: list[str]) -> Radio:
        link, phy, info = self._link(name), self.word(f"phy {name}"), self.text(f"info {name}")
        others = [
            self._kind(each)
            for each in names
            if each != name and self.word(f"phy {each}") == phy and "UP" in self._link(each).flags
        ]
        stations, card_info = self.text(f"stations {name}"), self.text(f"card {phy}")
        supplicants = [
            each for each in self.processes("wpa_supplicant") if name in each.values("-i")
        ]
        network = mesh_network(supplicants[0]) if supplicants else {}
        peers = established(stations)
        return Radio(
            name,
            link.address if re.fullmatch(r"[0-9a-f]{2}(:[0-9a-f]{2}){5}", link.address) else None,
            self._kind(name),
            read_channel(info),
            "\tchannel " in info and "UP" in link.flags,
            link.mtu,
            read_card(card_info, others),
            card_info,
            read_country(self.text("regulatory"), phy),
            peers,
            "mesh_fwding = 1" in self.text(f"parameters {name}"),
            self._link(link.master).linkinfo.info_kind or ("other" if link.master else ""),
            network.get("ssid") or _mesh_id_of(peers, self.text(f"scan {name}")),
            network.get("sae_password") or network.get("psk"),
            supplicants[0] if supplicants else None,
            bool(re.search(r"MFP:\s+yes", stations)) or name in self.text("sockets").split(),
            any(each.dynamic and "." in each.local for each in link.addr_info),
        )


def inspect_router(ssh: Ssh, host: str) -> Inspection:
    mark = secrets.token_hex(8)
    output = ssh.run(host, script("look.sh"), mark, "@connection", *PACKAGES, seconds=LOOK_SECONDS)
    return Inspection(output.decode(errors="replace"), mark)


def _read(value: str, kind: object) -> bool:
    try:
        msgspec.convert(value, kind)
    except msgspec.ValidationError:
        return False
    return True


def _routable(text: str) -> str | None:
    with contextlib.suppress(ValueError):
        address = ipaddress.ip_address(text)
        return None if address.is_link_local or "%" in text else str(address)
    return None


def mesh_network(supplicant: Process) -> dict[str, bytes]:
    """The texts of its one mesh network. wpa_supplicant takes each in quotes, or in hex."""
    _, *starts = re.split(r"(?m)^[ \t]*network=\{", "\n".join(supplicant.configs.values()))
    blocks = [re.split(r"(?m)^[ \t]*\}", each, maxsplit=1)[0] for each in starts]
    meshes = [each for each in blocks if re.search(r"(?m)^[ \t]*mode=5\b", each)]
    setting = r'(?m)^[ \t]*(ssid|sae_password|psk)=(?:"(.*)"|((?:[0-9a-fA-F]{2})+)\s)'
    return {
        key: quoted.encode() or bytes.fromhex(digits)
        for key, quoted, digits in re.findall(setting, meshes[0] if len(meshes) == 1 else "")
        if quoted or key != "psk"
    }


def _mesh_id_of(peers: tuple[str, ...], scan: str) -> bytes | None:
    """iw writes other bytes than printable ASCII as \\xNN."""
    for mac, text in re.findall(r"(?m)^BSS (.{17}).*\n\tMESH ID: (.+)$", scan):
        if mac in peers:
            return re.sub(rb"\\x([0-9a-f]{2})", lambda m: bytes([int(m[1], 16)]), text.encode())
    return None
