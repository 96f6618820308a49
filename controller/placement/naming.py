"""Finding and marking the routers of a map by the words that the user has typed."""

from collections.abc import Sequence

import networkx as nx

from ...host.errors import InputError
from ...host.names import split_list
from ...host.sheet import clean
from .network import check_known


def find_routers(graph: nx.DiGraph, words: Sequence[str]) -> list[str]:
    """A name with a comma in it can be given alone."""
    names = [name for word in words for name in ([word] if word in graph else split_list(word))]
    return [find_router(graph, name) for name in names]


def find_router(graph: nx.DiGraph, word: str) -> str:
    """By its name, or else by its label, such as the hostname on a Freifunk map."""
    if word in graph:
        return word
    labelled = sorted(name for name, label in graph.nodes(data="label") if label == word)
    if len(labelled) > 1:
        raise InputError(f"{word!r} could be {labelled[0]!r} or {labelled[1]!r}")
    return str(labelled[0]) if labelled else clean(word)


def mark_routers(graph: nx.DiGraph, words: Sequence[str], mark: str, value: object) -> None:
    for name in find_routers(graph, words):
        check_known(graph, name, f"set {mark} for")
        graph.nodes[name][mark] = value


def mark_sites(graph: nx.DiGraph, sites: Sequence[str]) -> None:
    placed: dict[str, str] = {}
    for entry in sites:
        site, _, routers = (part.strip() for part in entry.partition("="))
        if not site or not routers:
            raise InputError(f"Invalid value for --site: write NAME=A,B, not {entry!r}")
        for name in find_routers(graph, [routers]):
            if placed.setdefault(name, site) != site:
                raise InputError(f"{name!r} cannot be at both {placed[name]!r} and {site!r}")
        mark_routers(graph, [routers], "site", site)
