"""Regulator set points, bank states and generators' laws of reactive power, and their table."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import pairwise

import pandas as pd

COLUMNS = ("element", "set_volts", "closed", "alpha", "beta", "q0", "curve")


@dataclass(frozen=True)
class Law:
    """`Q = alpha (V - 1) + beta P + q0 + curve(V)`, with P and Q produced, over the rating."""

    alpha: float = 0.0
    beta: float = 0.0
    q0: float = 0.0
    curve: tuple[tuple[float, float], ...] = ()  # (V, Q), joined by lines and flat beyond

    @property
    def steepest(self) -> float:
        """The fastest fall of Q with V."""
        falls = [(q - r) / (w - v) for (v, q), (w, r) in pairwise(self.curve)]
        return max(max([0.0, *falls]) - self.alpha, 0.0)


@dataclass(frozen=True)
class Settings:
    """By the names of taps, banks and generators. What is not named stays as in the feeder."""

    set_volts: Mapping[str, float] = field(default_factory=dict)
    closed: Mapping[str, bool] = field(default_factory=dict)
    laws: Mapping[str, Law] = field(default_factory=dict)

    def table(self) -> pd.DataFrame:
        rows: list[dict[str, object]] = []
        rows += [{"element": name, "set_volts": x} for name, x in self.set_volts.items()]
        rows += [{"element": name, "closed": float(x)} for name, x in self.closed.items()]
        for name, law in self.laws.items():
            curve = " ".join(f"{v:.10g}:{q:.10g}" for v, q in law.curve)
            rows.append({"element": name, **vars(law), "curve": curve})
        table = pd.DataFrame(rows, columns=COLUMNS).astype(dict.fromkeys(COLUMNS[1:-1], float))
        return table.assign(curve=[x if isinstance(x, str) else "" for x in table["curve"]])
