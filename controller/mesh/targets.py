"""The routers, in the form of Prometheus's file-based service discovery."""

from dataclasses import dataclass
from pathlib import Path
from urllib.parse import urlsplit

import msgspec

from ...host.errors import InputError
from ...host.files import read_bytes
from ...host.names import host_and_port
from .inventory import Inventory


class _DemoRouter(msgspec.Struct):
    name: str
    metrics_url: str


class _Demo(msgspec.Struct):
    routers: list[_DemoRouter]


@dataclass(frozen=True)
class TargetGroup:
    targets: list[str]
    labels: dict[str, str]


def list_targets(inventory: Inventory, port: int) -> list[TargetGroup]:
    demo = _demo_addresses(inventory.folder / "demo.json")
    return [
        TargetGroup(
            [demo.get(peer.name) or host_and_port(peer.host, port)],
            {"network": inventory.root.network.hex(), "router": peer.name},
        )
        for peer in inventory.peers
    ]


def _demo_addresses(path: Path) -> dict[str, str]:
    """The demo's routers share one host, so each has a port of its own."""
    if not path.exists():
        return {}
    try:
        routers = msgspec.json.decode(read_bytes(path), type=_Demo).routers
        return {each.name: urlsplit(each.metrics_url).netloc for each in routers}
    except (ValueError, msgspec.DecodeError, RecursionError) as error:
        raise InputError(f"{path} is damaged: {error}") from None
