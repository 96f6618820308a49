"""Enrolling a router: its certificate, and the folder of files that goes onto it."""

import difflib
import ipaddress
from pathlib import Path

import msgspec

from ...crypto import identity
from ...crypto.errors import Invalid
from ...host.bundle import (
    BOOTSTRAP_FILE,
    CERTIFICATE_FILE,
    CONFIG_FILE,
    KEY_FILE,
    MANIFEST_FILE,
    ROOT_FILE,
)
from ...host.errors import InputError
from ...host.files import read_bytes, write_private
from ...protocol.wire.fields import Host
from .charters import OWN_DELEGATE
from .inventory import Inventory
from .state import Enrolled

_CONFIG = """\
[broker]
port = {port}

[[backend]]
type = "file"
path = "/run/meshkey/backbone.key"
"""


def enrol(
    inventory: Inventory, name: str, host: str, port: int, out: Path, request: Path | None
) -> None:
    """With a `request` the private key stays on the router; without, `out` gets a new one."""
    check_name(inventory, name)
    files = {}
    if request is None:
        made = inventory.authority.new_router(name)
        subject = identity.Subject(name, made.public_key)
        files[KEY_FILE] = identity.key_to_pem(made.key)
    else:
        subject = read_request(read_bytes(request), name, request)
    entry = entry_for(inventory, subject, host, port)
    certificates = (ROOT_FILE, *files, CERTIFICATE_FILE)
    if taken := [each for each in certificates if (out / each).exists()]:
        raise InputError(f"{out / taken[0]} exists; give another --out")
    write_bundle(out, files | credentials(inventory, subject), port)
    inventory.update(routers=inventory.state.routers | {name: entry})


def write_bundle(out: Path, files: dict[str, bytes], port: int | None) -> None:
    """With a `port` it gets a config too, unless it has one."""
    if port and not (out / CONFIG_FILE).exists():
        files = files | {CONFIG_FILE: _CONFIG.format(port=port).encode()}
    out.mkdir(mode=0o700, parents=True, exist_ok=True)
    for file, data in files.items():
        write_private(out / file, data)


def enrolled_router(inventory: Inventory, name: str) -> Enrolled:
    """Raises unless a router of this name is in service."""
    state = inventory.state
    if name in state.revoked:
        raise InputError(f"{name} is revoked for good; enrol the router under another name")
    if name in state.routers:
        return state.routers[name]
    if any(each.name == name and each.retired for each in state.former.values()):
        raise InputError(f"{name} is retired; `meshkey adopt` or `enroll` brings it back")
    like = difflib.get_close_matches(name[:63], state.routers.keys() - state.revoked.keys(), 1)
    hint = f"did you mean {like[0]}?" if like else "`meshkey routers` lists them"
    raise InputError(f"no router named {name!r} is enrolled; {hint}")


def check_name(inventory: Inventory, name: str) -> None:
    if not identity.is_router_name(name):
        raise InputError(f"{name!r} cannot name a router: use {identity.NAME_RULE}")
    if name in inventory.state.delegates or name == OWN_DELEGATE:
        raise InputError(f"{name} is the name of a delegate; choose another")
    if name in inventory.state.revoked or (inventory.manifest and inventory.manifest.revokes(name)):
        raise InputError(f"{name} is revoked for good; give the router another name and key")


def check_host(host: str) -> None:
    try:
        msgspec.convert(host, Host)
    except msgspec.ValidationError:
        raise InputError(f"{host!r} is not a host name or an IP address") from None
    if ":" in host and not _is_ipv6(host):
        raise InputError(f"{host!r} is not a host name or an IP address; a port goes in --port")


def entry_for(inventory: Inventory, subject: identity.Subject, host: str, port: int) -> Enrolled:
    """Its line of the inventory, if it may have one. Nothing is stored."""
    check_host(host)
    check_key(inventory, subject)
    known = inventory.state.routers.get(subject.name)
    if known and known.public_key != subject.public_key:
        raise InputError(
            f"{subject.name} is already enrolled, with another key. Choose another name, or give "
            "it the new key with `meshkey routers replace` or `meshkey adopt --replace`"
        )
    earlier = inventory.state.routers.get(subject.name, Enrolled(host, port, subject.public_key))
    return msgspec.structs.replace(earlier, host=host, port=port)


def check_key(inventory: Inventory, subject: identity.Subject) -> None:
    barred = inventory.manifest and inventory.manifest.revokes(subject.name, subject.public_key)
    if barred or subject.public_key in inventory.state.revoked.values():
        raise InputError("this key is revoked; delete the router's key and make a new request")
    keys = {n: each.public_key for n, each in inventory.state.routers.items()}
    keys |= {n: each.public_key for n, each in inventory.state.delegates.items()}
    for other, key in keys.items():
        if other != subject.name and key == subject.public_key:
            raise InputError(f"this key is already enrolled as {other}")


def credentials(inventory: Inventory, subject: identity.Subject) -> dict[str, bytes]:
    """The files that go beside its config. The certificate, by which it may start, comes last."""
    files = {ROOT_FILE: identity.certificate_to_pem(inventory.root.certificate)}
    if (bootstrap := inventory.folder / BOOTSTRAP_FILE).exists():
        files[BOOTSTRAP_FILE] = read_bytes(bootstrap)
    if inventory.manifest:
        files[MANIFEST_FILE] = inventory.manifest.by_root.payload  # which every release can read
    certificate = identity.certificate_to_pem(inventory.authority.issue(subject))
    return files | {CERTIFICATE_FILE: certificate}


def _is_ipv6(host: str) -> bool:
    try:
        ipaddress.IPv6Address(host)
    except ValueError:
        return False
    return True


def read_request(pem: bytes, name: str, source: object) -> identity.Subject:
    try:
        subject = identity.read_request(pem)
    except Invalid as error:
        raise InputError(f"{source}: {error}") from None
    if subject.name != name:
        raise InputError(f"{source} asks for the name {subject.name!r}, not {name!r}")
    return subject
