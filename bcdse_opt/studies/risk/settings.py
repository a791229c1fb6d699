"""Regulator set points, bank states and generators' laws of reactive power, and their table."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import pairwise
from math import isfinite
from pathlib import Path

import pandas as pd

from bcdse_opt.errors import InputError, nearest
from bcdse_opt.io.folders import FilePath

COLUMNS = ("element", "set_volts", "closed", "alpha", "beta", "q0", "curve")


@dataclass(frozen=True)
class Law:
    """`Q = alpha (V - 1) + beta P + q0 + curve(V)`, with P and Q produced, over the rating."""

    alpha: float = 0.0
    beta: float = 0.0
    q0: float = 0.0
    curve: tuple[tuple[float, float], ...] = ()  # (V, Q), joined by lines and flat beyond

    @property
    def senses_voltage(self) -> bool:
        return bool(self.alpha or self.curve)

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


def read_settings(source: FilePath | pd.DataFrame, columns_of: Mapping[str, set[str]]) -> Settings:
    """`columns_of` gives the columns that apply to each element which can be set."""
    place, table = _opened(source)
    for column in table:
        if column not in COLUMNS:
            raise InputError(f"{place}: unknown column '{column}'{nearest(column, COLUMNS)}")
    if "element" not in table:
        raise InputError(f"{place}: there is no column 'element'")
    found: dict[str, dict[str, str]] = {}
    set_volts, closed, laws = {}, {}, {}
    for number, row in enumerate(table.to_dict("records"), 2):
        cells = {str(k): str(x).strip() for k, x in row.items() if pd.notna(x) and str(x).strip()}
        if not cells:
            continue
        try:
            name = _element(cells.pop("element", "").lower(), columns_of)
            if found.setdefault(name, cells) is not cells:
                raise InputError(f"{name} is set twice")
            if not cells or set(cells) - columns_of[name]:
                raise InputError(f"{name} takes {', '.join(sorted(columns_of[name]))}")
            if "set_volts" in cells:
                set_volts[name] = _number("set_volts", cells["set_volts"])
                if set_volts[name] <= 0:
                    raise InputError("set_volts must be above zero")
            elif "closed" in cells:
                closed[name] = _state(cells["closed"])
            else:
                curve = _curve(cells.pop("curve", ""))
                laws[name] = Law(**{k: _number(k, x) for k, x in cells.items()}, curve=curve)
        except InputError as error:
            raise InputError(f"{place}, row {number}: {error}") from None
    return Settings(set_volts, closed, laws)


def _opened(source: FilePath | pd.DataFrame) -> tuple[str, pd.DataFrame]:
    if isinstance(source, pd.DataFrame):
        place, table = "settings", source
    else:
        place = str(source)
        try:
            path = Path(source).expanduser()
            table = pd.read_csv(path, dtype=str, keep_default_na=False, skip_blank_lines=False)
        except (OSError, ValueError) as error:
            raise InputError(f"{place}: cannot be read: {error}") from None
    return place, table.rename(columns=lambda name: str(name).strip().lower())


def _element(name: str, known: Mapping[str, object]) -> str:
    matches = [name] if name in known else [k for k in known if k.partition(".")[2] == name]
    if len(matches) > 1:
        raise InputError(f"'{name}' may be {' or '.join(matches)}")
    if not matches:
        raise InputError(
            f"no regulator with a relay, bank or generator in service is named '{name}'"
            + nearest(name, known)
        )
    return matches[0]


def _number(column: str, text: str) -> float:
    try:
        if isfinite(value := float(text)):
            return value
    except ValueError:
        pass
    raise InputError(f"{column} is '{text}', which is not a number")


def _state(text: str) -> bool:
    value = {"true": 1.0, "false": 0.0}.get(text.lower())
    if (value := _number("closed", text) if value is None else value) not in (0, 1):
        raise InputError(f"closed is '{text}': give 1 or 0")
    return bool(value)


def _curve(text: str) -> tuple[tuple[float, float], ...]:
    pairs = [point.partition(":") for point in text.split()]
    if any(not q for _, _, q in pairs):
        raise InputError(f"curve is '{text}': give points V:Q, as in '1.02:0 1.05:-0.3'")
    points = tuple((_number("a curve's V", v), _number("a curve's Q", q)) for v, _, q in pairs)
    if any(w <= v for (v, _), (w, _) in pairwise(points)):
        raise InputError(f"curve is '{text}': its voltages must rise")
    return points
