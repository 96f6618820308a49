"""An interface's addresses and routes: reading them, and giving them to an interface again."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import msgspec

from .tools import ip_batch, ip_list

BABEL = "42"
# Of the copies that stand in for babeld's routes. Only its own for what it cannot reach are worse.
HOLD_METRIC = 4_000_000_000
_ADVERTISED = "9"
_SELECTORS = {
    "from": "from",
    "gateway": "via",
    "table": "table",
    "scope": "scope",
    "prefsrc": "src",
}


class Route(msgspec.Struct, frozen=True):
    words: str
    """As `ip route` takes them, without the device, the protocol and the metric."""
    protocol: str
    metric: int
    ipv6: bool

    def line(self, verb: str, device: str) -> str:
        return f"route {verb} {self.words} dev {device} proto {self.protocol} metric {self.metric}"


@dataclass(frozen=True)
class Reading:
    """An interface as it is now. Addresses that expire are left to whatever renews them."""

    name: str
    index: int
    mac: str
    up: bool
    mtu: int
    master: str | None
    addresses: tuple[str, ...]


def read_interface(name: str) -> Reading | None:
    for link in ip_list("address", "show", "dev", name):
        addresses = tuple(
            f"{each['local']}/{each['prefixlen']}"
            for each in link["addr_info"]
            if not (each.get("dynamic") or each.get("temporary"))
            if not (each["local"].startswith("fe80:") and "ff:fe" in each["local"])
        )
        up = "UP" in link["flags"]
        return Reading(
            name, link["ifindex"], link["address"], up, link["mtu"], link.get("master"), addresses
        )
    return None


def read_routes(*selector: str) -> list[tuple[str, Route]]:
    """The unicast routes with one next hop, each with its device, which a `dev` selector hides."""
    return [
        (each.get("dev", ""), _route(each, family == "-6"))
        for family in ("-4", "-6")
        for each in ip_list(family, "route", "show", "table", "all", *selector)
        if each.get("type", "1") in ("1", "unicast") and "nexthops" not in each
        if each["dst"] != "fe80::/64"
    ]


def static_routes(name: str) -> tuple[Route, ...]:
    """Those through a gateway come last, since each needs a route to its gateway.

    That may be a prefix from a router advertisement. Other learned routes come back by themselves.
    """
    routes = [each for _, each in read_routes("dev", name) if each.metric != HOLD_METRIC]
    direct = [each for each in routes if " via " not in each.words and each.protocol != BABEL]
    indirect = [each for each in routes if " via " in each.words]
    return (*direct, *(each for each in indirect if each.protocol not in (BABEL, _ADVERTISED)))


def add_addresses(device: Reading, addresses: Iterable[str], *flags: str) -> None:
    ip_batch(
        [
            " ".join(["address replace", each, "dev", device.name, *flags])
            + " nodad" * (":" in each)
            for each in addresses
            if each not in device.addresses
        ]
    )


def _route(listed: dict[str, Any], ipv6: bool) -> Route:
    everything = "::/0" if ipv6 else "0.0.0.0/0"
    words = [everything if listed["dst"] == "default" else listed["dst"]]
    words += [f"{word} {listed[key]}" for key, word in _SELECTORS.items() if key in listed]
    if via := listed.get("via"):
        words.append(f"via {via['family']} {via['host']}")
    words += [f"mtu {each['mtu']}" for each in listed.get("metrics", ()) if "mtu" in each]
    words += ["onlink"] * ("onlink" in listed.get("flags", ()))
    return Route(" ".join(words), listed.get("protocol", "3"), listed.get("metric", 0), ipv6)
