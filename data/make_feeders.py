"""Write this folder's JSON feeders: `python data/make_feeders.py`."""

from itertools import pairwise
from pathlib import Path

import bcdse_opt as bo
from bcdse_opt import devices as d

KV = 12.47
TRUNK = {"z": 0.24 + 0.40j, "z0": 0.52 + 1.22j, "b": 4.2, "rating_amps": 450}
RURAL = {"z": 0.55 + 0.45j, "z0": 0.85 + 1.30j, "b": 3.8, "rating_amps": 240}
CABLE = {"z": 0.21 + 0.12j, "z0": 0.80 + 0.40j, "b": 80.0, "rating_amps": 320}


def places(**coordinates):
    return [d.Bus(name, x=x, y=y) for name, (x, y) in coordinates.items()]


def three_lines():
    """Three lines and three loads. The loads are those of Houari (2014), table 9-1."""
    return d.network(
        d.source("source", "head", kv=KV),
        d.line("l1", "head", "bus1", km=6.0, **RURAL),
        d.line("l2", "bus1", "bus2", km=5.0, **RURAL),
        d.line("l3", "bus1", "bus3", km=6.5, **RURAL),
        d.load("load1", "bus1", kw=(269.9, 330.4, 221.7), kvar=(103.4, 139.8, 85.2)),
        d.load("load2", "bus2", kw=(82.8, 69.7, 89.7), kvar=(34.9, 29.5, 37.9)),
        d.load("load3", "bus3", kw=(35, 35, 35), kvar=(13, 13, 13)),
        places(head=(0, 0), bus1=(6, 0), bus2=(10, 3), bus3=(12, -2.5)),
        name="three_lines",
    )


def regulated_loop():
    """A loop with a regulator in each arm, a transformer and a capacitor."""
    return d.network(
        d.source("source", "head", kv=KV),
        d.line("l1", "head", "bus1", km=4.0, **TRUNK),
        d.line("l2", "bus1", "bus2", km=3.0, **RURAL),
        d.line("l3", "bus1", "bus3", km=3.5, **RURAL),
        d.regulator("north", "bus2", "bus4", kv=KV, position=(8, 7, 6), relay=d.Relay(121)),
        d.regulator("south", "bus3", "bus5", kv=KV, position=(8, 8, 6), relay=d.Relay(121)),
        d.line("l4", "bus4", "bus6", km=4.0, **RURAL),
        d.line("l5", "bus5", "bus6", km=3.0, **RURAL),
        d.transformer("t1", "bus6", "bus7", kv=(KV, 0.6), kva=1000, group="Dyn1", x_pct=4.5),
        d.capacitor("c1", "bus6", kv=KV, kvar=450),
        d.load("load1", "bus1", kw=(310, 340, 260), pf=0.92),
        d.load("load2", "bus2", kw=(150, 120, 130), pf=0.93),
        d.load("load3", "bus3", kw=(110, 130, 90), pf=0.93),
        d.load("load6", "bus6", kw=(210, 190, 180), pf=0.91),
        d.load("load7", "bus7", kw=(160, 150, 170), pf=0.92),
        places(head=(0, 0), bus1=(4, 0), bus2=(6.5, 1.5), bus3=(7, -1.5), bus4=(7, 1.6)),
        places(bus5=(7.5, -1.6), bus6=(10.3, -0.5), bus7=(11, -0.5)),
        name="regulated_loop",
    )


def overstated_branch():
    """A town loaded to 70 % of its connected kVA, and a long branch loaded to 15 %."""
    town = ["fork", "town1", "town2", "town3", "town4"]
    branch = ["fork", "branch1", "branch2", "branch3", "branch4"]
    return d.network(
        d.source("source", "head", kv=KV, pu=1.03),
        d.line("trunk", "head", "fork", km=2.0, **TRUNK),
        [d.line(b, a, b, km=0.9, **TRUNK) for a, b in pairwise(town)],
        [d.line(b, a, b, km=2.5, **RURAL) for a, b in pairwise(branch)],
        [d.load(bus, bus, kw=(230, 205, 215), pf=0.93, connected_kva=1000) for bus in town[1:]],
        [d.load(bus, bus, kw=(32, 38, 35), pf=0.93, connected_kva=750) for bus in branch[1:]],
        places(head=(0, 0), fork=(2, 0)),
        places(**{bus: (2 + 0.9 * k, 0) for k, bus in enumerate(town) if k}),
        places(**{bus: (2 + 1.5 * k, -2 * k) for k, bus in enumerate(branch) if k}),
        name="overstated_branch",
    )


def meshed():
    """A 20 kV cable network of three loops, with a generator and an on-load tap changer."""
    spans = {
        ("main", "north"): 2.2,
        ("main", "centre"): 1.8,
        ("main", "south"): 2.4,
        ("north", "centre"): 1.6,
        ("south", "centre"): 1.7,
        ("north", "port"): 2.6,
        ("centre", "works"): 2.0,
        ("works", "port"): 1.5,
    }
    return d.network(
        d.source("source", "grid", kv=110, fault_mva=2500),
        d.transformer(
            "main",
            "grid",
            "main",
            kv=(110, 20),
            kva=25_000,
            group="Dyn5",
            r_pct=0.4,
            x_pct=11,
            tap=d.TapChanger(winding=1, step=0.0125, low=-9, high=9, position=-3),
            relay=d.Relay(122.5, band_volts=2.4),
        ),
        [d.line(f"{a}_{b}", a, b, km=km, **CABLE) for (a, b), km in spans.items()],
        d.load("north", "north", kw=(900, 820, 860), pf=0.95),
        d.load("centre", "centre", kw=(1300, 1380, 1250), pf=0.94),
        d.load("south", "south", kw=(640, 700, 720), pf=0.96),
        d.load("port", "port", kw=(800, 760, 780), pf=0.90),
        d.load("works", "works", kw=2700, pf=0.88, connection="delta"),
        d.generator("chp", "works", kw=1500, kvar=300, rating_kva=2200, kw_limits=(0, 2000)),
        places(grid=(-0.5, 0), main=(0, 0), north=(1.5, 1.5), centre=(1.8, 0)),
        places(south=(1.6, -1.7), works=(3.8, 0), port=(4, 1.5)),
        name="meshed",
    )


def feeders():
    """Each feeder, by the name of its file."""
    builders = (three_lines, regulated_loop, overstated_branch, meshed)
    return {"demo": bo.demo_network()} | {build.__name__: build() for build in builders}


if __name__ == "__main__":
    for name, network in feeders().items():
        bo.write_network(network, Path(__file__).with_name(f"{name}.json"))
