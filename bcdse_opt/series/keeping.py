"""The part of a long series' tables that a user keeps."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from fnmatch import translate

import pandas as pd

from bcdse_opt.errors import InputError, listing
from bcdse_opt.network.building import build_circuit
from bcdse_opt.network.elements import key
from bcdse_opt.network.network import Network
from bcdse_opt.report.tables import TABLES

Names = str | Sequence[str] | None  # one string may hold several, between commas


@dataclass(frozen=True)
class Keep:
    """None keeps all. The findings are always kept, as they say how far to trust the rest."""

    tables: tuple[str, ...] | None = None
    elements: tuple[str, ...] | None = None  # patterns, such as `bus.l2*`

    def __bool__(self) -> bool:
        return self != Keep()

    def check(self, network: Network) -> None:
        """A name that matches nothing would otherwise show only when the run is over."""
        buses = build_circuit(network).buses if self.elements else ()
        names = [*map(key, network.elements()), *(f"bus.{x}" for x in buses)]
        for pattern in self.elements or ():
            if not any(map(re.compile(translate(pattern), re.IGNORECASE).match, names)):
                raise InputError(
                    f"keep_elements: '{pattern}' matches nothing in the feeder; give names such as "
                    f"{names[-1]} or {names[0]}, or patterns with *"
                )

    def rows(self, name: str, table: pd.DataFrame) -> pd.DataFrame:
        if name != "findings" and self.tables is not None and name not in self.tables:
            return table.iloc[:0]
        if name == "findings" or self.elements is None:
            return table
        codes, names = pd.factorize(table["bus" if name == "voltages" else "element"])
        names = "bus." * (name == "voltages") + names.astype(str)
        # A tap's name may end in its phases.
        whole = names.str.replace(r"\.[abc]{1,2}$", "", regex=True) if name == "taps" else names
        wanted = re.compile("|".join(map(translate, self.elements)), re.IGNORECASE).match
        kept = [bool(wanted(a) or wanted(b)) for a, b in zip(whole, names, strict=True)]
        return table[pd.Series(kept, dtype=bool).to_numpy()[codes]]


def make_keep(tables: Names, elements: Names) -> Keep:
    keep = Keep(_split(tables), _split(elements))
    if unknown := [name for name in keep.tables or () if name not in TABLES]:
        raise InputError(
            f"keep_tables: no table is called {listing(unknown)}; choose from {', '.join(TABLES)}"
        )
    if keep.elements == ():
        raise InputError("keep_elements names nothing; to keep no rows, give keep_tables=findings")
    return keep


def _split(names: Names) -> tuple[str, ...] | None:
    if names is None:
        return None
    parts = names.split(",") if isinstance(names, str) else names
    return tuple(name for x in parts if (name := str(x).strip().lower()))
