"""Small maps in the formats that are read, and what became of them."""

import pytest


def costs(graph):
    return {f"{a}>{b}": pytest.approx(cost) for a, b, cost in graph.edges(data="cost")}


def both_ways(**links):
    """`ab=2` is a link of cost 2 from a to b, and back."""
    return {f"{a}>{b}": cost for ends, cost in links.items() for a, b in (ends, ends[::-1])}


def warned(graph, *words):
    return all(any(word in each for each in graph.graph["warnings"]) for word in words)


def netjson(links, nodes=(), **fields):
    """A link is its ends, its cost and perhaps its properties."""
    return {
        "type": "NetworkGraph",
        "nodes": [{"id": each} if isinstance(each, str) else each for each in nodes],
        "links": [
            dict(zip(("source", "target", "cost", "properties"), each, strict=False))
            for each in links
        ],
    } | fields


def meshviewer(links, offline=""):
    """A link is its ends, the TQ of each, and perhaps its type and an address."""
    keys = ("source", "target", "source_tq", "target_tq", "type", "source_addr")
    names = sorted({*offline, *(end for each in links for end in each[:2])})
    return {
        "nodes": [{"node_id": name, "is_online": name not in offline} for name in names],
        "links": [dict(zip(keys, each, strict=False)) for each in links],
    }
