"""The nftables rules of each stage. They are tables of their own, and only ever drop."""

import re
from collections.abc import Sequence

from .tools import run

# The routing protocols' own packets: Babel's, and batman-adv's originator and neighbour messages.
_ROUTING = ("udp dport 6696 drop", "ether type 0x4305 @nh,0,8 { 0x00, 0x03, 0x04 } drop")
_RELAY = (
    "icmpv6 type { nd-neighbor-solicit, nd-neighbor-advert } accept",
    "ip6 saddr fe80::/64 udp dport { 7183, 7184 } accept",
    # The rest of a large datagram, which is useless unless its first part got through.
    "ip6 saddr fe80::/64 frag frag-off != 0 accept",
)
_MACSEC, _HANDSHAKE = "0x88e5", "0x88b5"
# The daemon may make tables too, and no name of its choosing may get into a script.
_OURS = re.compile(r"(?ma)^table ((?:inet|netdev) meshkey_(?:quiet|peers|closed)_[\w.-]+)$")

Tables = dict[str, str]
"""Family and name -> contents."""


def no_routing(device: str) -> Tables:
    return {f"netdev meshkey_quiet_{device}": _chain("ingress", _ROUTING, device)}


def direct_peers_only(bare: str, peers: Sequence[str]) -> Tables:
    """While 802.11s still forwards, a distant router would pass for a MACsec neighbour."""
    others = f"ether saddr != {{ {', '.join(peers)} }} " if peers else ""
    rule = f"ether type {_HANDSHAKE} {others}drop"
    return {f"netdev meshkey_peers_{bare}": _chain("ingress", [rule], bare)}


def closed(bare: str, *, exists: bool) -> Tables:
    """To all but MACsec and the relay. The rules by name hold before the interface exists."""
    by_name = _chain("input", [f'iifname != "{bare}" accept', *_RELAY, "drop"])
    by_name += _chain("forward", [f'iifname "{bare}" drop'])
    frames = [f"ether type {{ {_MACSEC}, {_HANDSHAKE} }} accept", *_RELAY, "drop"]
    by_device = _chain("ingress", frames, bare) + _chain("egress", frames, bare)
    name = f"meshkey_closed_{bare}"
    return {f"inet {name}": by_name} | ({f"netdev {name}": by_device} if exists else {})


class Firewall:
    def __init__(self) -> None:
        self._loaded: object = None

    def keep(self, tables: Tables, devices: object) -> None:
        """Load `tables` in one step, if they, the `devices` or the kernel's have changed since."""
        ours = set(_OURS.findall(run("nft", "list", "tables")))
        if ours != tables.keys() or (tables and self._loaded != (tables, devices)):
            script = [f"add table {name}\ndelete table {name}\n" for name in ours]
            script += [f"table {name} {{\n{chains}}}\n" for name, chains in tables.items()]
            run("nft", "-f", "-", stdin="".join(script))
            self._loaded = tables, devices


def _chain(hook: str, rules: Sequence[str], device: str = "") -> str:
    where = f' device "{device}"' if device else ""
    lines = "\n".join(rules)
    return f"chain on_{hook} {{\ntype filter hook {hook}{where} priority -10\n{lines}\n}}\n"
