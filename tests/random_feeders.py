"""Seeded random feeders as OpenDSS scripts, meters for them, and ways to restate both.

feeder = random_feeder(seed, meshed=True)
truth = feeder.solve()                    # by OpenDSS, with loads off their nominal values
meters = exact_meters(truth, seed)        # or sparse_meters
"""

import cmath
import math
from dataclasses import dataclass, field, replace
from random import Random

import numpy as np
import oracle
import pandas as pd

KV, LOW_KV = 12.47, 0.48
CONSTANT_POWER = "vminpu=0.5 vmaxpu=1.5"


@dataclass(frozen=True)
class End:
    """A terminal. Only a transformer's has settings."""

    bus: str
    nodes: str = "123"
    settings: str = ""
    relay: str = ""  # the settings of a RegControl that moves this winding's tap

    def __str__(self):
        return ".".join([self.bus, *self.nodes])


@dataclass(frozen=True)
class Part:
    kind: str
    name: str
    ends: tuple[End, ...]
    settings: str
    actual: str = ""  # how it differs in truth from what the script says

    @property
    def element(self):
        return f"{self.kind}.{self.name}"

    def commands(self):
        if self.kind != "transformer":
            buses = " ".join(f"bus{k}={end}" for k, end in enumerate(self.ends, 1))
            return [f"new {self.element} {buses} {self.settings}"]
        ends = list(enumerate(self.ends, 1))
        windings = " ".join(f"wdg={k} bus={end} {end.settings}" for k, end in ends)
        return [f"new {self.element} {self.settings} {windings}"] + [
            f"new regcontrol.{self.name} transformer={self.name} winding={k} {end.relay}"
            for k, end in ends
            if end.relay
        ]


@dataclass(frozen=True)
class Feeder:
    source: Part
    parts: tuple[Part, ...]

    @property
    def script(self):
        lines = [f"new circuit.random bus1={self.source.ends[0]} {self.source.settings}"]
        lines += [command for part in self.parts for command in part.commands()]
        return "\n".join([*lines, f"set voltagebases=[{KV} {LOW_KV}]", "calcvoltagebases", ""])

    def solve(self):
        edits = [f"edit {part.element} {part.actual}" for part in self.parts if part.actual]
        return oracle.solve(self.script, *edits)


def random_feeder(seed, meshed=False, buses=12):
    """A trunk with laterals, a regulator, service transformers, loads, capacitors and PV."""
    grower = _Grower(Random(seed))
    rng = grower.rng
    grower.line("head", grower.bus("123"))
    regulator_at = rng.randrange(buses // 2)
    for k in range(buses):
        if k == regulator_at:
            grower.regulator()
        grower.extend()
    for _ in range(rng.randint(1, 3) if meshed else 0):
        grower.tie()
    for bus, nodes in list(grower.primary.items())[1:]:
        grower.furnish(bus, nodes)
    for _ in range(rng.randint(1, 2)):
        grower.service()
    settings = (
        f"basekv={KV} pu={rng.uniform(0.98, 1.03):.4f} angle={rng.choice([0, 0, 30, -150, 180])} "
        "mvasc3=400 mvasc1=350"
    )
    return Feeder(Part("vsource", "source", (End("head"),), settings), tuple(grower.parts))


@dataclass
class _Grower:
    rng: Random
    parts: list[Part] = field(default_factory=list)
    primary: dict[str, str] = field(default_factory=lambda: {"head": "123"})  # bus: its nodes

    def add(self, kind, ends, settings, actual=""):
        self.parts.append(Part(kind, f"{kind[0]}{len(self.parts)}", tuple(ends), settings, actual))

    def bus(self, nodes):
        name = f"b{len(self.primary)}"
        self.primary[name] = nodes
        return name

    def some(self, nodes, count):
        return "".join(sorted(self.rng.sample(nodes, count)))

    def three_phase_bus(self):
        return self.rng.choice([b for b, nodes in self.primary.items() if len(nodes) == 3][1:])

    def line(self, start, finish, nodes="123", shortest=0.05):
        r, x = self.rng.uniform(0.15, 0.7), self.rng.uniform(0.3, 0.6)
        self.add(
            "line",
            [End(start, nodes), End(finish, nodes)],
            f"phases={len(nodes)} r1={r:.3f} x1={x:.3f} r0={2 * r:.3f} x0={3 * x:.3f} c1=10 c0=5 "
            f"length={self.rng.uniform(shortest, 1.5):.3f} units=km",
        )

    def extend(self):
        start = self.rng.choice([*list(self.primary)[1:][-4:], self.three_phase_bus()])
        have = self.primary[start]
        nodes = self.some(have, min(len(have), self.rng.choice([1, 2, 3, 3, 3])))
        self.line(start, self.bus(nodes), nodes)

    def tie(self):
        joined = {frozenset(end.bus for end in part.ends) for part in self.parts}
        while True:
            pair = self.rng.sample(list(self.primary), 2)
            nodes = "".join(n for n in self.primary[pair[0]] if n in self.primary[pair[1]])
            if nodes and frozenset(pair) not in joined:
                return self.line(*pair, nodes, shortest=1.0)

    def regulator(self):
        start, finish = self.three_phase_bus(), self.bus("123")
        for nodes in self.rng.choice([["123"], ["1", "2", "3"]]):
            coil = f"kv={KV if len(nodes) == 3 else 7.2} kva=3000 %r=0.005"
            relay = f"vreg={self.rng.uniform(120, 124):.1f} band=2 ptratio=60"
            ends = [End(start, nodes, coil), End(finish, nodes, coil, relay)]
            self.add("transformer", ends, f"phases={len(nodes)} xhl=0.1")

    def furnish(self, bus, nodes):
        if self.rng.random() < 0.75:
            self.load(bus, nodes, KV)
        if self.rng.random() < 0.15:
            self.add("capacitor", *self.connect(bus, nodes, KV, f"kvar={50 * len(nodes)}"))
        if self.rng.random() < 0.15:
            kw = self.rng.uniform(20, 150)
            ends, settings = self.connect(bus, nodes, KV, f"kw={kw:.1f} pf=1 {CONSTANT_POWER}")
            self.add("generator", ends, settings, f"kw={kw * self.rng.gauss(1, 0.1):.2f} pf=1")

    def connect(self, bus, nodes, kv, settings, wye=True):
        """A wye or a delta, on all three of the nodes or on fewer."""
        count = self.rng.choice([n for n in (1, 2, 3, 3) if (1 if wye else 2) <= n <= len(nodes)])
        delta = count == 2 or (count == 3 and not (wye and self.rng.random() < 0.6))
        used = "".join(self.rng.sample(nodes, 2)) if count == 2 else self.some(nodes, count)
        return [End(bus, used)], (
            f"phases={3 if count == 3 else 1} conn={'delta' if delta else 'wye'} "
            f"kv={kv / math.sqrt(3) if count == 1 else kv:.4f} {settings}"
        )

    def load(self, bus, nodes, kv, wye=True):
        kw, pf = self.rng.uniform(20, 200), self.rng.uniform(0.85, 0.98)
        settings = f"kw={kw:.1f} pf={pf:.3f} model={self.rng.choice([1, 1, 2, 5])} {CONSTANT_POWER}"
        actual = f"kw={kw * self.rng.gauss(1, 0.12):.2f} pf={pf:.3f}"
        self.add("load", *self.connect(bus, nodes, kv, settings, wye), actual)

    def service(self):
        high, low = self.rng.choice(
            [("delta", "wye"), ("delta", "wye"), ("wye", "wye"), ("delta", "delta")]
        )
        bus = f"lv{len(self.parts)}"
        ends = [
            End(self.three_phase_bus(), "123", f"conn={high} kv={KV} kva=750 %r=0.5"),
            End(bus, "123", f"conn={low} kv={LOW_KV} kva=750 %r=0.5"),
        ]
        self.add("transformer", ends, "phases=3 xhl=4.5 %noloadloss=0")
        self.load(bus, "123", LOW_KV, wye=low == "wye")


def exact_meters(truth, seed):
    """Readings of every kind, with no error, that fix the whole state."""
    rng = Random(seed)
    rows = []
    for bus, node in rng.sample(_primary_nodes(truth), 4):
        v = truth.voltages[bus, node]
        rows += [("v", f"bus.{bus}", None, oracle.PHASES[node], abs(v), 1e-4 * abs(v))]
        rows += [("v_angle", f"bus.{bus}", None, oracle.PHASES[node], _degrees(v), 0.01)]
    for bus in rng.sample([bus for bus in truth.base_volts if _has(truth, bus, 1, 2)], 2):
        v = truth.voltages[bus, 1] - truth.voltages[bus, 2]
        rows += [("v", f"bus.{bus}", None, "ab", abs(v), 1e-4 * abs(v))]
    for key in rng.sample(_loaded_ports(truth), 5):
        place, i, s = (*key[:2], oracle.PHASES[key[2]]), truth.currents[key], truth.powers[key]
        rows += [("i", *place, abs(i), 1e-4 * abs(i)), ("i_angle", *place, _degrees(i), 0.01)]
        rows += _power_rows(place, s) + _power_rows((*key[:2], ""), truth.total_power(*key[:2]))
    rows += [("tap", name, None, "", at, 0.1) for name, at in list(truth.taps.items())[:1]]
    return _table(truth.meters().drop(columns="id").to_numpy().tolist() + rows)


def sparse_meters(truth, seed, noise=1.0):
    """The head's voltages and flows, and a few meters further out. No load is metered."""
    rng = Random(seed)
    rows = []
    for bus, node in [("head", n) for n in (1, 2, 3)] + rng.sample(_primary_nodes(truth), 4):
        v = abs(truth.voltages[bus, node])
        rows.append(("v", f"bus.{bus}", None, oracle.PHASES[node], v, v * 0.002))
    ports = _loaded_ports(truth)
    for key in [key for key in ports if key[:2] == ("line.l0", 1)] + rng.sample(ports, 2):
        s, place = truth.powers[key], (*key[:2], oracle.PHASES[key[2]])
        rows += [("p", *place, s.real, 0.01 * abs(s)), ("q", *place, s.imag, 0.01 * abs(s))]
    for key in rng.sample(ports, 3):
        i = abs(truth.currents[key])
        rows.append(("i", *key[:2], oracle.PHASES[key[2]], i, 0.015 * i))
    table = _table(rows)
    table["value"] += noise * table["sigma"] * [rng.gauss(0, 1) for _ in rows]
    return table


def _degrees(phasor):
    return math.degrees(cmath.phase(phasor))


def _has(truth, bus, *nodes):
    return all((bus, node) in truth.voltages for node in nodes)


def _primary_nodes(truth):
    return [(bus, node) for bus, node in truth.voltages if truth.base_volts[bus] > 1e3]


def _loaded_ports(truth):
    lines = (key for key in truth.currents if key[0].startswith("line."))
    return [key for key in lines if abs(truth.currents[key]) > 0.5]


def _power_rows(place, s):
    pf, sigma = math.copysign(s.real / abs(s), s.real * s.imag), 1e-4 * abs(s)
    values = {"p": (s.real, sigma), "q": (s.imag, sigma), "s": (abs(s), sigma), "pf": (pf, 1e-3)}
    return [(kind, *place, *reading) for kind, reading in values.items()]


def _table(rows):
    table = pd.DataFrame(rows, columns=["kind", "element", "terminal", "phase", "value", "sigma"])
    table.insert(0, "id", [f"m{k}" for k in range(len(table))])
    return table.astype({"terminal": "Int64", "sigma": float})


@dataclass(frozen=True)
class Restated:
    """The same feeder and readings in other words."""

    feeder: Feeder
    meters: pd.DataFrame
    old_names: dict[str, str] = field(default_factory=dict)  # of buses and elements, by new name
    turned: frozenset[str] = frozenset()  # the elements whose terminals changed places


def renamed(feeder, meters, seed):
    """New names for every bus and element, which sort in another order."""
    rng = Random(seed)
    buses = sorted({end.bus for part in feeder.parts for end in part.ends})
    numbers = iter(rng.sample(range(1, 2000), len(buses) + len(feeder.parts)))
    fresh = (f"{number}{rng.choice(['', '', 'a', '_x'])}" for number in numbers)
    bus_names = {bus: next(fresh) for bus in buses}

    def rename(part, name):
        ends = tuple(replace(end, bus=bus_names[end.bus]) for end in part.ends)
        return replace(part, name=name, ends=ends)

    parts = tuple(rename(part, next(fresh)) for part in feeder.parts)
    names = {old.element: new.element for old, new in zip(feeder.parts, parts, strict=True)}
    places = names | {f"bus.{old}": f"bus.{new}" for old, new in bus_names.items()}
    return Restated(
        Feeder(rename(feeder.source, "source"), parts),
        meters.assign(element=meters["element"].map(places).str.upper()),
        {new: old for old, new in (names | bus_names).items()},
    )


def reordered(feeder, meters, seed):
    """Elements and readings shuffled."""
    parts = tuple(Random(seed).sample(feeder.parts, len(feeder.parts)))
    return Restated(replace(feeder, parts=parts), meters.sample(frac=1, random_state=seed))


def reversed_ends(feeder, meters, seed):
    """About half of the lines and transformers entered from their other end."""
    rng = Random(seed)
    turned = frozenset(p.element for p in feeder.parts if len(p.ends) == 2 and rng.random() < 0.5)
    parts = tuple(replace(p, ends=p.ends[::-1]) if p.element in turned else p for p in feeder.parts)
    terminal = meters["terminal"].mask(meters["element"].isin(turned), 3 - meters["terminal"])
    return Restated(replace(feeder, parts=parts), meters.assign(terminal=terminal), turned=turned)


def phasors(table, size):
    """A result table's column `size` with its angles, as complex numbers."""
    return table[size].to_numpy() * np.exp(1j * np.radians(table["angle_deg"].to_numpy()))


def voltage_error(result, truth):
    """The largest distance from OpenDSS's voltage phasors, in per unit. No node may be missing."""
    table = result.voltages
    places = zip(table["bus"], table["phase"], strict=True)
    found = dict(zip(places, phasors(table, "v_volts"), strict=True))
    return np.max(
        [
            abs(found[bus, oracle.PHASES[node]] - v) / (truth.base_volts[bus] or 1e3)
            for (bus, node), v in truth.voltages.items()
        ]
    )


def current_error(result, truth):
    """The largest distance from OpenDSS's branch current phasors, in amperes."""
    table = result.branches
    places = zip(table["element"], table["terminal"], table["phase"], strict=True)
    found = dict(zip(places, phasors(table, "i_amps"), strict=True))
    return np.max(
        [
            abs(found[element, terminal, oracle.PHASES[node]] - i)
            for (element, terminal, node), i in truth.currents.items()
            if node and element.startswith(("line.", "transformer."))
        ]
    )
