"""Where the nodes and voltmeters stand in a voltage profile, and which nodes are joined."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bcdse_opt.arrays import Bools, Ints
from bcdse_opt.report.concerns import meter_rows
from bcdse_opt.report.graph import Graph, distances, meter_buses
from bcdse_opt.report.tables import Tables
from bcdse_opt.report.voltages import PAIRS, PHASES

LOW_VOLTS = 1000 / 3**0.5  # to ground
SECONDARY = "below 1 kV"


@dataclass(frozen=True)
class Profile:
    nodes: pd.DataFrame  # as given, with `x` and `group`: the phase, or SECONDARY
    links: Ints  # pairs of rows of one group
    measure: str  # what `x` is
    x: pd.Series  # by bus
    base: pd.Series  # by bus, in volts to ground


def lay_out_profile(nodes: pd.DataFrame, graph: Graph | None) -> Profile:
    """`nodes` has a row of `service_voltages` for each node, numbered from zero."""
    base = nodes.groupby("bus", sort=False, observed=True)["base"].max()
    if graph is None:
        x, links = pd.Series(np.arange(1.0, len(base) + 1), base.index), np.zeros((0, 2), int)
        measure = "Buses in table order (distances need the network)"
    else:
        distance, measure = distances(graph, base.reindex(graph.buses).to_numpy())
        x, links = pd.Series(distance, graph.buses), _links(graph, nodes)
    # The legs of a service are not the feeder's phases, unless the feeder itself is low voltage.
    secondary = (nodes["base"] < LOW_VOLTS) & ((base >= LOW_VOLTS).mean() > 0.15)
    group = np.where(secondary, SECONDARY, nodes["phase"])
    nodes = nodes.assign(x=x.reindex(nodes["bus"]).to_numpy(), group=group)
    return Profile(nodes, links[group[links[:, 0]] == group[links[:, 1]]], measure, x, base)


def voltmeters(result: Tables, profile: Profile) -> pd.DataFrame:
    """Their rows of the residuals, with `bus`, `x` and `pu`."""
    rows = meter_rows(result.residuals)
    if rows.empty:
        return pd.DataFrame({"id": [], "status": [], "x": [], "pu": []}).astype({"status": object})
    on_phase = rows["phase"].isin((*PHASES, *PAIRS, "ba", "cb", "ac"))
    rows = rows[(rows["kind"] == "v") & on_phase & (rows["status"] != "ignored")]
    buses = meter_buses(result.network, rows)
    volts = profile.base.reindex(buses).to_numpy()
    between = rows["phase"].str.len().to_numpy() == 2
    # The two legs of a split-phase service stand opposite, where phases are 120 degrees apart.
    split = between & _opposed(result, buses)
    volts = volts * np.where(split, 2, np.where(between, 3**0.5, 1))
    rows = rows.assign(bus=buses, x=profile.x.reindex(buses).to_numpy(), pu=rows["value"] / volts)
    return rows.dropna(subset=["x", "pu"])


def _opposed(result: Tables, buses: list[str | None]) -> Bools:
    table = result.voltages
    table = table[table["phase"].isin(PHASES) & table["bus"].isin(buses) & table["energised"]]
    table = table.drop_duplicates(["bus", "phase"])  # of a series, any one snapshot tells
    angles = table.groupby("bus", observed=True)["angle_deg"].agg(["size", "min", "max"])
    opposed = (angles["size"] == 2) & ((angles["max"] - angles["min"] - 180).abs() < 20)
    return opposed.reindex(buses, fill_value=False).to_numpy(bool)


def _links(graph: Graph, nodes: pd.DataFrame) -> Ints:
    """Pairs of rows that hold the same phase at the two ends of a closed span."""
    phases = pd.Index([*PHASES, *PAIRS])
    row = np.full((len(graph.buses), len(phases)), -1)
    row[graph.buses.get_indexer(nodes["bus"]), phases.get_indexer(nodes["phase"])] = nodes.index
    ends = np.unique(graph.ends[graph.spans["closed"].to_numpy()], axis=0)
    links = np.column_stack([row[ends[:, 0]].ravel(), row[ends[:, 1]].ravel()])
    return links[(links >= 0).all(axis=1)]
