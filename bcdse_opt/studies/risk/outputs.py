"""What has a limit: each voltage, each current, and the power drawn from the supply."""

from __future__ import annotations

from dataclasses import dataclass, fields

import numpy as np
import pandas as pd
from scipy import sparse

from bcdse_opt.arrays import Complexes, Floats, Ints, Labels
from bcdse_opt.errors import InputError
from bcdse_opt.measurements.quantities import MAGNITUDE, REAL, Quantities, Terms
from bcdse_opt.network.circuit import Circuit
from bcdse_opt.network.conditioning import DEAD
from bcdse_opt.results.layout import Layout

Range = tuple[float, float]


@dataclass(frozen=True)
class Limits:
    voltage_limits: Range
    kw_limits: Range | None
    kvar_limits: Range | None
    capability: Range  # of Q over the rating, where the feeder gives no limits

    def __post_init__(self) -> None:
        for field in fields(self):
            given = getattr(self, field.name)
            try:
                low, high = (-np.inf, np.inf) if given is None else given
                valid = bool(-np.inf <= low < high)
            except (TypeError, ValueError):
                valid = False
            if not valid:
                raise InputError(f"{field.name}={given!r}: give two numbers, low and then high")
        if self.capability is None or not -1 <= self.capability[0] <= 0 <= self.capability[1] <= 1:
            raise InputError(
                f"capability={self.capability!r}: give shares of the rating, one from -1 to 0 and "
                "one from 0 to 1"
            )


@dataclass(frozen=True)
class Outputs:
    """The voltages in per unit, then the supply's kW and kvar, then the currents in amperes."""

    quantities: Quantities
    low: Floats
    high: Floats
    unit: Floats  # about one per unit of each
    labels: dict[str, pd.DataFrame]  # of the tables `voltages`, `exchange` and `branches`
    names: Labels
    nodes: Ints  # of the voltages

    def __len__(self) -> int:
        return len(self.low)

    def rows(self, table: str) -> slice:
        sizes = [len(frame) for frame in self.labels.values()]
        at = list(self.labels).index(table)
        return slice(sum(sizes[:at]), sum(sizes[: at + 1]))

    def across(self, state: Complexes) -> sparse.csr_array:
        """As `quantities.jacobian`, but at right angles to each phasor."""
        q = self.quantities
        turn = -1j * np.exp(-1j * np.angle(q.phasors(state)))
        return Quantities(0 * q.shape, q.row, q.weight * turn[q.row], q.a, q.b).jacobian(state)


def find_outputs(circuit: Circuit, state: Complexes, limits: Limits) -> Outputs:
    """Voltages are those that customers get: against the neutral, or between ungrounded phases."""
    nodes, ports, layout, terms = circuit.nodes, circuit.ports, Layout(circuit), Terms(circuit)
    against = np.zeros(len(nodes), int)
    against[circuit.service_pairs[0]] = circuit.service_pairs[1]
    node = nodes.shown[(nodes.number[nodes.shown] <= 3) & (np.abs(state[nodes.shown]) > DEAD)]
    other = against[node]
    base = nodes.shown_volts[node] * np.where((other > 0) & (nodes.number[other] <= 3), 3**0.5, 1)
    terms.voltage(np.arange(len(node)), node, other, 1 / base)
    terms.power(len(node), layout.supply)
    terms.power(len(node) + 1, layout.supply, -1j)
    carries = ports.element[layout.ports] < circuit.first_bank
    carries &= circuit.live[ports.node[layout.ports]]
    port, rating = layout.ports[carries], layout.rating[carries]
    terms.current(len(node) + 2 + np.arange(len(port)), port)

    counts = [len(node), 1, 1, len(port)]
    given = (limits.voltage_limits, limits.kw_limits, limits.kvar_limits, None)
    low, high = np.repeat([(-np.inf, np.inf) if x is None else x for x in given], counts, 0).T
    high[len(node) + 2 :] = np.where(np.isnan(rating), np.inf, rating)
    bus, phase = circuit.buses[nodes.bus[node]], circuit.pair_names(node, other)
    element, conductor = circuit.names[ports.element[port]], nodes.phase[ports.node[port]]
    terminal = ports.terminal[port]
    return Outputs(
        quantities=terms.finish(np.repeat([MAGNITUDE, REAL, REAL, MAGNITUDE], counts)),
        low=low,
        high=high,
        unit=np.r_[np.ones(len(node)), [3 * circuit.base_kva] * 2, np.nan_to_num(rating, nan=1)],
        labels={
            "voltages": pd.DataFrame({"bus": bus, "phase": phase}),
            "exchange": pd.DataFrame({"quantity": ["p_kw", "q_kvar"]}),
            "branches": pd.DataFrame(
                {"element": element, "terminal": terminal, "phase": conductor}
            ),
        },
        nodes=node,
        names=np.r_[
            "bus." + bus + "." + phase,
            ["exchange.p_kw", "exchange.q_kvar"],
            element + "." + terminal.astype(str).astype(object) + "." + conductor,
        ],
    )
