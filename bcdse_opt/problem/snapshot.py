"""One estimation problem: its structure, which snapshots share, and one snapshot's numbers."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bcdse_opt.arrays import Bools, Complexes, Floats, Ints
from bcdse_opt.measurements.binding import Meters
from bcdse_opt.measurements.readings import Readings
from bcdse_opt.measurements.table import MeterTable
from bcdse_opt.network.circuit import Circuit
from bcdse_opt.network.equations import Equations
from bcdse_opt.options import Options
from bcdse_opt.priors.equipment import Assumptions, Limits
from bcdse_opt.priors.loads import PseudoMeasurements


@dataclass(frozen=True, eq=False, repr=False)
class Structure:
    """The rows are the meters, pseudo-measurements, set points, tap priors and source priors."""

    circuit: Circuit
    laws: Equations
    options: Options
    readings: Readings
    meters: Meters
    pseudo: PseudoMeasurements
    relays: Assumptions
    tap_priors: Assumptions
    source_priors: Assumptions
    limits: Limits
    held: Ints  # states that keep their starting value

    @property
    def pseudo_rows(self) -> Ints:
        return len(self.meters) + np.arange(len(self.pseudo.subject))

    @property
    def relay_rows(self) -> Ints:
        return len(self.meters) + len(self.pseudo.subject) + np.arange(len(self.relays.value))

    @property
    def tap_prior_rows(self) -> Ints:
        last = len(self.readings) - len(self.source_priors.value)
        return np.arange(last - len(self.circuit.taps), last)


@dataclass(frozen=True, eq=False, repr=False)
class Snapshot:
    """A power factor is held as its angle in degrees, which is smooth through unity."""

    structure: Structure
    table: MeterTable
    value: Floats
    sigma: Floats
    used: Bools
    closed: Bools  # each bank
    start: Complexes
    start_is_solved: bool  # by a power flow; otherwise its voltages are only nominal
    implausible: Bools  # of the meters
    expected: Floats  # their nominal size, by which that was judged
    fixed_taps: Floats  # NaN where the tap is estimated
    barred: Bools | None = None  # the rows that a modeller switched off
    lifted: bool = False  # to be solved without the limits and fixed taps of a modeller

    @property
    def circuit(self) -> Circuit:
        return self.structure.circuit
