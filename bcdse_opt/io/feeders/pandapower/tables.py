"""A pandapower net as plain rows, each with the name that it has here.

The JSON is read as data only. pandapower's own loader imports and builds the classes that a file
names, so it is not used, and reading a file does not even need pandapower.
"""

import json
from collections import defaultdict
from collections.abc import Iterable, Mapping
from math import isfinite
from typing import Any

from bcdse_opt.errors import InputError
from bcdse_opt.hints import PandapowerNet

# Tables that share a class share its names. The first of each may go by bare indices.
_NAME_GROUPS = (
    ("bus",),
    ("ext_grid",),
    ("line", "switch"),
    ("trafo", "trafo3w"),
    ("load", "asymmetric_load", "motor"),
    ("sgen", "gen", "asymmetric_sgen"),
    ("storage",),
    ("shunt",),
)
# These turn into elements of more than one class, so their names always carry the table's.
_PREFIXED = ("impedance", "ward", "xward")
MODELLED = (*(table for group in _NAME_GROUPS for table in group), *_PREFIXED)


class Row:
    """One element of a table. An empty cell and a missing column are both None."""

    def __init__(self, table: str, index: Any, cells: Mapping[str, Any]) -> None:
        self.table, self.index = table, index
        self.name = f"{table}_{index}"
        self._cells = {column: cell for column, cell in cells.items() if not _is_empty(cell)}

    def __str__(self) -> str:
        own = f" ('{self.get('name')}')" if self.get("name") is not None else ""
        return f"{self.table} {self.index}{own}"

    def get(self, column: str, default: Any = None) -> Any:
        return self._cells.get(column, default)

    def number(self, column: str, default: float | None = None) -> float:
        value = self.get(column, default)
        try:
            if isfinite(value):
                return float(value)
        except (TypeError, OverflowError):
            pass
        found = "is missing" if value is None else f"is {value!r}, not a finite number"
        raise InputError(f"{self}: {column} {found}")

    def positive(self, column: str, default: float | None = None) -> float:
        value = self.number(column, default)
        if value <= 0:
            raise InputError(f"{self}: {column} must be positive, not {value:g}")
        return value

    def rating(self, column: str, scale: float) -> float | None:
        """An optional size, for which nets also write 0 or infinity to mean unknown."""
        value = self.get(column)
        known = isinstance(value, int | float) and isfinite(value) and value > 0
        return value * scale if known else None

    def flag(self, column: str, default: bool = False) -> bool:
        value = self.get(column, default)
        if value not in (True, False):
            raise InputError(f"{self}: {column} is {value!r}, not true or false")
        return bool(value)

    @property
    def in_service(self) -> bool:
        return self.flag("in_service", True)

    def has_bus(self) -> bool:
        return any("bus" in column.split("_") for column in map(str, self._cells))


class Net:
    """The tables of a net, by name and index, and its other values in `settings`."""

    def __init__(self, entries: PandapowerNet) -> None:
        """From a net object, or from its parsed JSON."""
        self.tables: dict[str, dict[Any, Row]] = defaultdict(dict)
        settings = {}
        for name, entry in _unwrapped(entries).items():
            if name.startswith(("res_", "_")):
                continue
            split = _split(name, entry)
            if split is None:
                settings[name] = entry
            else:
                self.tables[name] = _rows(name, *split)
        self.settings = Row("the", "net", {name: _plain(v) for name, v in settings.items()})
        if not self.tables["bus"]:
            raise InputError("the pandapower net has no buses")
        if str(self.settings.get("version", "3")).startswith(("0.", "1.")):
            raise InputError("the net is from pandapower 1; save it again with a newer release")
        self._give_names()

    def rows(self, *tables: str) -> list[Row]:
        return [row for table in tables for row in self.tables[table].values()]

    def find(self, owner: Row, column: str, table: str = "bus") -> Row:
        """The row that a cell points to."""
        index = owner.number(column)
        if index not in self.tables[table]:
            raise InputError(f"{owner}: {column} is {index:g}, but there is no such {table}")
        return self.tables[table][index]

    def is_live(self, row: Row) -> bool:
        """Whether an element with one bus is in service, and its bus too."""
        return row.in_service and self.find(row, "bus").in_service

    def _give_names(self) -> None:
        """A table keeps its own names if all are there and distinct; otherwise its indices."""
        reserved = {row.name for row in self.rows(*_PREFIXED)}
        for group in _NAME_GROUPS:
            taken = set(reserved)
            for table in group:
                rows = self.rows(table)
                names = [own_name(row) for row in rows]
                if not all(names) or len(set(names) - taken) < len(rows):
                    names = [str(row.index) if table == group[0] else row.name for row in rows]
                for row, name in zip(rows, names, strict=True):
                    while name in taken:
                        name += "_"
                    row.name = name
                    taken.add(name)


def own_name(row: Row) -> str:
    """The name in the table, or nothing."""
    name = row.get("name", "")
    whole = isinstance(name, float) and name.is_integer()  # as pandas holds numbers with gaps
    return str(int(name) if whole else name).strip().lower()


def _is_empty(cell: object) -> bool:
    return cell is None or type(cell).__name__ == "NAType" or (type(cell) is float and cell != cell)


def _parsed(what: str, value: object) -> dict[str, object]:
    try:
        value = json.loads(value) if isinstance(value, str) else value
    except (ValueError, RecursionError):
        value = None
    if not isinstance(value, dict):
        raise InputError(f"{what} is damaged or encrypted: it does not hold a JSON object")
    return value


def _unwrapped(entries: PandapowerNet) -> PandapowerNet:
    if entries.get("_class") == "pandapowerNet":
        return _parsed("the pandapower net", entries.get("_object"))
    return entries


def _plain(entry: object) -> object:
    """A NumPy number, which the JSON wraps, as a Python one."""
    if isinstance(entry, dict) and entry.get("_module") == "numpy":
        return entry.get("_object")
    return entry


def _split(name: str, entry: Any) -> tuple[Any, Any, Any] | None:
    """The index, columns and data of a table; None for anything else."""
    if hasattr(entry, "columns"):
        parts = entry.to_dict("split")
    elif isinstance(entry, dict) and entry.get("_class") in ("DataFrame", "GeoDataFrame"):
        if name not in MODELLED and entry.get("orient") != "split":
            return None  # a user's own table, or shapes
        parts = _parsed(f"the table '{name}'", entry.get("_object"))
    elif name in MODELLED:
        raise InputError(f"'{name}' is not a pandapower table")
    else:
        return None
    return parts.get("index"), parts.get("columns"), parts.get("data")


def _rows(name: str, index: Iterable[Any], columns: list[str], data: Any) -> dict[Any, Row]:
    try:
        rows = [
            Row(name, key, dict(zip(columns, cells, strict=True)))
            for key, cells in zip(index, data, strict=True)
        ]
        table = {row.index: row for row in rows}
    except (TypeError, ValueError):
        raise InputError(f"the table '{name}' is damaged: its rows do not fit together") from None
    if len(table) < len(rows) and name in (*MODELLED, "measurement"):
        raise InputError(f"the table '{name}' uses an index twice")
    return table
