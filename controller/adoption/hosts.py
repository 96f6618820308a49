"""Which hosts to adopt, and what the operator says of them: from options, or from a CSV."""

import ipaddress
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import msgspec

from ...agent.table import Interface
from ...crypto.identity import NAME_RULE, is_router_name
from ...host.errors import InputError
from ...host.files import read_bytes
from ...host.sheet import Sheet
from ...host.text import NotText, decode
from ..mesh.enrolment import check_host
from .cards import Channel, parse_channel

MAX_HOSTS = 10_000
BACKENDS = ("macsec", "sae")
_HOST = re.compile(r"(ssh://)?([\w.][\w.\\-]{0,63}@)?[\w\[:][\w.:%\[\]-]{0,252}", re.ASCII)
_NOTHING = {"", "-", "–", "—", "n/a", "#n/a", "null"}


@dataclass(frozen=True)
class Host:
    """What is None is found out on the router."""

    ssh: str
    name: str | None = None
    address: str | None = None
    port: int | None = None
    backend: str | None = None
    interfaces: tuple[str, ...] | None = None
    mesh_id: bytes | None = None
    channel: Channel | None = None
    country: str | None = None


def _ssh(text: str) -> str:
    if not _HOST.fullmatch(text):
        raise ValueError(f"{text[:80]!r} is not a host for ssh, such as roof or pi@10.0.0.7")
    return text


def _name(text: str) -> str:
    if not is_router_name(text):
        raise ValueError(f"{text[:80]!r} cannot name a router: use {NAME_RULE}")
    return text


def _address(text: str) -> str:
    check_host(text)
    if re.fullmatch(r"[0-9.]+", text):  # a spreadsheet may have taken it for a number
        ipaddress.IPv4Address(text)
    return text


def _port(text: str) -> int:
    found = re.fullmatch(r"([0-9]{1,5})([.,]00?)?", text)
    if not (found and 0 < int(found[1]) < 65536):
        raise ValueError(f"{text[:80]!r} is not a port, from 1 to 65535")
    return int(found[1])


def _backend(text: str) -> str:
    if text.lower() not in BACKENDS:
        raise ValueError(f"{text[:80]!r} is no back end: give {' or '.join(BACKENDS)}")
    return text.lower()


def _interfaces(text: str) -> tuple[str, ...]:
    names = tuple(dict.fromkeys(re.findall(r"[^\s,;]+", text)))
    try:
        return msgspec.convert(names, tuple[Interface, ...])
    except msgspec.ValidationError:
        raise ValueError(f"{text[:80]!r} does not name interfaces, such as wlan0") from None


def _mesh_id(text: str) -> bytes:
    if not (text.isprintable() and 0 < len(text.encode()) <= 32):
        raise ValueError(f"{text[:80]!r} is no mesh id, which has 1 to 32 bytes")
    return text.encode()


def _country(text: str) -> str:
    if not re.fullmatch("[A-Za-z]{2}", text):
        raise ValueError(f"{text[:80]!r} is no country: give two letters, as in DE")
    return text.upper()


# Field of `Host` -> its reader, and the headings of its column, of which the first is documented.
_FIELDS: dict[str, tuple[Callable[[str], Any], str]] = {
    "ssh": (_ssh, "host ssh"),
    "name": (_name, "name router"),
    "address": (_address, "address meshaddress"),
    "port": (_port, "port brokerport"),
    "backend": (_backend, "backend"),
    "interfaces": (_interfaces, "interface interfaces"),
    "mesh_id": (_mesh_id, "meshid"),
    "channel": (parse_channel, "channel"),
    "country": (_country, "country"),
}
_COLUMNS = {word: field for field, (_, words) in _FIELDS.items() for word in words.split()}


def read_hosts(
    words: Sequence[str], options: Mapping[str, str | None], warn: Callable[[str], None]
) -> list[Host]:
    """`words` are hosts and CSV files. A column overrules the `options`, which hold for all."""
    shared = Host("", **_parsed({field: text for field, text in options.items() if text}, ""))
    hosts = []
    for word in words:
        if word.lower().endswith((".csv", ".tsv", ".txt")) or re.match(r"(?!ssh://).*/", word):
            hosts += [replace(shared, **each) for each in _read_csv(Path(word), warn)]
        else:
            hosts.append(replace(shared, **_parsed({"ssh": word}, "")))
    if len(hosts) > MAX_HOSTS:
        raise InputError(f"{len(hosts)} hosts are over the limit of {MAX_HOSTS}")
    for field, what in (("ssh", "host"), ("name", "name"), ("address", "address")):
        seen = set()
        for value in filter(None, (getattr(each, field) for each in hosts)):
            if value in seen:
                raise InputError(f"the {what} {value} is given for two routers")
            seen.add(value)
    return hosts


def _parsed(cells: Mapping[str, str], where: str) -> dict[str, Any]:
    try:
        return {field: _FIELDS[field][0](text) for field, text in cells.items()}
    except ValueError as error:
        raise InputError(f"{where}{error}") from None


def _read_csv(path: Path, warn: Callable[[str], None]) -> list[dict[str, Any]]:
    data = read_bytes(path, 4 << 20)
    try:
        text = decode(data, path)
    except NotText:  # The code page matters for a mesh id alone, which is checked below.
        text = decode(data, path, "latin-1")
        unsure = True
    else:
        unsure = False
    try:
        sheet = Sheet(
            text,
            lambda heading: _COLUMNS.get(re.sub(r"[\W_]", "", heading.casefold())),
            lambda fields: "ssh" in fields,
            lambda what, where: warn(f"{path}: {what}: {where}"),
        )
        if not sheet.fields:
            raise InputError("needs a header line with a column `host`, such as host,name,address")
        rows = []
        for where, row in sheet.rows(set(_FIELDS)):
            cells = {field: cell for field, cell in row.items() if cell.lower() not in _NOTHING}
            if "ssh" not in cells:
                raise InputError(f"{where}: the host is missing")
            if unsure and not cells.get("mesh_id", "").isascii():
                raise InputError(f"{where}: the mesh id must be exact; save the file as UTF-8")
            rows.append(_parsed(cells, f"{where}: "))
        if not rows:
            raise InputError("it lists no host")
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return rows
