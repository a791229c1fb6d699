"""Load allocation: scale the unmetered loads until a power flow meets the flow meters.

First one level is found for the whole feeder, as a weighted median, which no single meter can move.
Meters that disagree wildly with it are left out. Then each metering zone gets its own factor, for P
and for Q. For the estimator, that factor is drawn toward the level as far as chance among the
zone's loads and meters could explain it, so that the meters keep something to be checked against.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from bcdse_opt.arrays import Bools, Complexes, Floats, Ints, total
from bcdse_opt.errors import InputError, listing
from bcdse_opt.measurements import table as kinds
from bcdse_opt.measurements.binding import Meters
from bcdse_opt.measurements.priors import Assumptions
from bcdse_opt.measurements.pseudo import branch_of
from bcdse_opt.network.circuit import Circuit
from bcdse_opt.network.equations import Equations
from bcdse_opt.options import Options
from bcdse_opt.powerflow.fixed_point import FixedPoint
from bcdse_opt.powerflow.zones import Supply, Zones

ZONE_SPREAD = 0.15  # how far, as a sigma, a whole zone's factor may lie from the feeder's level
BELIEVABLE = (0.2, 4.0)  # a meter's implied factor, against the level
LEVELS = (0.005, 20.0)
LEVEL_ROUNDS = 5


@dataclass(frozen=True)
class Allocation:
    power: Complexes  # consumed by each injection, per unit
    state: Complexes
    followed: Ints  # the meters that defined a zone
    iterations: int
    converged: bool


@dataclass(frozen=True)
class _Gauges:
    """The meters that drive P, or Q. Several on one conductor make one gauge."""

    rows: Ints
    gauge: Ints
    zones: Zones


class Allocator:
    """Allocation on one circuit with one set of meters, for any number of snapshots."""

    def __init__(
        self,
        circuit: Circuit,
        laws: Equations,
        meters: Meters,
        relays: Assumptions,
        options: Options,
    ) -> None:
        self.circuit, self.laws, self.meters = circuit, laws, meters
        self.relays, self.options = relays, options
        self.branch = branch_of(circuit, meters)
        self.nominal = _weighted(circuit, options.weights)
        self.on_network = (meters.element >= 0) & (meters.element < circuit.first_bank)
        self._gauges = lru_cache(maxsize=4)(self._find_gauges)

    @cached_property
    def flow(self) -> FixedPoint:
        return FixedPoint(self.circuit, self.laws)

    @cached_property
    def supply(self) -> Supply:
        return Supply(self.circuit)

    def allocate(
        self, value: Floats, sigma: Floats, usable: Bools, closed: Bools, *, exact: bool = False
    ) -> Allocation:
        """With `exact`, the meters are met; otherwise this is the estimator's first guess."""
        circuit, kind = self.circuit, self.meters.kind
        power, known_p, known_q = self._metered(value, usable)
        loads = circuit.live[circuit.injection_states] & (circuit.injections.sign > 0)
        free_p, free_q = loads & ~known_p & (power.real > 0), loads & ~known_q
        state, moving = self._first_state(value, usable)
        if not (exact or free_p.any() or free_q.any()):
            across = circuit.across(state)
            fed = circuit.live[circuit.injection_states]
            state[circuit.injection_states[fed]] = np.conj(power[fed] / across[fed])
            return Allocation(power, state, np.zeros(0, int), 0, True)

        flows = usable & self.on_network
        drives = [
            flows & np.isin(kind, k) for k in ((kinds.P, kinds.I, kinds.S), (kinds.Q, kinds.PF))
        ]
        gauges = [self._gauges(rows.tobytes()) for rows in drives]
        given, level, tilt = power.copy(), 1.0, 0.0
        seen = known_p & loads & (self.nominal.real > 0)
        sampled = (power.real[seen] / self.nominal.real[seen], self.nominal.real[seen])

        def spread(p_factor: Floats | float, q_shift: Floats | float) -> Complexes:
            factor = np.where(free_p, np.maximum(p_factor, 0), 1)
            q = given.imag + free_q * q_shift * _reactive_size(given)
            return given.real * factor + 1j * q * np.where(known_q, 1, factor)

        for _ in range(LEVEL_ROUNDS):
            power = spread(level, tilt)
            self._step(state, power, closed, moving)
            self._step(state, power, closed, moving)
            miss, noise, flow = self._misses(state, value, sigma, power, flows)
            reach_p = self._reach(gauges[0], drives[0], given.real * free_p, flow.real / level)
            reach_q = self._reach(gauges[1], drives[1], _reactive_size(power) * free_q, 0 * miss)
            with np.errstate(divide="ignore", invalid="ignore"):
                implied, tilted = level + miss / reach_p, tilt + miss / reach_q
            # A gauge that is mostly noise, or mostly metered loads, says little of the level.
            weight = reach_p * (reach_p > 3 * noise)
            level = _median(np.r_[implied, sampled[0]], np.r_[weight, sampled[1]], LEVELS, level)
            tilt = _median(tilted, reach_q * (reach_q > 3 * noise), (-1.5, 10.0), tilt)
        if not exact:
            wild = (implied < BELIEVABLE[0] * level) | (implied > BELIEVABLE[1] * level)
            drives[0] &= ~(wild & (reach_p > 0) & (np.abs(miss) > 5 * noise))
            drives[1] &= ~(
                (np.abs(tilted - tilt) > 1.5) & (reach_q > 0) & (np.abs(miss) > 5 * noise)
            )
            gauges = [self._gauges(rows.tobytes()) for rows in drives]

        sizes = (level * given.real * free_p, level * _reactive_size(given) * free_q)
        chance = self.options.load_error_pct / 300
        fits = [
            _ZoneFit(g, size, noise, chance, exact) for g, size in zip(gauges, sizes, strict=True)
        ]
        tolerance, most = (1e-8, 200) if exact else (1e-4, 20)
        for iteration in range(1, most + 1):  # noqa: B007
            power = spread(level * (1 + fits[0].shift()), tilt + fits[1].shift())
            moved = self._step(state, power, closed, moving)
            miss = self._misses(state, value, sigma, power, flows)[0]
            change = max(fit.update(miss) for fit in fits)
            if max(moved, change / 10) < tolerance:
                break
        if not np.isfinite(state).all():
            return Allocation(given, circuit.nominal.copy(), np.zeros(0, int), iteration, False)
        followed = np.concatenate([g.rows for g in gauges])
        return Allocation(power, state, followed, 2 * LEVEL_ROUNDS + iteration, iteration < most)

    def _metered(self, value: Floats, usable: Bools) -> tuple[Complexes, Bools, Bools]:
        """The nominal powers, overruled by the meters on the loads and generators themselves."""
        circuit, meters, branch = self.circuit, self.meters, self.branch
        injections, count = circuit.injections, len(self.nominal)
        mine = usable & (meters.element >= circuit.first_injector)
        size = np.abs(self.nominal) + 1e-12
        share = size / total(injections.element, size, len(circuit.elements))[injections.element]

        def read(kind: int, unit: Floats | float) -> tuple[Floats, Bools]:
            """The mean reading of each branch, or else its share of its device's."""
            rows = np.flatnonzero(mine & (meters.kind == kind))
            if not len(rows):
                return np.zeros(count), np.zeros(count, bool)
            reading, own = (value / unit)[rows], branch[rows] >= 0
            hits = np.bincount(branch[rows[own]], minlength=count)
            direct = total(branch[rows[own]], reading[own], count) / np.maximum(hits, 1)
            element = meters.element[rows[~own]]
            whole = reading[~own] * np.where(meters.port[rows[~own]] >= 0, 3, 1)
            many = np.bincount(element, minlength=len(circuit.elements))[injections.element]
            mean = total(element, whole, len(circuit.elements))[injections.element]
            return np.where(hits > 0, direct, share * mean / np.maximum(many, 1)), hits + many > 0

        power, known = self.nominal.copy(), np.zeros(count, bool)
        heading = np.where(self.nominal == 0, injections.sign, self.nominal / size)
        volts = np.where(branch >= 0, np.abs(np.r_[circuit.across(circuit.nominal), 1])[branch], 1)
        amperes = circuit.amperes[meters.node] / np.maximum(volts, 0.1)
        for kind, unit in ((kinds.I, amperes), (kinds.S, circuit.base_kva)):
            apparent, has = read(kind, unit)
            power[has], known = (apparent * heading)[has], known | has
        p, has_p = read(kinds.P, circuit.base_kva)
        q, has_q = read(kinds.Q, circuit.base_kva)
        ratio = np.divide(heading.imag, heading.real, out=np.zeros(count), where=heading.real != 0)
        power[has_p] = (injections.sign * p * (1 + 1j * ratio.clip(-3, 3)))[has_p]
        power.imag[has_q] = (injections.sign * q)[has_q]
        rows = np.flatnonzero(mine & (meters.kind == kinds.PF) & (branch >= 0))
        rows = rows[~has_q[branch[rows]]]
        power.imag[branch[rows]] = power.real[branch[rows]] * _tangent(value[rows])
        has_q[branch[rows]] = True
        return power, known | has_p, has_q

    def _first_state(self, value: Floats, usable: Bools) -> tuple[Complexes, Bools]:
        """The nominal state at the telemetered taps, and which relays move theirs."""
        taps, state = self.circuit.taps, self.circuit.nominal.copy()
        rows = np.flatnonzero(usable & (self.meters.tap >= 0) & (self.options.taps != "fixed"))
        tap = self.meters.tap[rows]
        state[taps.first + tap] = value[rows].clip(taps.low[tap], taps.high[tap])
        acts = self.options.taps != "fixed" and self.options.set_points
        return state, ~np.isin(
            self.relays.subject, tap
        ) & acts & self.relays.readings.quantities.defined

    def _step(self, state: Complexes, power: Complexes, closed: Bools, moving: Bools) -> float:
        """One correction of the power flow, and of each tap toward its set point."""
        if moving.any():
            taps, tap = self.circuit.taps, self.relays.subject[moving]
            sensed = self.relays.readings.quantities.values(state)[moving]
            error = np.clip(self.relays.value[moving] / sensed - 1, -0.05, 0.05)
            position = state[taps.first + tap].real + 0.7 * error / self.circuit.tap_effect[tap]
            state[taps.first + tap] = position.clip(taps.low[tap], taps.high[tap])
        return self.flow.step(state, power, closed)

    def _misses(
        self, state: Complexes, value: Floats, sigma: Floats, power: Complexes, flows: Bools
    ) -> tuple[Floats, Floats, Complexes]:
        """For each flow meter: the P or Q missing below it, that figure's sigma, and its flow."""
        circuit, meters, ports = self.circuit, self.meters, self.circuit.ports
        kind, (row, port) = meters.kind, meters.ports
        row, port = row[flows[row]], port[flows[row]]
        voltage, sign = state[ports.node[port]], np.ones(len(kind))
        sign[row] = self.supply.sign[port]
        flow = sign * total(row, voltage * np.conj((ports.current @ state)[port]), len(kind))
        unit = np.full(len(kind), circuit.base_kva)
        amperes = kind[row] == kinds.I
        unit[row[amperes]] = (circuit.amperes[ports.node[port]] / np.abs(voltage))[amperes]
        reading, noise = np.where(flows, value / unit, 0), np.where(flows, sigma / unit, np.inf)

        demand = power.sum() if power.real.sum() > 0 else 1 + 0j
        slope = (np.exp(-1j * np.angle(flow)) * demand / demand.real).real
        is_size, is_pf = (kind == kinds.I) | (kind == kinds.S), kind == kinds.PF
        miss = np.select(
            [kind == kinds.P, kind == kinds.Q, is_size & (slope > 0.2), is_pf & flows],
            [
                sign * reading - flow.real,
                sign * reading - flow.imag,
                (reading - np.abs(flow)) / np.maximum(slope, 0.7),
                flow.real * _tangent(np.nan_to_num(value)) - flow.imag,
            ],
        )
        noise[is_pf & flows] = (np.radians(sigma) * np.abs(flow))[is_pf & flows]
        return miss, np.maximum(noise, 1e-12), flow

    def _reach(self, gauges: _Gauges, drives: Bools, size: Floats, flow: Floats) -> Floats:
        """The adjustable load below each meter. On a loop, its own flow stands in for that."""
        reach = np.where(drives, np.maximum(flow, 0), 0) * (size.sum() > 0)
        reach[gauges.rows] = (size @ gauges.zones.below)[gauges.gauge]
        return reach

    def _find_gauges(self, packed: bytes) -> _Gauges:
        meters, (row, port) = self.meters, self.meters.ports
        kept = (
            np.frombuffer(packed, bool)[row] & self.supply.is_phase[self.circuit.ports.node[port]]
        )
        row, port = row[kept], port[kept]
        kept = ~np.isin(row, row[~self.supply.radial[port]])
        row, port = row[kept], port[kept]
        # On each conductor, a power beats a magnitude, and a reading of it alone beats a total.
        rank = 2 * ~np.isin(meters.kind[row], (kinds.P, kinds.Q)) + (meters.port[row] < 0)
        best = np.full(len(self.supply.radial), 4)
        np.minimum.at(best, port, rank)
        kept = ~np.isin(row, row[rank > best[port]])
        row, port = row[kept], port[kept]
        rows, first, which = np.unique(row, return_index=True, return_inverse=True)
        leads, gauge = np.unique(port[first], return_inverse=True)
        covered, once = np.unique(port, return_index=True)
        return _Gauges(rows, gauge, self.supply.zones(covered, gauge[which[once]], len(leads)))


class _ZoneFit:
    """Each zone's factor, by least squares on what its own meter and those below it miss."""

    def __init__(
        self, gauges: _Gauges, size: Floats, noise: Floats, chance: float, exact: bool
    ) -> None:
        self.gauges, zones = gauges, gauges.zones
        count = zones.above.shape[0]
        self.factor = np.zeros(count)
        precision = noise[gauges.rows] ** -2.0
        variance = 1 / total(gauges.gauge, precision, count)
        self.weight = precision * variance[gauges.gauge]
        load = size @ zones.share
        doubt = chance**2 * (size**2 @ zones.share**2) + variance + variance @ zones.above**2
        self.loaded = load > 1e-12
        self.stiffness = np.where(self.loaded, doubt / ZONE_SPREAD**2 / np.maximum(load, 1e-12), 1)
        gain = zones.share.T @ sparse.diags_array(size) @ zones.share
        damping = 0.02 * load + ~self.loaded if exact else self.stiffness
        self.solver = splu((gain + sparse.diags_array(damping)).tocsc()) if count else None
        self.stiffness *= not exact

    def shift(self) -> Floats:
        return self.gauges.zones.share @ self.factor

    def update(self, miss: Floats) -> float:
        """Correct the factors, and return the largest change."""
        if self.solver is None:
            return 0.0
        gauges = self.gauges
        missing = total(gauges.gauge, self.weight * miss[gauges.rows], len(self.factor))
        own = (missing - missing @ gauges.zones.above) * self.loaded
        before = self.shift()
        self.factor += self.solver.solve(own - self.stiffness * self.factor)
        self.factor = self.factor.clip(-3, 100)
        return float(np.abs(self.shift() - before).max(initial=0))


def _weighted(circuit: Circuit, weights: str) -> Complexes:
    """The nominal powers, with the loads' total shared out by another weight if one is asked."""
    nominal, loads = circuit.injections.nominal.copy(), circuit.network.loads
    if weights == "kw":
        return nominal
    field = "connected_kva" if weights == "kva" else weights
    if lacking := [f"load.{x.name}" for x in loads if x.enabled and getattr(x, field) is None]:
        raise InputError(f"weights='{weights}' needs the {field} of {listing(lacking)}")
    rows = np.flatnonzero(circuit.injections.sign > 0)
    load = circuit.injections.element[rows] - circuit.first_injector
    weight = np.array([(getattr(x, field) or 0.0) * x.enabled for x in loads], float)
    kw = total(load, nominal.real[rows], len(loads))
    evenly = 1 / np.bincount(load)[load] + 0j
    shape = np.divide(nominal[rows], kw[load], out=evenly, where=kw[load] != 0)
    nominal[rows] = shape * weight[load] * (kw.sum() or 1.0) / (weight.sum() or 1.0)
    return nominal


def _reactive_size(power: Complexes) -> Floats:
    return np.maximum(np.abs(power.imag), 0.2 * np.abs(power.real))


def _tangent(degrees: Floats) -> Floats:
    return np.tan(np.radians(degrees)).clip(-5, 5)


def _median(values: Floats, weights: Floats, within: tuple[float, float], default: float) -> float:
    """A weighted median of the believable values, interpolated so that ties do not make it jump."""
    kept = (weights > 0) & (values > within[0]) & (values < within[1])
    if not kept.any():
        return default
    values, which = np.unique(values[kept], return_inverse=True)
    weights = np.bincount(which, weights[kept])
    return float(np.interp(weights.sum() / 2, np.cumsum(weights) - weights / 2, values))
