"""Monte Carlo in OpenDSS alone, with the errors that docs/decisions.md states.

None of the package's code is used, so `risk` and `tune` can be judged against it.
"""

from dataclasses import dataclass
from time import process_time

import numpy as np
import oracle
import pandas as pd

PORT = ["element", "terminal", "phase"]


@dataclass(frozen=True)
class Samples:
    """A row for each sample."""

    volts: pd.DataFrame  # per unit, by (bus, phase)
    amperes: pd.DataFrame  # by (element, terminal, phase)
    supply: np.ndarray  # kW + j kvar
    kvar: pd.DataFrame  # produced, by generator
    seconds: float  # of processor time, to set, solve and read the voltages

    @property
    def effort(self):
        return self.kvar.abs().sum(axis=1).mean()

    def worst(self, low=0.95, high=1.05):
        """The highest share of samples in which one node is too low, and too high."""
        return (self.volts < low).mean().max(), (self.volts > high).mean().max()


def with_pv(master, path, count, kva, seed, *more, irradiance=0.7, conn="wye"):
    """Write a master file with PV at `count` three-phase buses of the commonest such voltage."""
    truth = oracle.solve(master)
    buses = pd.Series(truth.base_volts).round()
    buses = buses[[all((bus, node) in truth.voltages for node in (1, 2, 3)) for bus in buses.index]]
    buses = buses[buses == buses.mode()[0]]
    lines = [f'Redirect "{master}"', *more]
    for k, bus in enumerate(np.random.default_rng(seed).choice(buses.index, count, replace=False)):
        lines.append(
            f"New PVSystem.pv{k} bus1={bus} kv={buses[bus] * 3**0.5 / 1e3:.4g} kva={kva / count} "
            f"pmpp={kva / count} irradiance={irradiance} pf=1 conn={conn} "
            "%cutin=0 %cutout=0"
        )
    path.write_text("\n".join([*lines, "Set MaxControlIter=100", "Solve", ""]))
    return path


def load_rates(kw, own, total, count, random):
    """Dense algebra on the covariance of Buire's thesis."""
    n, share = len(kw), kw / kw.sum()
    squares, common = share @ share, 0.0
    if total is not None and own:
        own = min(own, total * np.sqrt((n - 1) / max(n * squares - 1, 1e-12)))
        common = (total**2 - own**2 * squares) / max(1 - squares, 1e-12)
    variance, axes = np.linalg.eigh(np.full((n, n), common) + (own**2 - common) * np.eye(n))
    return (1 + random.standard_normal((count, n)) * np.sqrt(variance.clip(0)) @ axes.T).clip(0)


def draw(
    master,
    *after,
    count,
    seed,
    regulators="band",
    currents=False,
    load_pct=50,
    total_pct=2.98,
    pv_pct=11.56,
    supply_pct=0.5,
    correlation=1.0,
):
    """Every PVSystem and Generator follows the sun. Banks stay as they are."""
    random = np.random.default_rng(seed)
    with oracle._engine() as dss:
        dss.Text.Commands([f'redirect "{master}"', "batchedit capcontrol..* enabled=no", *after])
        dss.Text.Command("set maxiterations=100 maxcontroliter=1000")
        if regulators == "fixed":
            dss.Text.Command("batchedit regcontrol..* enabled=no")
        dss.Solution.Solve()
        loads = np.array([(x.kW(), x.kvar()) for x in dss.Loads])
        total = None if total_pct is None else total_pct / 100
        rates = load_rates(loads[:, 0], load_pct / 100, total, count, random)
        made = [(x.Pmpp() * x.Irradiance(), x.kVARated()) for x in dss.PVsystems]
        made += [(x.kW(), x.kVARated()) for x in dss.Generators]
        kw, kva = np.reshape(made, (-1, 2)).T
        sun = correlation**0.5 * random.standard_normal((count, 1))
        sun = sun + (1 - correlation) ** 0.5 * random.standard_normal((count, len(kw)))
        outputs = (kw + pv_pct / 100 * kva * sun).clip(0, kva)
        names = [f"pvsystem.{x.Name()}" for x in dss.PVsystems]
        names += [f"generator.{x.Name()}" for x in dss.Generators]
        sources = [x.PU() for x in dss.Vsources]
        supplies = random.normal(0, supply_pct / 100, count)
        taps = [x.TapNumber() for x in dss.RegControls]

        volts, amperes, supply, kvar, seconds = [], [], [], [], 0.0
        for rate, output, shift in zip(rates, outputs, supplies, strict=True):
            start = process_time()
            _set(dss, (rate[:, None] * loads).tolist(), iter(output), np.add(sources, shift))
            for control, tap in zip(
                dss.RegControls, taps * (regulators == "present"), strict=False
            ):
                control.TapNumber(tap)
            dss.Solution.Solve()
            assert dss.Solution.Converged()
            volts.append(dss.Circuit.AllBusMagPu())
            seconds += process_time() - start
            supply.append(-complex(*dss.Circuit.TotalPower()))
            kvar.append([-_power(dss, name).imag for name in names])
            if currents:
                amperes.append(dss.PDElements.AllCurrentsMagAng()[::2])
        nodes = [name.rsplit(".", 1) for name in dss.Circuit.AllNodeNames()]
        nodes = pd.MultiIndex.from_tuples(
            [(b, oracle.PHASES.get(int(n))) for b, n in nodes]
        ).set_names(["bus", "phase"])
        ports = pd.MultiIndex.from_tuples(_ports(dss), names=PORT) if currents else None
    frames = pd.DataFrame(np.array(volts), columns=nodes), pd.DataFrame(amperes, columns=ports)
    return Samples(*frames, np.array(supply), pd.DataFrame(kvar, columns=names), seconds)


def least_fixed_factor(master, most=0.6, steps=6, **keywords):
    """The power factor nearest to unity that keeps overvoltage to 5 %, and its samples."""
    low, high, found = 0.0, most, (np.nan, None)
    for _ in range(steps):
        ratio = (low + high) / 2
        pf = -1 / np.hypot(1, ratio)
        samples = draw(master, f"BatchEdit PVSystem..* pf={pf}", **keywords)
        if samples.worst()[1] <= 0.05:
            high, found = ratio, (pf, samples)
        else:
            low = ratio
    return found


def gaps(risk, samples):
    """The largest differences of the voltages' means, sigmas (as a ratio) and probabilities."""
    ours = risk.voltages.set_index(["bus", "phase"])
    ours = ours[ours.index.isin(samples.volts.columns)]  # to ground, as OpenDSS gives them
    theirs, (low, high) = samples.volts[ours.index], risk.summary["voltage_limits"]
    chances = ours.probability_low - (theirs < low).mean()
    chances = pd.concat([chances, ours.probability_high - (theirs > high).mean()])
    return {
        "mean": (ours.mean_pu - theirs.mean()).abs().max(),
        "sigma": (ours.sigma_pu / theirs.std() - 1).abs().max(),
        "probability": chances.abs().max(),
    }


def gap_of_state(result, master, folder, **keywords):
    """The largest per-unit gap between a result and OpenDSS with its state.dss, and that truth."""
    script = result.export_dss(folder / "state.dss", **keywords)
    truth = oracle.solve(master, f'Redirect "{script}"')
    live = result.voltages.query("energised and phase in ['a', 'b', 'c']")
    ours = live.v_volts * np.exp(1j * np.radians(live.angle_deg))
    theirs = [truth.voltages[x.bus, 1 + "abc".index(x.phase)] for x in live.itertuples()]
    return (abs(ours - theirs) * live.v_pu / live.v_volts).max(), truth


def _set(dss, loads, outputs, sources):
    for load, (kw, kvar) in zip(dss.Loads, loads, strict=True):
        load.kW(kw)
        load.kvar(kvar)
    for pv in dss.PVsystems:
        dss.Text.Command(f"pvsystem.{pv.Name()}.irradiance={next(outputs) / pv.Pmpp()}")
    for generator in dss.Generators:
        generator.kW(next(outputs))
    for source, pu in zip(dss.Vsources, sources, strict=True):
        source.PU(pu)


def _power(dss, name):
    dss.Circuit.SetActiveElement(name)
    return complex(*dss.CktElement.TotalPowers()[:2])


def _ports(dss):
    ports = []
    for name in dss.PDElements.AllNames():
        dss.Circuit.SetActiveElement(name)
        width, element = dss.CktElement.NumConductors(), dss.CktElement
        order = element.NodeOrder() if element.Enabled() else [0] * width * element.NumTerminals()
        ports += [
            (name.lower(), k // width + 1, oracle.PHASES.get(n, "")) for k, n in enumerate(order)
        ]
    return ports
