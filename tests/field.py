"""A feeder file, the ways in which its field can differ, and smart meters on all its loads."""

import pandas as pd

SCRIPT = """
new circuit.valley bus1=head basekv=12.47 pu=1.03 mvasc3=300 mvasc1=250
new linecode.three nphases=3 units=km r1=0.3 x1=0.4 r0=0.6 x0=1.2 c1=9 c0=4
new linecode.one nphases=1 units=km rmatrix=[0.8] xmatrix=[0.7] cmatrix=[7]
new line.trunk bus1=head bus2=fork linecode=three length=2 units=km
new line.north1 bus1=fork bus2=n1 linecode=three length=2.5 units=km
new line.section bus1=n1 bus2=n1b switch=yes
new line.north2 bus1=n1b bus2=n2 linecode=three length=2 units=km
new line.south1 bus1=fork bus2=s1 linecode=three length=1.5 units=km
new line.south2 bus1=s1 bus2=s2 linecode=three length=1 units=km
new line.tie bus1=s2 bus2=n2 switch=yes
new line.lane bus1=n2.2 bus2=lane.2 phases=1 linecode=one length=1.5 units=km
new line.track bus1=s1.1 bus2=track.1 phases=1 linecode=one length=1 units=km
new transformer.shop buses=[s2 shop] conns=[wye wye] kvs=[12.47 0.48] kvas=[500 500] xhl=4
new capacitor.bank bus1=n1 kv=12.47 kvar=600
new load.fork bus1=fork kv=12.47 kw=500 pf=0.93 vminpu=0.7
new load.n1 bus1=n1 kv=12.47 kw=600 pf=0.92 vminpu=0.7
new load.n2 bus1=n2 kv=12.47 kw=700 pf=0.9 vminpu=0.7
new load.s1 bus1=s1 kv=12.47 kw=400 pf=0.95 vminpu=0.7
new load.shop bus1=shop kv=0.48 kw=250 pf=0.92 vminpu=0.7 vmaxpu=1.2
new load.lane bus1=lane.2 phases=1 kv=7.2 kw=180 pf=0.95 vminpu=0.7
new load.track bus1=track.1 phases=1 kv=7.2 kw=90 pf=0.95 vminpu=0.7
open line.tie 2
set voltagebases=[12.47 0.48]
calcvoltagebases
"""
MOVES = {
    "none": (),
    "bank": ("edit capacitor.bank states=[0]",),
    "fuse": ("open capacitor.bank 1 2",),
    "transfer": ("close line.tie 2", "open line.section 2"),
    "phase": ("edit line.lane bus1=n2.3",),
    "tap": ("edit transformer.shop wdg=1 tap=0.975",),
    "conductor": ("edit line.north1 length=7.5",),
}
VOLTMETERS = ("head", "fork", "n1", "n2", "s1", "s2", "shop", "lane", "track")
FLOWS = ("line.trunk", "line.north1", "line.south1")


def readings(truth):
    """Exact, with the sigmas of good meters: each load's P and Q, its voltages, and three flows."""
    rows = [
        ("v", f"bus.{bus}", "-abc"[node], abs(v), abs(v) / 1000)
        for (bus, node), v in truth.voltages.items()
        if bus in VOLTMETERS
    ]
    for (element, terminal, node), s in truth.powers.items():
        if node and terminal == 1 and (element in FLOWS or element.startswith("load.")):
            sigma = abs(s) / 200 + 0.1
            rows += [("p", element, "-abc"[node], s.real, sigma)]
            rows += [("q", element, "-abc"[node], s.imag, sigma)]
    return pd.DataFrame(rows, columns=["kind", "element", "phase", "value", "sigma"])
