"""Finding and marking the routers of a map by the words that the user has typed."""

from collections.abc import Sequence

from ...host.errors import InputError
from ...host.names import split_list
from ...host.sheet import clean
from ..topology.meshmap import MeshMap
from .network import check_known


def find_routers(mesh: MeshMap, words: Sequence[str]) -> list[str]:
    """A name with a comma in it can be given alone."""
    names = [
        name for word in words for name in ([word] if word in mesh.routers else split_list(word))
    ]
    return [find_router(mesh, name) for name in names]


def find_router(mesh: MeshMap, word: str) -> str:
    """By its name, its label, such as the hostname on a Freifunk map, or another address."""
    if word in mesh.routers:
        return word
    labelled = sorted(name for name, each in mesh.routers.items() if each.get("label") == word)
    if len(labelled) > 1:
        raise InputError(f"{word!r} could be {labelled[0]!r} or {labelled[1]!r}")
    return str(labelled[0] if labelled else mesh.aliases.get(word, clean(word)))


def mark_routers(mesh: MeshMap, words: Sequence[str], mark: str, value: object) -> None:
    for name in find_routers(mesh, words):
        check_known(mesh.routers, name, f"set {mark} for")
        mesh.routers[name][mark] = value


def mark_sites(mesh: MeshMap, sites: Sequence[str]) -> None:
    placed: dict[str, str] = {}
    for entry in sites:
        site, _, routers = (part.strip() for part in entry.partition("="))
        if not site or not routers:
            raise InputError(f"Invalid value for --site: write NAME=A,B, not {entry!r}")
        for name in find_routers(mesh, [routers]):
            if placed.setdefault(name, site) != site:
                raise InputError(f"{name!r} cannot be at both {placed[name]!r} and {site!r}")
        mark_routers(mesh, [routers], "site", site)
