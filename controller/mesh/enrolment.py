"""Enrolling a router: its certificate, and the folder of files that goes onto it."""

import ipaddress
from pathlib import Path

import msgspec

from ...agent import config
from ...agent.errors import InputError
from ...agent.files import read_bytes, write_private
from ...crypto import identity
from ...crypto.errors import Invalid
from ...protocol.fields import Host
from .office import Enrolled, Office

_CONFIG = """\
[broker]
port = {port}

[[backend]]
type = "file"
path = "/run/meshkey/backbone.key"
"""


def enrol(office: Office, name: str, host: str, port: int, out: Path, request: Path | None) -> None:
    """With a `request` the private key stays on the router; without, `out` gets a new one."""
    check_name(office, name)
    files = {}
    if request is None:
        made = office.authority.new_router(name)
        subject = identity.Subject(name, made.public_key)
        files[config.KEY_FILE] = identity.key_to_pem(made.key)
    else:
        subject = read_request(read_bytes(request), name, request)
    entry = entry_for(office, subject, host, port)
    certificates = (config.ROOT_FILE, *files, config.CERTIFICATE_FILE)
    if taken := [each for each in certificates if (out / each).exists()]:
        raise InputError(f"{out / taken[0]} exists; give another --out")
    files |= credentials(office, subject)
    if not (out / config.CONFIG_FILE).exists():
        files[config.CONFIG_FILE] = _CONFIG.format(port=port).encode()
    out.mkdir(mode=0o700, parents=True, exist_ok=True)
    for file, data in files.items():
        write_private(out / file, data)
    office.update(routers=office.state.routers | {name: entry})


def check_name(office: Office, name: str) -> None:
    if not identity.is_router_name(name):
        raise InputError(f"{name!r} cannot name a router: use {identity.NAME_RULE}")
    if name in office.state.revoked or (office.manifest and office.manifest.revokes(name)):
        raise InputError(f"{name} is revoked for good; give the router another name and key")


def check_host(host: str) -> None:
    try:
        msgspec.convert(host, Host)
    except msgspec.ValidationError:
        raise InputError(f"{host!r} is not a host name or an IP address") from None
    if ":" in host and not _is_ipv6(host):
        raise InputError(f"{host!r} is not a host name or an IP address; a port goes in --port")


def entry_for(office: Office, subject: identity.Subject, host: str, port: int) -> Enrolled:
    """Its line of the inventory, if it may have one. Nothing is stored."""
    check_host(host)
    barred = office.manifest and office.manifest.revokes(subject.name, subject.public_key)
    if barred or subject.public_key in office.state.revoked.values():
        raise InputError("this key is revoked; delete the router's key and make a new request")
    for other, known in office.state.routers.items():
        if other == subject.name and known.public_key != subject.public_key:
            raise InputError(f"{other} is already enrolled, with another key; choose another name")
        if other != subject.name and known.public_key == subject.public_key:
            raise InputError(f"this key is already enrolled as {other}")
    earlier = office.state.routers.get(subject.name, Enrolled(host, port, subject.public_key))
    return msgspec.structs.replace(earlier, host=host, port=port)


def credentials(office: Office, subject: identity.Subject) -> dict[str, bytes]:
    """The files that go beside its config. The certificate, by which it may start, comes last."""
    files = {config.ROOT_FILE: identity.certificate_to_pem(office.root.certificate)}
    if (bootstrap := office.folder / config.BOOTSTRAP_FILE).exists():
        files[config.BOOTSTRAP_FILE] = read_bytes(bootstrap)
    if office.manifest:
        files[config.MANIFEST_FILE] = office.manifest.payload
    certificate = identity.certificate_to_pem(office.authority.issue(subject))
    return files | {config.CERTIFICATE_FILE: certificate}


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
