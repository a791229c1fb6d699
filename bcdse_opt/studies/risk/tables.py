"""What `risk` returns."""

from __future__ import annotations

from dataclasses import asdict, dataclass

import numpy as np
import pandas as pd

from bcdse_opt.arrays import Floats
from bcdse_opt.hints import FilePath, Summary
from bcdse_opt.io.folders import new_folder
from bcdse_opt.results.csv_text import write_csv
from bcdse_opt.results.saving import FORMAT_VERSION, write_summary
from bcdse_opt.studies.risk.mixture import Mixture
from bcdse_opt.studies.risk.sampling import Sampled
from bcdse_opt.wording import chance

TABLES = ("voltages", "branches", "exchange", "generators", "taps")


@dataclass(frozen=True, eq=False, repr=False)
class Risk:
    """The mean and sigma of each quantity, and its chance of breaking a limit."""

    voltages: pd.DataFrame
    branches: pd.DataFrame
    exchange: pd.DataFrame
    generators: pd.DataFrame
    taps: pd.DataFrame
    summary: Summary

    def save(self, folder: FilePath) -> None:
        """Write the tables and summary.json, whole or not at all."""
        with new_folder(folder) as draft:
            for name, table in self.tables().items():
                write_csv(table, draft / f"{name}.csv")
            write_summary(self.summary, draft)

    def tables(self) -> dict[str, pd.DataFrame]:
        return {name: getattr(self, name) for name in TABLES}

    def beyond(self, probability: float) -> dict[str, list[str]]:
        """The buses, branches, generators and exchanges with a higher risk, the worst first."""
        found = {}
        for kind, table in (
            ("buses", self.voltages),
            ("branches", self.branches),
            ("generators", self.generators),
            ("exchange", self.exchange),
        ):
            risks = table.filter(regex="^probability").sum(axis=1).sort_values(ascending=False)
            if names := table.iloc[:, 0][risks.index[risks > probability]].unique().tolist():
                found[kind] = names
        return found

    def __repr__(self) -> str:
        kinds = ("overvoltage", "undervoltage", "overload")
        return f"<Risk: {', '.join(f'{x} {chance(self.summary[x])}' for x in kinds)}>"


def risk_of(mixture: Mixture, sampled: Sampled | None = None) -> Risk:
    outlook, outputs = mixture.operation.outlook, mixture.outputs
    below, above = chances = mixture.probabilities
    sets = {"": (*mixture.moments, *chances)}
    if sampled:
        sets["sampled_"] = (sampled.mean, sampled.sigma, *sampled.probabilities)
    low, high = (np.where(np.isinf(x), np.nan, x) for x in (outputs.low, outputs.high))

    def table(name: str, headers: tuple[str, ...], **limits: Floats) -> pd.DataFrame:
        columns = limits | {
            prefix + header: values
            for prefix, figures in sets.items()
            for header, values in zip(headers, figures, strict=True)
            if header
        }
        return outputs.labels[name].assign(**{k: x[outputs.rows(name)] for k, x in columns.items()})

    tails = ("probability_low", "probability_high")
    voltages = table("voltages", ("mean_pu", "sigma_pu", *tails))
    amperes = ("mean_amps", "sigma_amps", "", "probability_overload")
    branches = table("branches", amperes, rating_amps=high)
    exchange = table("exchange", ("mean", "sigma", *tails), low=low, high=high)
    generators = _generators(mixture)
    summary = {
        "format_version": FORMAT_VERSION,
        "overvoltage": float(above[outputs.rows("voltages")].max(initial=0)),
        "undervoltage": float(below[outputs.rows("voltages")].max(initial=0)),
        "overload": float(above[outputs.rows("branches")].max(initial=0)),
        "exchange": float((below + above)[outputs.rows("exchange")].max()),
        "saturation": float(generators["probability_saturated"].to_numpy().max(initial=0)),
        "effort_kvar": float(generators["effort_kvar"].sum()),
        "voltage_limits": [float(outputs.low[0]), float(outputs.high[0])],
        "about": "nominal" if outlook.start.covariance is None else "estimate",
        "regulators": outlook.regulators,
        "forecast": asdict(outlook.forecast),
        "warnings": list(outlook.notes),
    }
    if sampled:
        mine, gap = outputs.rows("voltages"), np.abs(sampled.probabilities - chances)
        summary["sampled"] = {
            "count": sampled.count,
            "failed": sampled.failed,
            "any_voltage": float(sampled.any_voltage),
            "mean_gap_pu": float(np.abs(sampled.mean - mixture.moments[0])[mine].max()),
            "sigma_gap_pu": float(np.abs(sampled.sigma - mixture.moments[1])[mine].max()),
            "probability_gap": float(gap.max()),
        }
        if sampled.failed:
            failed = f"{sampled.failed} samples have no power flow, and are left out"
            summary["warnings"] = [*outlook.notes, failed]
    return Risk(voltages, branches, exchange, generators, _taps(mixture), summary)


def _generators(mixture: Mixture) -> pd.DataFrame:
    outlook = mixture.operation.outlook
    kw, kvar = (x * outlook.circuit.base_kva for x in (mixture.p, mixture.q))
    columns = {
        "element": outlook.generators.names,
        "mean_kw": kw.mean(axis=0),
        "sigma_kw": kw.std(axis=0),
        "mean_kvar": kvar.mean(axis=0),
        "sigma_kvar": kvar.std(axis=0),
        "effort_kvar": np.abs(kvar).mean(axis=0),
        "probability_saturated": mixture.saturated,
    }
    return pd.DataFrame(columns)


def _taps(mixture: Mixture) -> pd.DataFrame:
    controllers, taps = mixture.operation.controllers, mixture.taps
    controls, relays = controllers.controls, controllers.relays
    at_limit = (taps <= controls.low[relays]) | (taps >= controls.high[relays])
    columns = {
        "element": [controls.names[k] for k in relays],
        "mean": taps.mean(axis=0),
        "sigma": taps.std(axis=0),
        "probability_at_limit": at_limit.mean(axis=0),
    }
    return pd.DataFrame(columns)
