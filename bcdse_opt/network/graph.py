"""Elements as a networkx graph of buses."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

from bcdse_opt.network.elements import Bus, Element, Line, Transformer, key

if TYPE_CHECKING:
    from networkx import MultiGraph


def graph_of(name: str, elements: Iterable[Element], buses: Iterable[Bus]) -> MultiGraph:
    """As `Network.to_networkx`, with the open lines in it."""
    import networkx as nx

    graph = nx.MultiGraph(name=name)
    for x in elements:
        if isinstance(x, Line):
            closed = x.enabled and len({k for _, k in x.open_ends}) < len(x.from_nodes)
            facts = {"kind": x.kind, "closed": closed, "length_km": x.length_km}
            graph.add_edge(x.from_bus, x.to_bus, key(x), **facts)
        elif isinstance(x, Transformer):
            first, *others = dict.fromkeys(winding.bus for winding in x.windings)
            for bus in others:
                graph.add_edge(first, bus, key(x), kind=x.kind, closed=x.enabled, length_km=0.0)
        else:
            graph.add_node(x.bus)
            graph.nodes[x.bus].setdefault("devices", []).extend([key(x)] * x.enabled)
    for facts in graph.nodes.values():
        facts.setdefault("devices", [])
    for listed in buses:
        if listed.name in graph and listed.x is not None and listed.y is not None:
            graph.nodes[listed.name]["pos"] = (listed.x, listed.y)
    return graph


def without_open_edges(graph: MultiGraph) -> MultiGraph:
    graph.remove_edges_from([x[:3] for x in graph.edges(keys=True, data="closed") if not x[3]])
    return graph
