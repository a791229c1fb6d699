"""The voltages that limits apply to: live phases, line to line where ground is no reference."""

from __future__ import annotations

import numpy as np
import pandas as pd

from bcdse_opt.arrays import Bools
from bcdse_opt.inference.uncertainty import probability_above
from bcdse_opt.measurements.table import Time
from bcdse_opt.network.network import Network
from bcdse_opt.network.topology import components
from bcdse_opt.report.tables import Tables, having, voltage_limits

PHASES = ("a", "b", "c")
PAIRS = ("ab", "bc", "ca")
STRAY = 1e-3  # of its kVA: a winding's path to ground that carries less only keeps it from floating
DISPLACED = 0.2  # zero sequence over positive, as on a high-leg or corner-grounded delta


def service_voltages(result: Tables, ungrounded: set[str] | None = None) -> pd.DataFrame:
    """Columns `bus, phase, pu, sigma, low, high, base`, after `time` in a series.

    `low` and `high` are the probabilities of lying beyond each limit, and `base` is in volts to
    ground. Neutrals and dead nodes are left out.
    """
    table = result.voltages
    if table.empty:
        return pd.DataFrame(columns=["time", "bus", "phase", "pu", "sigma", "low", "high", "base"])
    table = table[table["phase"].isin(PHASES)]
    base = table["v_volts"] / table["v_pu"]
    rows = table[[c for c in ("time", "bus", "phase") if c in table]].assign(
        pu=table["v_pu"],
        sigma=table.get("sigma_volts", np.nan) / base,
        low=table.get("probability_low", np.nan),
        high=table.get("probability_high", np.nan),
        base=base,
    )
    live = table["energised"].to_numpy(bool)
    floating = table["bus"].isin(ungrounded or ungrounded_buses(result.network)).to_numpy()
    odd = table["bus"].isin(table["bus"][live & ((table["v_pu"] - 1).abs() > DISPLACED)])
    tried = floating | odd.to_numpy()
    if not tried.any():
        return rows[live].reset_index(drop=True)
    angles = table["angle_deg"].to_numpy()[tried]
    pairs, replaced = _line_to_line(rows[tried].assign(angle=angles), floating[tried], live[tried])
    low, high = voltage_limits(result)
    pu, sigma = pairs["pu"].to_numpy(), pairs["sigma"].to_numpy()
    pairs["low"] = probability_above(-pu, sigma, np.full(len(pu), -low))
    pairs["high"] = probability_above(pu, sigma, np.full(len(pu), high))
    kept = live.copy()
    kept[tried] &= ~replaced
    parts = [part for part in (rows[kept], pairs[rows.columns]) if len(part)]
    return pd.concat(parts or [rows[kept]], ignore_index=True)


def margin(voltages: pd.DataFrame, limits: tuple[float, float]) -> pd.Series:
    """Per unit to the nearer limit; negative outside."""
    return np.minimum(voltages["pu"] - limits[0], limits[1] - voltages["pu"])


def worst_time(result: Tables, voltages: pd.DataFrame) -> Time:
    """When a series is furthest beyond a limit or, if it never is, nearest to a voltage limit.

    A voltage counts by its distance from the middle of its band, over half the band, and a current
    over its rating. So with limits of 0.95 and 1.05, 0.94 pu is as bad as a loading of 120 %.
    """
    low, high = voltage_limits(result)
    strain = 1 - margin(voltages, (low, high)) / ((high - low) / 2)
    loading = having(result.branches, "loading_pct")["loading_pct"].to_numpy(float) / 100
    if (loading > max(strain.max(), 1)).any():
        return result.branches["time"].iloc[np.nanargmax(loading)]
    return voltages["time"][strain.idxmax()]


def worst_snapshot(result: Tables) -> Tables:
    """Of a series, the snapshot at its worst time. Otherwise the result itself."""
    return result.at(worst_time(result, service_voltages(result))) if result.is_series else result


def unbalance(result: Tables) -> pd.DataFrame:
    """Negative over positive sequence, in percent, at each bus that has three live phases."""
    table = result.voltages
    if table.empty:
        return pd.DataFrame({"time": [], "bus": [], "unbalance": []})
    table = table[table["phase"].isin(PHASES) & table["energised"].astype(bool)]
    keys = [c for c in ("time", "bus") if c in table]
    place = table.groupby(keys, sort=False, observed=True).ngroup().to_numpy()
    first = np.unique(place, return_index=True)[1]
    phasor = np.full((len(first), 3), np.nan, complex)
    volts = table["v_volts"].to_numpy() * np.exp(1j * np.radians(table["angle_deg"].to_numpy()))
    phasor[place, pd.Index(PHASES).get_indexer(table["phase"])] = volts
    whole = ~np.isnan(phasor).any(axis=1)
    # The larger sequence is the positive one, whichever way the feeder's phases turn.
    both = np.abs(phasor[whole] @ np.exp(2j * np.pi / 3 * np.outer(range(3), (1, 2))))
    return table.iloc[first[whole]][keys].assign(
        unbalance=100 * both.min(axis=1) / both.max(axis=1)
    )


def ungrounded_buses(network: Network | None) -> set[str]:
    """The buses of sections in which no source, winding or load refers to ground or a neutral."""
    if network is None:
        return set()
    ground = ""
    links = [(source.bus, ground) for source in network.sources]
    for line in network.lines:
        earths = 0 in line.from_nodes or 0 in line.to_nodes
        links += [(line.from_bus, line.to_bus)] + [(line.from_bus, ground)] * earths
    for transformer in network.transformers:
        for winding in transformer.windings:
            leak = sum(abs(y) for _, y in winding.ground_siemens) * 1e3 * winding.kv**2
            earths = leak > STRAY * transformer.kva or any(0 in coil for coil in winding.coils)
            links.append((winding.bus, ground if earths else winding.return_bus or winding.bus))
        if transformer.ties:
            links.append((transformer.windings[0].bus, transformer.windings[1].bus))
    for load in network.loads:
        if not all(0 < node <= 3 for branch in load.branches for node in branch):
            links.append((load.bus, ground))
    ends, names = pd.factorize(np.array([(ground, ground), *links], object).ravel())
    section = components(len(names), ends[::2], ends[1::2])
    return set(names[section != section[0]])


def _line_to_line(rows: pd.DataFrame, floating: Bools, live: Bools) -> tuple[pd.DataFrame, Bools]:
    """The line-to-line rows of the buses that need them, and which given rows they replace."""
    keys = [c for c in ("time", "bus") if c in rows]
    place = rows.groupby(keys, sort=False, observed=True).ngroup().to_numpy()
    first = np.unique(place, return_index=True)[1]
    at = place, pd.Index(PHASES).get_indexer(rows["phase"])
    phasor, sigma = np.full((len(first), 3), np.nan, complex), np.full((len(first), 3), np.nan)
    phasor[at] = rows["pu"].to_numpy() * np.exp(1j * np.radians(rows["angle"].to_numpy()))
    sigma[at] = rows["sigma"].to_numpy(float)
    across = np.abs(phasor - np.roll(phasor, -1, axis=1)) / 3**0.5

    # An open phase displaces the neutral too, but it also unbalances the line-to-line voltages.
    mean = across.mean(axis=1)
    displaced = np.abs(phasor.mean(axis=1)) > DISPLACED * mean
    displaced &= np.ptp(across, axis=1) < 0.1 * mean
    chosen = (floating[first] | displaced) & (np.bincount(place, live) >= 2)
    bus, pair = np.nonzero(chosen[:, None] & ~np.isnan(across))
    # The tables hold no covariance between phases, so the mean of the two sigmas stands in.
    pairs = rows.iloc[first[bus]][keys].assign(
        phase=np.array(PAIRS, object)[pair],
        pu=across[bus, pair],
        sigma=(sigma[bus, pair] + sigma[bus, (pair + 1) % 3]) / 2,
        base=rows["base"].groupby(place).max().to_numpy()[bus],
    )
    return pairs, chosen[place]
