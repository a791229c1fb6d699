"""The map that does not change: buses, spans, and the names that a search can find."""

from __future__ import annotations

import numpy as np
import pandas as pd

from bcdse_opt.network.elements import key
from bcdse_opt.network.network import Network
from bcdse_opt.report.charts.encoding import Data, floats
from bcdse_opt.report.graph import Graph, element_buses, meter_buses
from bcdse_opt.report.places import place_buses

MARKS = {  # by kind of finding, its symbol on the map
    **dict.fromkeys(("switch", "capacitor"), "switch or bank"),
    "phase": "phase",
    **dict.fromkeys(("tap", "regulator"), "tap or set point"),
    **dict.fromkeys(("impedance", "magnetising"), "impedance"),
    **dict.fromkeys(("gain", "offset", "noise", "place"), "meter"),
    "unmetered": "unmetered load",
    "solar": "PV",
}


def map_data(network: Network, graph: Graph) -> Data:
    places, spans = place_buses(network, graph), graph.spans
    # From the corner of the map, since single precision would blur a national grid's coordinates.
    origin = np.nanmin(places.xy, axis=0)
    (x, y), (bend_x, bend_y) = (places.xy - origin).T, (places.paths[:, 1] - origin).T
    phases = {key(line): len(line.from_nodes) for line in network.lines}
    phases |= {key(t): len(t.windings[0].coils) for t in network.transformers}
    return {
        "x": floats(x),
        "y": floats(y),
        "schematic": places.schematic,
        "sources": graph.sources.tolist(),
        "spans": {
            **{name: spans[name].tolist() for name in ("element", "start", "finish")},
            "x": floats(bend_x),
            "y": floats(bend_y),
            "thick": [int(phases.get(name, 1) >= 3) for name in spans["element"]],
            "regulators": np.flatnonzero(spans["regulator"]).tolist(),
        },
    }


def named_places(network: Network | None, buses: pd.Index, meters: pd.DataFrame) -> dict[str, int]:
    """The bus of each element and reading, by name."""
    places: dict[str, str | None] = {name: x[0] for name, x in element_buses(network).items()}
    if len(meters):
        meters = meters.drop_duplicates("id")
        places = dict(zip(meters["id"], meter_buses(network, meters), strict=True)) | places
    numbers = buses.get_indexer(list(places.values())).tolist()
    return {str(name): bus for name, bus in zip(places, numbers, strict=True) if bus >= 0}


def mark_data(rows: pd.DataFrame, places: dict[str, int]) -> Data:
    """From rows of `frame`, `symbol`, `at` (a name among the places), `name` and `note`."""
    rows = rows[rows["at"].isin(places)]
    columns = ["symbol", "at", "name", "note"]
    every = list(map(tuple, rows[columns].fillna("").to_numpy()))
    distinct = {mark: k for k, mark in enumerate(dict.fromkeys(every))}
    marks = [dict(zip(columns, x, strict=True), bus=places[x[1]]) for x in distinct]
    return {"marks": marks, "frame": rows["frame"].tolist(), "mark": [distinct[x] for x in every]}
