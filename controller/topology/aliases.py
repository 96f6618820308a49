"""The several addresses of one router."""

import ipaddress
import re
from collections import defaultdict
from collections.abc import Callable, Iterable
from contextlib import suppress

_MAC = re.compile(r"[0-9a-f]{2}([:-][0-9a-f]{2}){5}", re.IGNORECASE)


class Aliases:
    """`claims` are pairs of a router and another address of it.

    An address that two routers claim joins neither, since many have the same one on their LAN.
    """

    def __init__(self, claims: Iterable[tuple[str, str]], skip: Callable[[str, str], None]) -> None:
        owners: dict[str, set[str]] = defaultdict(set)
        spelled: dict[str, str] = {}
        for owner, alias in claims:
            key = _address(owner)
            spelled[key] = min(owner, spelled.get(key, owner))
            if (other := _address(alias)) != key:
                owners[other].add(key)
        self._groups = {key: [key] for key in (*spelled, *owners)}
        for alias in sorted(owners, key=lambda alias: (len(owners[alias]), alias)):
            if len({id(self._groups[each]) for each in owners[alias]}) == 1:
                self._join(alias, min(owners[alias]))
            else:
                skip("addresses that several routers claim, so given to none", alias)
        self._names: dict[str, str] = {}
        for group in {id(each): each for each in self._groups.values()}.values():
            if named := [key for key in group if key in spelled]:
                # Where two claim each other, as in a dual stack, the IPv4 address is the name.
                main = min(named, key=lambda key: (key in owners, ":" in key, key))
                self._names |= dict.fromkeys(group, spelled[main])

    def name_of(self, address: str) -> str:
        return self._names.get(_address(address), address) if self._names else address

    def others(self) -> dict[str, str]:
        return {alias: name for alias, name in self._names.items() if alias != name}

    def _join(self, one: str, other: str) -> None:
        smaller, larger = sorted((self._groups[one], self._groups[other]), key=len)
        if smaller is not larger:
            larger += smaller
            self._groups |= dict.fromkeys(smaller, larger)


def _address(text: str) -> str:
    """In one spelling, and without the length of its prefix."""
    if _MAC.fullmatch(text):
        return text.lower().replace("-", ":")
    if ":" in text or "/" in text:
        with suppress(ValueError):
            return str(ipaddress.ip_interface(text).ip)
    return text
