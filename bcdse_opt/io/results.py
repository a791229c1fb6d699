"""The result folder: five tables, a summary, and perhaps a report."""

import json
from collections.abc import Iterable, Mapping
from math import isfinite
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bcdse_opt.errors import InputError, listing
from bcdse_opt.io.folders import REPORT, SUMMARY, FilePath, new_folder
from bcdse_opt.io.result_tables import read_csv, write_csv
from bcdse_opt.result import FORMAT_VERSION, TABLES, Result

# What every table of version 1 has. Columns may be added, but these never go.
COLUMNS = {
    "voltages": "bus phase v_volts v_pu angle_deg sigma_volts energised",
    "branches": "element terminal phase i_amps angle_deg p_kw q_kvar loading_pct",
    "loads": "element phase p_kw q_kvar sigma_p_kw sigma_q_kvar",
    "taps": "element position continuous sigma probability",
    "residuals": "id kind element terminal phase value estimate sigma normalised status",
}
_NAMES = {"bus", "phase", "element", "id", "kind", "status", "energised"}


def save_result(
    result: Result, folder: FilePath, *, report: bool = False, parquet: bool = False
) -> None:
    """Write the folder whole or not at all. An earlier result there is replaced."""
    if parquet:
        require_parquet()
    with new_folder(folder) as draft:
        write_result(result, draft, parquet=parquet)
        if report:
            write_report(result, draft)


def write_result(result: Result, draft: Path, *, parquet: bool = False) -> None:
    """Put a result's files in a draft from `new_folder`, beside whatever else the caller adds."""
    for name in TABLES:
        frame = getattr(result, name)
        if frame.columns.empty:
            frame = pd.DataFrame(columns=COLUMNS[name].split())
        if parquet:
            frame.to_parquet(draft / f"{name}.parquet", index=False)
        else:
            write_csv(frame, draft / f"{name}.csv")
    write_summary(result.summary, draft, result.summary.get("snapshots"))


def write_report(result: Result, draft: Path) -> None:
    from bcdse_opt.report.page import render_report

    (draft / REPORT).write_bytes(render_report(result).encode("utf-8", "backslashreplace"))


def write_summary(
    summary: Mapping[str, Any], draft: Path, snapshots: Iterable[Mapping[str, Any]] | None = None
) -> None:
    """Strict JSON. The snapshots come last, one a line, and need not be in memory together."""
    head = {"format_version": FORMAT_VERSION, **summary}
    head.pop("snapshots", None)
    text = json.dumps(plain(head), indent=2, allow_nan=False)
    with (draft / SUMMARY).open("w", encoding="ascii", newline="\n") as file:
        if snapshots is None:
            file.write(text + "\n")
            return
        file.write(text.removesuffix("\n}") + ',\n  "snapshots": [')
        for k, entry in enumerate(snapshots):
            file.write(("," if k else "") + "\n    " + json.dumps(plain(entry), allow_nan=False))
        file.write("\n  ]\n}\n")


def plain(value: Any) -> Any:
    """The value in JSON's own types, with null for NaN and infinity."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, float):
        return value if isfinite(value) else None
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, Mapping):
        return {str(name): plain(item) for name, item in value.items()}
    return [*map(plain, value)] if isinstance(value, list | tuple) else str(value)


def require_parquet() -> None:
    try:
        import pyarrow.parquet  # noqa: F401
    except ImportError:
        raise InputError("Parquet needs pyarrow: pip install pyarrow") from None


def read_result(folder: FilePath) -> Result:
    """A result from its folder, in CSV or Parquet. It has no `network`."""
    path = Path(folder).expanduser()
    summary = read_summary(path / SUMMARY)
    tables = {name: read_table(path, name, summary.get("snapshots")) for name in TABLES}
    return Result(**tables, summary=summary)


def read_table(folder: Path, name: str, snapshots: list[dict[str, Any]] | None) -> pd.DataFrame:
    path = folder / f"{name}.parquet"
    if path.exists():
        require_parquet()
    else:
        path = path.with_suffix(".csv")
    try:
        frame = read_csv(path) if path.suffix == ".csv" else pd.read_parquet(path)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror or error}") from None
    except ValueError as error:
        raise InputError(f"{path}: not a result table: {str(error).strip()}") from None
    wanted = COLUMNS[name].split()
    if missing := [column for column in wanted if column not in frame]:
        raise InputError(f"{path}: not a result table; it lacks the columns {listing(missing)}")
    for column in wanted:
        if column not in _NAMES and len(frame) and frame[column].dtype.kind not in "iuf":
            raise InputError(f"{path}: the column {column} holds something other than numbers")
    if "energised" in wanted and len(frame) and frame["energised"].dtype != bool:
        raise InputError(f"{path}: the column energised holds something other than True and False")
    if snapshots and "time" in frame and path.suffix == ".csv":
        times = {str(entry["time"]): entry["time"] for entry in snapshots}
        if unknown := [time for time in frame["time"].unique() if time not in times]:
            raise InputError(f"{path}: the time '{unknown[0]}' is not in {SUMMARY}")
        frame["time"] = frame["time"].map(times)
    return frame


def read_summary(path: Path) -> dict[str, Any]:
    try:
        summary = json.loads(path.read_bytes())
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"{path.parent}: not a result folder; it has no {SUMMARY}") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not valid JSON: {error}") from None
    version = summary.get("format_version") if isinstance(summary, dict) else None
    if type(version) is not int or version < 1:
        raise InputError(f"{path}: not a result's summary; it has no format_version")
    if version > FORMAT_VERSION:
        raise InputError(f"{path}: format version {version} needs a newer bcdse-opt")
    entries = summary.get("snapshots", [])
    if not (
        isinstance(entries, list) and all(isinstance(e, dict) and "time" in e for e in entries)
    ):
        raise InputError(f"{path}: 'snapshots' must be a list of entries, each with its time")
    return summary
