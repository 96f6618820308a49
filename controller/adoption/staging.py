"""The files that stage a router: its config, `links.json`, and under `sae` the radio's."""

import json
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from ipaddress import IPv4Network, IPv6Network
from pathlib import PurePosixPath

import msgspec

from ...agent.backends import MacsecBackend
from ...agent.config import Config
from ...agent.cutover.records import LINKS_FILE, StagedLink, Staging
from ...host.bundle import CONFIG_FILE
from . import requirements
from .cards import Channel
from .inspection import Inspection, Radio
from .radio_files import RadioSetup, backend_table, radio_files

BEGIN = "# `meshkey adopt` writes the lines from here, until the links are on the key\n"
END = "# to here.\n"
_SYSCTL = """\
# From `meshkey adopt`. The way back to the controller may be a cable that is later pulled.
net.ipv4.conf.all.ignore_routes_with_linkdown = 1
net.ipv6.conf.all.ignore_routes_with_linkdown = 1
"""
# Debian 13 ignores systemd-networkd's IPForward=, so this is a sysctl.
_FORWARDING = {4: "net.ipv4.ip_forward = 1\n", 6: "net.ipv6.conf.all.forwarding = 1\n"}

Table = Mapping[str, str | int]


@dataclass(frozen=True)
class NewMesh:
    """For unboxed routers, which have no addresses of their own on it."""

    network: IPv4Network | IPv6Network
    gateway: str | None
    """The address of the router through which the controller reaches the others."""


def users_part(config: str) -> str:
    before, _, rest = config.partition(BEGIN)
    _, end, after = rest.partition(END)
    return before.removesuffix("\n") + after if end else config


def staged_files(
    inspection: Inspection,
    radios: Sequence[Radio],
    setups: Sequence[RadioSetup],
    address: str,
    port: int,
    new_mesh: NewMesh | None,
) -> dict[str, bytes]:
    """By their paths from /etc. With no `setups` the back end is macsec.

    `links.json` comes before the config, since without it the back ends would start at once.
    """
    own = users_part(inspection.text(CONFIG_FILE))
    settings = tomllib.loads(own)
    usual: dict[str, Table] = {"broker": {"port": port}, "metrics": {"host": address}}
    tables = [(f"[{name}]", table) for name, table in usual.items() if name not in settings]
    links = []
    for number, setup in enumerate(setups):
        tables.append(("[[backend]]", backend_table(setups, setup)))
        links.append(_sae_link(setup, address, None if number else new_mesh))
    for radio in () if setups else radios:
        tables.append(
            ("[[backend]]", {"type": "macsec", "interface": radio.name, "mtu": radio.mtu})
        )
        links.append(
            StagedLink(radio.name, "macsec", MacsecBackend(radio.name).device_name, radio.mtu)
        )
    babelds = (
        [] if setups else [b for each in radios if (b := requirements.babeld_on(inspection, each))]
    )
    staging = Staging(
        tuple(links),
        unboxed=new_mesh is not None,
        babel_config=next(iter(babelds[0].configs)) if babelds else None,
        dwell=0.0 if setups else max(requirements.dwell(inspection, each) for each in radios),
        state_dir=str(
            PurePosixPath("/etc/meshkey", str(settings.get("state_dir", Config().state_dir)))
        ),
    )
    files = {f"meshkey/{path}": data for path, data in radio_files(setups).items()}
    if new_mesh:
        forwarding = _FORWARDING[new_mesh.network.version] * (new_mesh.gateway == address)
        files["sysctl.d/60-meshkey.conf"] = (_SYSCTL + forwarding).encode()
    files[f"meshkey/{LINKS_FILE}"] = msgspec.json.format(msgspec.json.encode(staging)) + b"\n"
    block = "\n".join(
        heading + "\n" + "".join(f"{key} = {json.dumps(value)}\n" for key, value in table.items())
        for heading, table in tables
    )
    files[f"meshkey/{CONFIG_FILE}"] = (own + "\n" * bool(own) + BEGIN + block + END).encode()
    return files


def _sae_link(setup: RadioSetup, address: str, new_mesh: NewMesh | None) -> StagedLink:
    link = StagedLink(setup.interface, "sae", mesh_id=setup.mesh_id, channel=_for_iw(setup.channel))
    if new_mesh is None:
        return link
    return msgspec.structs.replace(
        link,
        addresses=(f"{address}/{new_mesh.network.prefixlen}",),
        gateway=None if new_mesh.gateway == address else new_mesh.gateway,
    )


def _for_iw(channel: Channel) -> tuple[str, ...]:
    frequency = str(channel.frequency_mhz)
    if channel.center_mhz:
        return frequency, str(channel.width_mhz), str(channel.center_mhz)
    return frequency, "HT20" if channel.ht else "NOHT"
