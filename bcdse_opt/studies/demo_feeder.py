"""Millbrook: an invented 12.47 kV feeder that leaves a town and runs up a rural valley."""

from math import dist
from typing import Any

from bcdse_opt import devices as d
from bcdse_opt.network.elements import Element
from bcdse_opt.network.network import Network

KV = 12.47
_Conductor = dict[str, Any]

# Sequence impedances (ohms) and charging (microsiemens) per km, and the rating.
_HEAVY: _Conductor = {"z": 0.19 + 0.39j, "z0": 0.48 + 1.21j, "b": 4.3, "rating_amps": 530}
_MEDIUM: _Conductor = {"z": 0.37 + 0.45j, "z0": 0.66 + 1.28j, "b": 4.0, "rating_amps": 340}
_LIGHT: _Conductor = {"z": 0.70 + 0.49j, "z0": 1.10 + 1.55j, "b": 3.7, "rating_amps": 200}
_CABLE: _Conductor = {"z": 0.41 + 0.17j, "z0": 1.02 + 0.48j, "b": 75.0, "rating_amps": 220}

# Each run is its phases, its conductor and the buses that it passes.
_RUNS: list[tuple[str, _Conductor, str]] = [
    ("abc", _HEAVY, "head depot market church bridge junction ridge"),
    ("abc", _MEDIUM, "ridge_out orchard crossroads quarry"),
    ("abc", _MEDIUM, "market foundry mill"),
    ("abc", _CABLE, "depot clinic school"),
    ("abc", _MEDIUM, "junction dairy meadow"),
    ("abc", _MEDIUM, "crossroads solar"),
    ("ac", _LIGHT, "bridge ferry harbour"),
    ("a", _LIGHT, "harbour lighthouse"),
    ("b", _LIGHT, "church elm birch aspen"),
    ("c", _LIGHT, "orchard barn pond"),
    ("ab", _LIGHT, "quarry pass lodge"),
    ("b", _LIGHT, "lodge summit"),
]

# Kilometres east and north of the substation.
_PLACES = {
    "grid": (-0.5, 0.0),
    "substation": (-0.25, 0.0),
    "head": (0.0, 0.0),
    "depot": (0.9, 0.1),
    "market": (1.9, 0.0),
    "church": (2.9, 0.3),
    "bridge": (4.0, 0.2),
    "junction": (5.3, 0.5),
    "ridge": (6.6, 0.9),
    "ridge_out": (6.85, 0.95),
    "orchard": (8.3, 1.2),
    "crossroads": (9.8, 1.0),
    "quarry": (11.2, 1.5),
    "foundry": (2.1, -0.9),
    "mill": (2.9, -1.6),
    "mill_lv": (2.9, -1.95),
    "clinic": (0.8, 0.9),
    "school": (1.2, 1.6),
    "dairy": (5.4, -0.7),
    "meadow": (4.2, -1.5),
    "mill_tie": (3.2, -1.58),
    "solar": (10.1, 0.0),
    "ferry": (4.2, 1.3),
    "harbour": (4.8, 2.2),
    "lighthouse": (5.8, 2.8),
    "elm": (2.7, 1.1),
    "birch": (2.9, 1.9),
    "aspen": (2.4, 2.6),
    "aspen_lv": (2.1, 2.8),
    "barn": (8.1, 0.1),
    "pond": (8.5, -1.0),
    "pass": (11.6, 2.4),
    "lodge": (10.9, 3.1),
    "summit": (9.7, 3.3),
}

# Customers behind unmodelled service transformers: bus, phases, kW on each, power factor.
_LOADS = [
    ("depot", "abc", (70, 60, 65), 0.93),
    ("market", "abc", (140, 115, 130), 0.92),
    ("church", "abc", (45, 35, 55), 0.95),
    ("clinic", "abc", (80, 80, 75), 0.92),
    ("school", "abc", (60, 55, 70), 0.95),
    ("junction", "abc", (50, 40, 60), 0.95),
    ("dairy", "abc", (65, 60, 65), 0.88),
    ("meadow", "abc", (25, 30, 40), 0.95),
    ("ferry", "ac", (50, 65), 0.94),
    ("harbour", "ac", (75, 90), 0.92),
    ("lighthouse", "a", (55,), 0.96),
    ("elm", "b", (70,), 0.96),
    ("birch", "b", (85,), 0.96),
    ("orchard", "abc", (55, 45, 40), 0.93),
    ("crossroads", "abc", (70, 60, 65), 0.94),
    ("quarry", "abc", (120, 120, 120), 0.87),
    ("barn", "c", (45,), 0.93),
    ("pond", "c", (60,), 0.95),
    ("pass", "ab", (40, 20), 0.96),
    ("lodge", "ab", (85, 45), 0.95),
    ("summit", "b", (30,), 0.97),
]


def demo_network() -> Network:
    """A feeder of 34 buses and 4 MW, with two regulator banks and a normally open tie."""
    return d.network(
        d.source("source", "grid", kv=69, fault_mva=900, ground_fault_mva=750),
        d.transformer(
            "substation", "grid", "substation", kv=(69, KV), kva=10_000, group="Dyn1", r_pct=0.6
        ),
        d.regulator(
            "head",
            "substation",
            "head",
            kv=KV,
            position=(6, 5, 6),
            relay=d.Relay(122, ct_amps=400, r_volts=2, x_volts=4),
        ),
        d.regulator(
            "ridge", "ridge", "ridge_out", kv=KV, kva=4000, position=(3, 3, 4), relay=d.Relay(123)
        ),
        _lines(),
        d.line("meadow_tie", "meadow", "mill_tie", km=1.0, **_MEDIUM),
        d.switch("tie", "mill", "mill_tie", closed=False, rating_amps=400),
        d.capacitor("junction", "junction", kv=KV, kvar=600),
        d.generator("solar", "solar", kind="pvsystem", kw=420, rating_kva=600, kw_limits=(0, 600)),
        d.load("foundry", "foundry", kw=(150, 130, 140), pf=0.86, connection="delta"),
        d.transformer("mill", "mill", "mill_lv", kv=(KV, 0.48), kva=750, group="Dyn1", x_pct=5),
        d.load("mill", "mill_lv", kw=360, pf=0.9),
        d.centre_tap_transformer(
            "aspen", "aspen", "aspen_lv", coil_kv=(7.2, 0.24), kva=50, phases="b"
        ),
        d.load("aspen", "aspen_lv", phases="ab", kw=(14, 17), pf=0.96),
        [d.load(bus, bus, phases=phases, kw=kw, pf=pf) for bus, phases, kw, pf in _LOADS],
        [d.Bus(name, x=x, y=y) for name, (x, y) in _PLACES.items()],
        name="millbrook",
    )


def _lines() -> list[Element]:
    """Each span is named after the bus that it feeds."""
    return [
        d.line(b, a, b, km=round(dist(_PLACES[a], _PLACES[b]), 2), phases=phases, **conductor)
        for phases, conductor, buses in _RUNS
        for a, b in zip(buses.split(), buses.split()[1:], strict=False)
    ]
