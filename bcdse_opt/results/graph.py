"""A result as a networkx graph of buses."""

from __future__ import annotations

from typing import TYPE_CHECKING

from bcdse_opt.errors import InputError
from bcdse_opt.report.tables import Tables

if TYPE_CHECKING:
    from networkx import MultiGraph


def result_graph(result: Tables) -> MultiGraph:
    """As `Result.to_networkx`, with the open lines in it."""
    if result.is_series:
        raise InputError("a graph is of one snapshot: choose it with result.at(time)")
    if result.network is None:
        raise InputError("this result has no network: add it with dataclasses.replace")
    graph, switches = result.network.to_networkx(open_edges=True), _switches(result)
    live = result.voltages[result.voltages["energised"]]
    for facts in graph.nodes.values():
        facts["v_pu"], facts["angle_deg"] = {}, {}
    for row in live.itertuples():
        if row.bus in graph:
            graph.nodes[row.bus]["v_pu"][row.phase] = row.v_pu
            graph.nodes[row.bus]["angle_deg"][row.phase] = row.angle_deg
    branches = result.branches.groupby("element")
    entering = result.branches[result.branches["terminal"] == 1].groupby("element")
    figures = {
        "p_kw": entering["p_kw"].sum(),
        "q_kvar": entering["q_kvar"].sum(),
        "losses_kw": branches["p_kw"].sum(),
        "loading_pct": branches["loading_pct"].max(),
    }
    for _, _, name, facts in graph.edges(keys=True, data=True):
        facts["closed"] = switches.get(name, facts["closed"])
        facts.update({what: float(column.get(name, 0.0)) for what, column in figures.items()})
    return graph


def _switches(result: Tables) -> dict[str, bool]:
    """The states that were found, or else read."""
    found = result.findings[result.findings["kind"] == "switch"]
    found = found[found["applied"].astype(bool)] if "applied" in found else found
    read = result.residuals.reindex(columns=["kind", "element", "value"]).dropna()
    states = {x.element: bool(float(x.estimate)) for x in found.itertuples()}
    return states | {x.element: bool(x.value) for x in read[read["kind"] == "status"].itertuples()}
