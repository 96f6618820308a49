"""A generated map, as the text of a file."""

import json
import re

import networkx as nx

from ..topology.netjson import to_netjson


def write_map(graph: nx.DiGraph, form: str) -> str:
    if form == "links":
        links = graph.edges(data="rate_mbps")
        lines = ["source,target,rate_mbps", *(f"{a},{b},{r:.12g}" for a, b, r in links if a < b)]
    elif form == "positions":
        routers = graph.nodes.items()
        lines = ["name,x,y", *(f"{name},{at['x']:.2f},{at['y']:.2f}" for name, at in routers)]
    else:  # a line for each router and each link
        text = json.dumps(to_netjson(graph))
        lines = [re.sub(r' ?(\{"(id|source)")', r"\n\1", text)]
    return "\n".join(lines) + "\n"
