"""Lines, with the impedance and charging that the engine solves with."""

from collections import defaultdict
from collections.abc import Iterator
from math import pi

import numpy as np

from bcdse_opt.errors import InputError, listing
from bcdse_opt.io.feeders.opendss.records import Record, terminals, yprims
from bcdse_opt.network.elements import Line

# By the engine's code for mi, kft, km, m, ft, in, cm and mm.
_KM = {1: 1.609344, 2: 0.3048, 3: 1.0, 4: 1e-3, 5: 3.048e-4, 6: 2.54e-5, 7: 1e-5, 8: 1e-6}


def lines(records: list[Record], frequency: float) -> list[Line]:
    by_width = defaultdict(list)
    for position, record in enumerate(records):
        by_width[record["conductors"]].append(position)
    built: dict[int, Line] = {}
    for positions in by_width.values():
        alike = _alike([records[position] for position in positions], frequency)
        built.update(zip(positions, alike, strict=True))
    return [built[position] for position in range(len(records))]


def _alike(records: list[Record], frequency: float) -> Iterator[Line]:
    """Lines with one number of conductors, whose matrices are worked out together."""
    y, n = yprims(records), records[0]["conductors"]
    series = -y[:, :n, n:]
    with np.errstate(all="ignore"):
        usable = np.isfinite(y).all(axis=(1, 2)) & (np.linalg.slogdet(series)[0] != 0)
    if not usable.all():
        names = listing(f"line.{records[k]['name']}" for k in np.flatnonzero(~usable))
        raise InputError(f"{names}: the impedance is zero, infinite or not a number")
    z = np.linalg.inv(series)
    z = (z + z.transpose(0, 2, 1)) / 2  # the two inversions leave it a rounding error off
    charging = _charging(records, 2 * (y[:, :n, :n] - series), series, frequency)
    charged = np.count_nonzero(charging, axis=(1, 2)).tolist()
    for record, ohms, siemens, has_y in zip(
        records, z.tolist(), charging.tolist(), charged, strict=True
    ):
        (from_bus, from_nodes), (to_bus, to_nodes) = terminals(record)
        km = _KM.get(record["units"])
        yield Line(
            name=record["name"],
            from_bus=from_bus,
            to_bus=to_bus,
            z_ohms=tuple(map(tuple, ohms)),
            from_nodes=from_nodes,
            to_nodes=to_nodes,
            y_siemens=tuple(map(tuple, siemens)) if has_y else (),
            rating_amps=record["normamps"] if record["normamps"] > 0 else None,
            length_km=record["length"] * km if km else None,
            open_ends=record["open"],
            enabled=bool(record["enabled"]),
            code=record["linecode"] or record["geometry"],
            switch=bool(record["switch"]),
            stated_length=record["length"],
        )


def _charging(
    records: list[Record], in_yprim: np.ndarray, series: np.ndarray, frequency: float
) -> np.ndarray:
    """In YPrim a short line's charging drowns in the rounding of its series admittance.

    The stated capacitance is exact, so it is used wherever YPrim bears it out.
    """
    size = series[0].size
    nanofarads = [r["cmatrix"] if len(r["cmatrix"]) == size else [0.0] * size for r in records]
    lengths = np.array([record["length"] for record in records])[:, None, None]
    stated = 2e-9j * pi * frequency * lengths * np.array(nanofarads).reshape(series.shape)
    rounding = 1e-14 * np.abs(series).max(axis=(1, 2), keepdims=True)
    agrees = (np.abs(stated - in_yprim) <= rounding).all(axis=(1, 2), keepdims=True)
    return np.where(agrees, stated, in_yprim)
