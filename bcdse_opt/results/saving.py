"""Writing the result folder: six tables, a summary, and perhaps a report."""

import json
from collections.abc import Iterable, Mapping
from math import isfinite
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bcdse_opt.errors import InputError
from bcdse_opt.hints import FilePath, Summary
from bcdse_opt.io.folders import MARK, REPORT, SUMMARY, new_folder
from bcdse_opt.report.tables import FINDING_COLUMNS, TABLES, Tables
from bcdse_opt.results.csv_text import write_csv

FORMAT_VERSION = 1
# What every table of version 1 has. Columns may be added, but these never go.
COLUMNS = {
    "voltages": "bus phase v_volts v_pu angle_deg sigma_volts energised",
    "branches": "element terminal phase i_amps angle_deg p_kw q_kvar loading_pct",
    "loads": "element phase p_kw q_kvar sigma_p_kw sigma_q_kvar",
    "taps": "element position continuous sigma probability",
    "residuals": "id kind element terminal phase value estimate sigma normalised status",
    "findings": " ".join(FINDING_COLUMNS),  # folders of the first release lack this table
}


def save_result(
    result: Tables, folder: FilePath, *, report: bool = False, parquet: bool = False
) -> None:
    """Write the folder whole or not at all. An earlier result there is replaced."""
    if parquet:
        require_parquet()
    with new_folder(folder) as draft:
        write_result(result, draft, parquet=parquet)
        if report:
            write_report(result, draft)


def write_result(result: Tables, draft: Path, *, parquet: bool = False) -> None:
    """Put a result's files in a draft from `new_folder`, beside whatever else the caller adds."""
    for name in TABLES:
        frame = getattr(result, name)
        if frame.columns.empty:
            frame = pd.DataFrame(columns=COLUMNS[name].split())
        if parquet:
            uniform(frame).to_parquet(draft / f"{name}.parquet", index=False)
        else:
            write_csv(frame, draft / f"{name}.csv")
    write_summary(result.summary, draft, result.summary.get("snapshots"))


def uniform(frame: pd.DataFrame) -> pd.DataFrame:
    """For Parquet, in which a column has one type: a finding's values become text."""
    if "recorded" not in frame:
        return frame
    text = [name for name, column in frame.items() if column.dtype == object and name != "time"]
    return frame.astype(dict.fromkeys(text, "string"))


def write_report(result: Tables, draft: Path) -> None:
    from bcdse_opt.report.page import render_report

    (draft / REPORT).write_bytes(render_report(result).encode("utf-8", "backslashreplace"))


def write_summary(
    summary: Summary, draft: Path, snapshots: Iterable[Summary] | None = None
) -> None:
    """Strict JSON. The snapshots come last, one a line, and need not be in memory together."""
    head = {"format_version": FORMAT_VERSION, **MARK, **summary}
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


def plain(value: object) -> Any:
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
