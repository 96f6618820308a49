"""The daemon's TOML config, and the credentials that lie beside it."""

import contextlib
import ssl
from pathlib import Path
from typing import Annotated

import msgspec
from msgspec import Meta

from ..crypto import identity
from ..crypto.errors import Invalid
from ..host.bundle import BROKER_PORT, CERTIFICATE_FILE, KEY_FILE, METRICS_PORT, ROOT_FILE
from ..host.errors import InputError
from ..host.files import erase, read_bytes, read_toml
from ..host.mqtt.sockets import tls_context
from ..host.units import parse_rate
from ..protocol.wire.fields import Host, Name, Port
from ..protocol.wire.links import Rate
from .backends import Backend, MacsecBackend, SaeBackend
from .radio import Radio
from .relay import Relay
from .table import Table


class Broker(Table, frozen=True):
    """`[broker]`: where the daemon finds its own broker, and where that listens."""

    host: Host = "127.0.0.1"
    port: Port = BROKER_PORT
    listen: Host | None = None


class Metrics(Table, frozen=True):
    """`[metrics]`: where Prometheus scrapes."""

    host: Host = "127.0.0.1"
    port: Port = METRICS_PORT


class DeclaredLink(Table, frozen=True):
    """`[[link]]`: a link that no radio reports, such as a cable."""

    peer: Name
    rate_mbps: Rate
    host: Host | None = None
    port: Port = BROKER_PORT


class Config(Table, frozen=True):
    state_dir: Path = Path("/var/lib/meshkey")
    broker: Broker = Broker()
    metrics: Metrics = Metrics()
    radio: Radio = Radio()
    relay: Relay = Relay()
    link: Annotated[tuple[DeclaredLink, ...], Meta(max_length=256)] = ()
    backend: Annotated[tuple[Backend, ...], Meta(max_length=8)] = ()

    def __post_init__(self) -> None:
        saes = [each for each in self.backend if isinstance(each, SaeBackend)]
        macsecs = [each for each in self.backend if isinstance(each, MacsecBackend)]
        for names in (
            [name for each in saes for name in (each.interface, each.client) if name],
            [name for each in macsecs for name in (each.interface, each.device_name)],
        ):
            if twice := [name for name in names if names.count(name) > 1]:
                raise ValueError(f"two back ends would fight over the interface {twice[0]}")


def load_config(path: Path) -> Config:
    def to_path(_: type, value: object) -> Path:
        if isinstance(value, Path):
            return value
        if not isinstance(value, str) or not value or "\0" in value:
            raise ValueError("Expected a path")
        return path.parent.absolute() / value

    try:
        document = _with_rates_parsed(read_toml(path), path)
        return msgspec.convert(document, Config, dec_hook=to_path)
    except msgspec.ValidationError as error:
        raise InputError(f"{path}: {str(error).replace('`$.', '`')}") from None
    except RecursionError:
        raise InputError(f"{path}: nested too deeply") from None


def _with_rates_parsed(value: object, path: Path, key: str = "") -> object:
    """A rate may be typed with its unit, as in "1 Gbit/s"."""
    if isinstance(value, dict):
        return {name: _with_rates_parsed(each, path, name) for name, each in value.items()}
    if isinstance(value, list):
        return [_with_rates_parsed(each, path) for each in value]
    try:
        return parse_rate(value, None) if key == "rate_mbps" and isinstance(value, str) else value
    except ValueError as error:
        raise InputError(f"{path}: {key}: {error}") from None


def load_credentials(folder: Path) -> tuple[identity.Identity, identity.Root]:
    path = folder / ROOT_FILE
    try:
        root = identity.Root(identity.certificate_from_pem(read_bytes(path)))
        key = identity.key_from_pem(read_bytes(path := folder / KEY_FILE))
        certificate = identity.certificate_from_pem(read_bytes(path := folder / CERTIFICATE_FILE))
        return root.identity(key, certificate), root
    except Invalid as error:
        raise InputError(f"{path}: {error}") from None


def load_tls(folder: Path) -> ssl.SSLContext:
    return tls_context(folder / ROOT_FILE, folder / CERTIFICATE_FILE, folder / KEY_FILE)


def erase_credentials(folder: Path) -> None:
    """Without its certificate the router counts as not enrolled, and may be enrolled again."""
    erase(folder / KEY_FILE)
    with contextlib.suppress(OSError):  # Under systemd the unit removes it.
        (folder / CERTIFICATE_FILE).unlink()
