"""The elements of a feeder, in engineering units.

A node is one conductor of a bus: 1, 2 and 3 are phases a, b and c, 4 is the neutral and 0 is
ground. Names are held in lower case.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import ClassVar, Literal

Matrix = tuple[tuple[complex, ...], ...]
NodePair = tuple[int, int]

PHASE_NAMES = {1: "a", 2: "b", 3: "c", 4: "n"}


def phase_name(node: int) -> str:
    """The name that tables give to a node number."""
    return PHASE_NAMES.get(node) or str(node)


@dataclass(frozen=True, slots=True)
class Bus:
    """What is known of a bus beyond its name. A bus needs no entry to be used by an element."""

    name: str
    kv: float | None = None  # base, line to line; by default it follows the transformer ratios
    x: float | None = None
    y: float | None = None


@dataclass(frozen=True, slots=True)
class Source:
    """A balanced voltage behind an impedance, between ground and `nodes`."""

    name: str
    bus: str
    kv: float  # line to line, also for a single-phase source: each phase has kv / sqrt(3)
    z_ohms: Matrix
    nodes: tuple[int, ...] = (1, 2, 3)
    pu: float = 1.0
    angles_deg: tuple[float, ...] = (0.0, -120.0, 120.0)
    enabled: bool = True
    kind: ClassVar[str] = "vsource"


@dataclass(frozen=True, slots=True)
class Line:
    """Coupled conductors in series: a line, cable, switch, reactor or series capacitor."""

    name: str
    from_bus: str
    to_bus: str
    z_ohms: Matrix  # all zeros for an ideal switch
    from_nodes: tuple[int, ...] = (1, 2, 3)
    to_nodes: tuple[int, ...] = (1, 2, 3)
    y_siemens: Matrix = ()  # charging of the whole length; half stands at each end
    rating_amps: float | None = None
    length_km: float | None = None
    open_ends: tuple[NodePair, ...] = ()  # (terminal, conductor), both counted from 1
    enabled: bool = True
    kind: Literal["line", "reactor", "capacitor"] = "line"
    code: str = ""  # its type: lines of one type share an error in their impedance
    switch: bool = False  # it may stand otherwise than recorded; so may any of no impedance
    stated_length: float | None = field(default=None, compare=False)  # in its OpenDSS file's unit


@dataclass(frozen=True, slots=True)
class Shunt:
    """An admittance matrix between `nodes` and ground: a capacitor bank or a shunt reactor."""

    name: str
    bus: str
    y_siemens: Matrix  # when closed
    nodes: tuple[int, ...] = (1, 2, 3)
    closed: bool = True
    enabled: bool = True
    kind: Literal["capacitor", "reactor"] = "capacitor"
    controlled: bool = False  # a control switches it, so `closed` is only a guess


@dataclass(frozen=True, slots=True)
class Winding:
    """One coil on each core of a transformer. A connection is only a choice of node pairs."""

    bus: str
    coils: tuple[NodePair, ...]  # (dotted end, other end) on each core
    kv: float  # across one coil
    r_pct: float = 0.0  # on the transformer's kVA
    ratio: float = 1.0  # a fixed multiplier of the turns
    return_bus: str | None = None  # where the other ends lie, if not on `bus` (closed delta)
    ground_siemens: tuple[tuple[int, complex], ...] = ()  # (node, admittance to ground)
    rating_amps: float | None = None  # of a terminal conductor; by default from the kVA


@dataclass(frozen=True, slots=True)
class TapControl:
    """A relay that holds `|V / pt_ratio - (r + jx) I / ct_amps|` within a band about `volts`."""

    volts: float
    band_volts: float
    pt_ratio: float
    winding: int = 2  # where V and the outgoing I are sensed, from 1
    cores: tuple[int, ...] = (1,)  # whose coils are sensed, from 1
    combine: Literal["mean", "min", "max"] = "mean"  # of several cores
    ct_amps: float = 1.0
    r_volts: float = 0.0
    x_volts: float = 0.0
    remote_bus: str | None = None  # senses V there instead, with no compensation
    remote_nodes: tuple[NodePair, ...] = ()  # one pair for each of `cores`
    name: str = field(default="", compare=False)  # of its RegControl, where it has one


@dataclass(frozen=True, slots=True)
class TapChanger:
    """Multiplies the turns of a winding by `1 + step * position`."""

    winding: int = 2  # from 1
    step: float = 0.00625  # negative on the source side of a type B regulator
    low: int = -16
    high: int = 16
    position: float = 0.0
    cores: tuple[int, ...] = ()  # from 1; all of them when empty (ganged)
    label: str = ""  # tells the changers of one transformer apart, such as "a" or "ab"
    automatic: bool = False  # on load, so estimated by default
    control: TapControl | None = None


@dataclass(frozen=True, slots=True)
class Transformer:
    """Identical cores, each carrying one coil of every winding. Regulators are transformers."""

    name: str
    windings: tuple[Winding, ...]
    kva: float  # of all cores together
    x_pct: tuple[float, ...]  # between windings 1-2, 1-3, ..., 2-3, ...
    no_load_loss_pct: float = 0.0  # this and the magnetising current stand on winding 2
    magnetising_pct: float = 0.0
    taps: tuple[TapChanger, ...] = ()
    ties: tuple[int, ...] = ()  # nodes wired straight from winding 1 to 2 (open delta)
    open_ends: tuple[NodePair, ...] = ()  # (winding, node)
    enabled: bool = True
    kind: ClassVar[str] = "transformer"


@dataclass(frozen=True, slots=True)
class VoltageResponse:
    """How a power flow varies P and Q with voltage. The estimator needs none of it.

    Between `v_min` and `v_max`, power is nominal times the sum of `share * v ** exponent`. Beyond
    them the device is the impedance that draws `edge_exponent`'s power at that edge (or, where
    that is None, the power of the terms), and below `v_low` it is its nominal impedance, with the
    current interpolated between `v_low` and `v_min`.
    """

    p_terms: tuple[tuple[float, float], ...] = ((1.0, 0.0),)  # (share, exponent)
    q_terms: tuple[tuple[float, float], ...] = ((1.0, 0.0),)
    v_min: float = 0.0
    v_max: float | None = None
    v_low: float = 0.0
    edge_exponent: float | None = None


@dataclass(frozen=True, slots=True)
class Load:
    """An unknown current in each branch. The nominal powers are only a first guess."""

    name: str
    bus: str
    branches: tuple[NodePair, ...]  # (1, 0) is a to ground, (1, 2) is a to b
    kw: tuple[float, ...]  # consumed by each branch
    kvar: tuple[float, ...]
    kv: float | None = None  # rated, across a branch; by default from the bus's base
    response: VoltageResponse = VoltageResponse()
    connected_kva: float | None = None
    kwh: float | None = None
    customers: float | None = None
    enabled: bool = True
    kind: ClassVar[str] = "load"


@dataclass(frozen=True, slots=True)
class Generator:
    """As a load, but its powers count as produced: a machine, a PV system or a battery."""

    name: str
    bus: str
    branches: tuple[NodePair, ...]
    kw: tuple[float, ...]
    kvar: tuple[float, ...]
    kv: float | None = None
    response: VoltageResponse = VoltageResponse()
    rating_kva: float | None = None
    kw_limits: tuple[float, float] | None = None  # on the total; the estimate respects them
    kvar_limits: tuple[float, float] | None = None
    equal_currents: bool = False  # the branch currents have one magnitude
    hold_pu: float | None = None  # a power flow holds the mean branch voltage here
    enabled: bool = True
    kind: Literal["generator", "pvsystem", "storage"] = "generator"


Element = Source | Line | Shunt | Transformer | Load | Generator


def key(element: Element) -> str:
    """The name that meters, models and results use, such as `line.650632`."""
    return f"{element.kind}.{element.name}"


def tap_key(transformer: Transformer, changer: TapChanger) -> str:
    """The name of a tap: its transformer's, with the label where it has one."""
    return key(transformer) + (f".{changer.label}" if changer.label else "")
