"""From a meter table to a snapshot that is ready to solve, reusing what earlier ones set up."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bcdse_opt.arrays import Bools, Floats, labels
from bcdse_opt.measurements import readings, screening
from bcdse_opt.measurements import table as kinds
from bcdse_opt.measurements.binding import Meters, bind
from bcdse_opt.measurements.switching import Switching, SwitchReader
from bcdse_opt.measurements.table import MeterTable
from bcdse_opt.network.building import build_circuit
from bcdse_opt.network.circuit import Circuit
from bcdse_opt.network.elements import key
from bcdse_opt.network.equations import build_equations
from bcdse_opt.network.network import Network
from bcdse_opt.options import Options
from bcdse_opt.powerflow.allocation import Allocation, Allocator
from bcdse_opt.priors import equipment
from bcdse_opt.priors.loads import pseudo_measurements
from bcdse_opt.problem.snapshot import Snapshot, Structure
from bcdse_opt.threads import one_thread


class Preparer:
    """Keeps the last circuit, binding and structure, each for as long as it still fits."""

    def __init__(self, network: Network, options: Options) -> None:
        self.network, self.options = network, options
        self._switches = SwitchReader(network, options.estimate_taps)
        self._switching: Switching | None = None
        self._bound: MeterTable | None = None
        self._covered: Bools | None = None

    def prepare(self, table: MeterTable, doubted: Bools | None = None) -> Snapshot:
        """A `doubted` meter is used, but replaces no pseudo-measurement and guides no guess."""
        return self.reallocate(self.unallocated(table, doubted))

    def unallocated(self, table: MeterTable, doubted: Bools | None = None) -> Snapshot:
        """The snapshot with no pseudo-measurement values yet, and the nominal state as start."""
        self._trusted = np.ones(len(table), bool) if doubted is None else ~doubted
        switching = self._switches.read(table)
        self._fit_circuit(switching)
        self._fit_meters(table)
        circuit, meters, options = self._circuit, self._meters, self.options
        closed = circuit.closed.copy()
        if switching.banks:
            shunts = circuit.network.shunts
            closed[:] = [switching.banks.get(key(shunt), shunt.closed) for shunt in shunts]

        value, sigma = _in_model_units(circuit, meters, table)
        in_service = np.r_[np.ones(circuit.first_bank, bool), closed, True]
        on_open_bank = ~in_service[np.minimum(meters.element, circuit.first_injector)]
        used = meters.live & ~np.isnan(value) & ~(on_open_bank & (meters.kind > kinds.V_ANGLE))
        wild = screening.implausible(circuit, meters, self._expected, value) & used
        if options.bad_data in ("reject", "clip"):
            used &= ~wild
        structure = self._fit_structure(table, used & self._trusted)

        assumed = (structure.relays, structure.tap_priors, structure.source_priors)
        blank = np.ones(len(structure.pseudo.subject))
        used = np.r_[used, structure.readings.quantities.defined[len(meters) :]]
        if not options.pseudo_measurements:
            used[structure.pseudo_rows] &= structure.pseudo.circulating
        used[structure.relay_rows] &= options.set_points and options.taps != "fixed"
        taps = circuit.taps
        held = (options.taps == "fixed") | ~circuit.live[taps.state] | (taps.low == taps.high)
        snapshot = Snapshot(
            structure=structure,
            table=table,
            value=np.concatenate([value, blank, *(rows.value for rows in assumed)]),
            sigma=np.concatenate([sigma, blank, *(rows.sigma for rows in assumed)]),
            used=used,
            closed=closed,
            start=circuit.nominal,
            start_is_solved=False,
            implausible=wild,
            expected=self._expected,
            fixed_taps=np.where(held, taps.position, np.nan),
        )
        return with_tap_rows(snapshot)

    def allocate(self, snapshot: Snapshot, *, exact: bool = False) -> Allocation:
        mine = slice(len(self._meters))
        usable = snapshot.used[mine] & ~snapshot.implausible & self._trusted
        value, sigma = snapshot.value[mine], snapshot.sigma[mine]
        with one_thread():
            return self._allocator.allocate(value, sigma, usable, snapshot.closed, exact=exact)

    def reallocate(self, snapshot: Snapshot) -> Snapshot:
        """The latest snapshot, with the start and pseudo-measurements of the meters now in use."""
        allocation, circuit = self.allocate(snapshot), self._circuit
        value, sigma = snapshot.value.copy(), snapshot.sigma.copy()
        rows = snapshot.structure.pseudo_rows
        kva = allocation.power * circuit.injections.sign * circuit.base_kva
        value[rows], sigma[rows] = snapshot.structure.pseudo.values(kva)
        solved = allocation.iterations > 0
        return replace(
            snapshot, value=value, sigma=sigma, start=allocation.state, start_is_solved=solved
        )

    def _fit_circuit(self, switching: Switching) -> None:
        old = self._switching
        if old is None or (old.switches, old.taps) != (switching.switches, switching.taps):
            self._switching = self._bound = None
            self._circuit = build_circuit(self.network, switching.taps, switching.switches)
            self._laws = build_equations(self._circuit)
            self._relays = equipment.set_points(self._circuit)
        self._switching = switching

    def _fit_meters(self, table: MeterTable) -> None:
        old = self._bound
        same = (
            old is not None
            and (old.elements, old.phases) == (table.elements, table.phases)
            and all(
                np.array_equal(getattr(old, name), getattr(table, name))
                for name in ("kind", "element", "terminal", "phase", "id")
            )
        )
        if not same:
            self._bound = self._covered = None
            circuit = self._circuit
            self._meters = meters = bind(circuit, table)
            self._expected = screening.expected_sizes(circuit, meters)
            self._allocator = Allocator(circuit, self._laws, meters, self._relays, self.options)
        self._bound = table

    def _fit_structure(self, table: MeterTable, used: Bools) -> Structure:
        circuit, meters, options = self._circuit, self._meters, self.options
        covered = used & (meters.element >= circuit.first_injector)
        if self._covered is None or not np.array_equal(covered, self._covered):
            pseudo = pseudo_measurements(circuit, meters, covered, options)
            sources, held = equipment.source_priors(circuit, options)
            taps = equipment.tap_priors(circuit)
            metered = readings.Readings(
                quantities=meters.quantities,
                origin=np.full(len(table), readings.METER),
                id=table.id,
                kind=labels(kinds.KINDS)[meters.kind],
                element=meters.name,
                terminal=table.terminal,
                phase=meters.phase,
            )
            parts = (pseudo, self._relays, taps, sources)
            self._structure = Structure(
                circuit=circuit,
                laws=self._laws,
                options=options,
                readings=readings.concatenate(metered, *(part.readings for part in parts)),
                meters=meters,
                pseudo=pseudo,
                relays=self._relays,
                tap_priors=taps,
                source_priors=sources,
                limits=equipment.generator_limits(circuit),
                held=held,
            )
            self._covered = covered
        return self._structure


def with_tap_rows(snapshot: Snapshot) -> Snapshot:
    """Telemetry silences a tap's set point, and either of them its prior."""
    structure, used = snapshot.structure, snapshot.used.copy()
    told = np.zeros(len(snapshot.fixed_taps), bool)
    tap = structure.meters.tap
    told[tap[(tap >= 0) & used[: len(tap)]]] = True
    used[structure.relay_rows] &= ~told[structure.relays.subject]
    told[structure.relays.subject[used[structure.relay_rows]]] = True
    used[structure.tap_prior_rows] = ~told & np.isnan(snapshot.fixed_taps)
    return replace(snapshot, used=used if snapshot.barred is None else used & ~snapshot.barred)


def _in_model_units(circuit: Circuit, meters: Meters, table: MeterTable) -> tuple[Floats, Floats]:
    value, sigma = table.value.copy(), np.where(table.sigma > 0, table.sigma, 1.0)
    if table.per_unit.any():
        rows = np.flatnonzero(table.per_unit)
        nominal = meters.quantities.take(rows).values(circuit.nominal)
        node = meters.node[rows]
        # The two legs of a centre-tapped secondary are opposed, not 120 degrees apart.
        one_leg = np.abs(circuit.nominal[node]) * circuit.nodes.volts[node]
        span = np.where(np.isclose(nominal, 2 * one_leg, rtol=0.04), 2, 3**0.5)
        base = circuit.nodes.shown_volts[node] * np.where(meters.between_phases[rows], span, 1)
        value[rows], sigma[rows] = value[rows] * base, sigma[rows] * base
    rows = np.flatnonzero(meters.kind == kinds.PF)
    size, spread = np.abs(value[rows]), sigma[rows]
    widest, narrowest = np.arccos(np.clip([size - spread, size + spread], 0, 1))
    sigma[rows] = np.degrees(np.nan_to_num(widest - narrowest, nan=1.0)) / 2
    value[rows] = np.copysign(np.degrees(np.arccos(size)), value[rows])
    return value, sigma
