"""Pseudo-measurements: what is assumed of each load and generator where no meter tells.

A branch gets two rows, P and `Q - ratio * P`. A meter that gives its size takes the place of the
first, and one that gives its power factor the place of the second. A meter on the total of several
branches leaves only their balance to be assumed.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bcdse_opt.arrays import Bools, Complexes, Floats, Ints, labels, runs, total
from bcdse_opt.measurements import table as kinds
from bcdse_opt.measurements.binding import Meters
from bcdse_opt.measurements.quantities import Terms
from bcdse_opt.measurements.readings import PSEUDO, Readings, assumed
from bcdse_opt.network.circuit import Circuit
from bcdse_opt.options import Options

LEAST_RATIO = 0.1  # of Q to P, for its sigma: a unity power factor is not known exactly
LEAST_LEVEL = 0.05  # of the nominal power, for its sigma


@dataclass(frozen=True)
class Coverage:
    """Which injections a meter reads on their own, or together with the rest of their device."""

    branch: Bools
    device: Bools
    delta: Bools  # all three line conductors of a delta


@dataclass(frozen=True)
class PseudoMeasurements:
    """Row `row` holds the real part of `weight` times the kVA of `injection`, summed."""

    readings: Readings
    subject: Ints  # the injection that each row is about
    row: Ints
    injection: Ints
    weight: Complexes
    spread: Floats  # sigma, as a share of the subject's size
    least: Floats  # kVA: the subject's size for its sigma is never less
    reactive: Bools  # the subject is sized by its Q

    @property
    def circulating(self) -> Bools:
        """The rows on the current inside a delta, which nothing outside it depends on."""
        return np.isin(self.readings.kind, ("p_circulating", "q_circulating"))

    def values(self, kva: Complexes) -> tuple[Floats, Floats]:
        """Each row's value and sigma, given a guess at every injection (users' signs)."""
        value = total(self.row, (self.weight * kva[self.injection]).real, len(self.subject))
        size = np.abs(np.where(self.reactive, kva.imag[self.subject], kva.real[self.subject]))
        return value, self.spread * np.maximum(size, self.least)


def branch_of(circuit: Circuit, meters: Meters) -> Ints:
    """The one injection that each meter reads, or -1."""
    injections, ports = circuit.injections, circuit.ports
    count = np.bincount(injections.element, minlength=len(circuit.elements))
    only = np.where(count == 1, np.searchsorted(injections.element, np.arange(len(count))), -1)
    first_entry = ports.current.indices[ports.current.indptr[:-1].clip(max=ports.current.nnz - 1)]
    alone = (np.diff(ports.current.indptr) == 1) & (first_entry >= circuit.equations)
    of_port = np.where(alone, first_entry - circuit.equations, -1)
    is_flow = (meters.kind >= kinds.I) & (meters.kind <= kinds.PF)
    branch = np.where(meters.port >= 0, of_port[meters.port], only[meters.element])
    return np.where(is_flow, np.where(meters.injection >= 0, meters.injection, branch), -1)


def _coverage(circuit: Circuit, meters: Meters, branch: Ints, chosen: Bools) -> Coverage:
    element, size = circuit.injections.element, len(circuit.elements)
    own = np.zeros(len(element), bool)
    own[branch[chosen & (branch >= 0)]] = True
    shared = chosen & (branch < 0) & (meters.element >= circuit.first_injector)
    whole = np.bincount(meters.element[shared & (meters.port < 0)], minlength=size) > 0
    ports = np.unique(meters.port[shared & (meters.port >= 0)])
    lines = np.bincount(circuit.ports.element[ports], minlength=size)
    delta = (lines == 3) & (np.bincount(element, minlength=size) == 3)
    return Coverage(own, whole[element], delta[element])


def pseudo_measurements(
    circuit: Circuit, meters: Meters, reporting: Bools, options: Options
) -> PseudoMeasurements:
    """The rows that these reporting meters leave necessary."""
    injections, branch = circuit.injections, branch_of(circuit, meters)
    live = circuit.live[circuit.injection_states]
    gives_size = reporting & np.isin(meters.kind, (kinds.P, kinds.S, kinds.I))
    gives_shape = reporting & np.isin(meters.kind, (kinds.Q, kinds.PF))
    size, shape = (_coverage(circuit, meters, branch, m) for m in (gives_size, gives_shape))

    kva = injections.nominal * injections.sign * circuit.base_kva
    reactive = np.abs(kva.imag) > 3 * np.abs(kva.real)
    ratio = np.divide(kva.imag, kva.real, out=np.zeros(len(kva)), where=~reactive & (kva != 0))
    least = _least_sizes(circuit, kva)
    nominal = np.maximum(np.abs(kva.real), least)
    p_spread = np.where(injections.sign > 0, options.load_error_pct, options.generator_error_pct)
    q_spread = options.ratio_error_pct * np.maximum(np.abs(ratio), LEAST_RATIO)
    q_spread = np.where(reactive | (kva == 0), p_spread, q_spread)
    sized = np.where(reactive, np.maximum(np.abs(kva.imag), least), nominal)
    q_spread = np.maximum(q_spread, 300 * _held_voltage_sigmas(circuit) / sized)

    # Each holds subjects, a kind, which are sized by Q, spreads, and terms: row, injection, weight.
    blocks: list[tuple] = []
    for cover, kind, part, spread, by_q in (
        (size, "p", np.ones(len(kva), complex), p_spread / 300, np.zeros(len(kva), bool)),
        (shape, "q_ratio", -1j - ratio, q_spread / 300, reactive),
    ):
        left = live & ~cover.branch & ~(cover.delta & size.delta)
        plain = np.flatnonzero(left & ~cover.device)
        blocks.append((plain, kind, by_q, spread[plain], np.arange(len(plain)), plain, part[plain]))

        # Helmert's contrasts, each branch against the mean of the later ones, are independent.
        rest = np.flatnonzero(left & cover.device)
        owner = injections.element[rest]
        later = np.searchsorted(owner, owner, side="right") - np.arange(len(rest)) - 1
        at, later = np.flatnonzero(later), later[later > 0]
        row, place = runs(later + 1)
        subject, other = rest[at], rest[at[row] + place]
        share = np.where(place == 0, 1, -nominal[subject[row]] / nominal[other] / later[row])
        widened = spread[subject] * np.sqrt(1 + 1 / later)
        blocks.append((subject, f"{kind}_balance", by_q, widened, row, other, share * part[other]))

    # Meters on the lines of a delta cannot see a current that circulates within it.
    ring = np.flatnonzero(live & size.delta & shape.delta & ~size.branch)
    _, first, row = np.unique(injections.element[ring], return_index=True, return_inverse=True)
    turn = np.exp(-1j * np.angle(circuit.across(circuit.nominal)[ring]))
    for kind, part in (("p_circulating", turn), ("q_circulating", -1j * turn)):
        wide = np.ones(len(first))
        blocks.append((ring[first], kind, reactive, wide, row, ring, part))

    starts = np.cumsum([0] + [len(block[0]) for block in blocks])
    subject, spread, injection, weight = (
        np.concatenate([block[k] for block in blocks]) for k in (0, 3, 5, 6)
    )
    row = np.concatenate([block[4] + at for block, at in zip(blocks, starts, strict=False)])
    terms = Terms(circuit)
    terms.branch_power(row, injection, weight)
    readings = assumed(
        terms.finish(np.zeros(len(subject), int)),
        PSEUDO,
        np.repeat(labels([block[1] for block in blocks]), np.diff(starts)),
        circuit.names[injections.element[subject]],
        circuit.pair_names(injections.start[subject], injections.finish[subject]),
    )
    by_q = np.concatenate([block[2][block[0]] for block in blocks])
    return PseudoMeasurements(
        readings, subject, row, injection, weight, spread, least[subject], by_q
    )


def _held_voltage_sigmas(circuit: Circuit) -> Floats:
    """A generator that holds its voltage gives whatever Q that takes, and not its nominal one."""
    sigmas = np.zeros(len(circuit.injections.sign))
    first = len(circuit.elements) - len(circuit.network.generators)
    for element, generator in enumerate(circuit.network.generators, first):
        if generator.hold_pu is not None:
            low, high = generator.kvar_limits or (-np.inf, np.inf)
            reach = min((high - low) / 2, generator.rating_kva or np.inf, 3 * circuit.base_kva)
            sigmas[circuit.injections.element == element] = reach / 2 / len(generator.branches)
    return sigmas


def _least_sizes(circuit: Circuit, kva: Complexes) -> Floats:
    """A generator is doubted in proportion to its rating, and a load of 0 kW to a typical one."""
    size = np.abs(kva)
    typical = np.median(size[size > 0]) if size.any() else circuit.base_kva / 100
    least = LEAST_LEVEL * np.where(size > 0, size, typical)
    generators = circuit.network.generators
    ratings = [(g.rating_kva or 0.0) / len(g.branches) for g in generators for _ in g.branches]
    produced = circuit.injections.sign < 0
    least[produced] = np.maximum(least[produced], ratings)
    return least
