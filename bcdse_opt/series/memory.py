"""A series whose result is held in memory."""

import numpy as np
import pandas as pd

from bcdse_opt.errors import EstimationError
from bcdse_opt.estimator import Estimator
from bcdse_opt.measurements.table import MeterTable
from bcdse_opt.network.elements import Network
from bcdse_opt.options import Options
from bcdse_opt.result import FORMAT_VERSION, TABLES, Result


def estimate_series(network: Network, table: MeterTable, options: Options) -> Result:
    estimator, results, entries, times = Estimator(network, options), [], [], []
    seconds: dict[str, float] = {}
    for time, readings in table.snapshots():
        try:
            results.append(estimator.run(readings))
        except EstimationError as error:
            entries.append({"time": time, "converged": False, "reason": str(error)})
            continue
        times.append(time)
        entries.append({"time": time, **results[-1].summary})
        for stage, spent in results[-1].summary["seconds"].items():
            seconds[stage] = seconds.get(stage, 0.0) + spent
    if not results:
        raise EstimationError(f"every snapshot failed; the first: {entries[0]['reason']}")
    tables = {}
    for name in TABLES:
        frames = [getattr(result, name) for result in results]
        tables[name] = pd.concat(frames, ignore_index=True)
        tables[name].insert(0, "time", pd.Index(times).repeat(np.array([*map(len, frames)])))
    summary = {
        "format_version": FORMAT_VERSION,
        "converged": len(results) == len(entries),
        "solver": options.solver,
        "snapshot_count": len(entries),
        "failed_count": len(entries) - len(results),
        "warnings": [f"{e['time']} failed: {e['reason']}" for e in entries if "reason" in e],
        "seconds": seconds,
        "snapshots": entries,
    }
    return Result(**tables, summary=summary, network=network)
