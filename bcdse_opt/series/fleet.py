"""Many feeders in one run. Each gets a result folder, and none can stop the others."""

from __future__ import annotations

import shutil
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from multiprocessing.pool import ThreadPool
from pathlib import Path
from time import perf_counter

import pandas as pd

from bcdse_opt.errors import EstimationError, InputError
from bcdse_opt.hints import FilePath, ReadingOptions, Summary
from bcdse_opt.io.folders import DRAFTS, check_folder, discard_result, writing
from bcdse_opt.options import Options
from bcdse_opt.results.csv_text import write_csv
from bcdse_opt.results.result import Result
from bcdse_opt.results.saving import require_parquet
from bcdse_opt.series.files import Request, fulfil
from bcdse_opt.series.manifest import INDEX, read_manifest
from bcdse_opt.series.passes import Counter, counter_of
from bcdse_opt.series.pools import CRASHED, Cluster, open_pool

OK, PARTIAL, FAILED, BAD_INPUT = "ok", "partial", "failed", "bad input"
COLUMNS = ("name", "status", "snapshots", "failed", "warnings", "seconds", "reason")
MOST_READERS = 16  # feeders that a cluster's client holds in memory at once

Outcome = Summary


def estimate_fleet(
    manifest: FilePath,
    folder: FilePath,
    options: Options,
    *,
    reading: ReadingOptions | None = None,
    report: bool = False,
    parquet: bool = False,
    counter: Counter | None = None,
) -> pd.DataFrame:
    """Write a result folder for each feeder, and return the index that is written beside them."""
    reading, counter = reading or {}, counter or counter_of(options)
    root = check_folder(folder, INDEX, ",".join(COLUMNS[:4]))
    members = read_manifest(manifest, reading.get("encoding"))
    if parquet:
        require_parquet()
    interrupted = (root / DRAFTS).exists()
    requests = {
        member.name: Request(
            member.feeder,
            member.meters,
            root / member.name,
            replace(options, progress=None),
            reading | ({"tags": member.tags} if member.tags else {}),
            report,
            parquet,
            keep_finished=interrupted,
        )
        for member in members
    }
    readers = _readers(options.scheduler) if options.scheduler else 0
    with writing(folder):
        (root / DRAFTS).mkdir(parents=True, exist_ok=True)
        (root / INDEX).unlink(missing_ok=True)  # it comes last, so a fleet that has one is whole
    outcomes: dict[str, Outcome] = {}
    counter("feeders", 0, len(members))
    for name, outcome in _outcomes(requests, options, readers):
        outcomes[name] = outcome
        counter("feeders", len(outcomes), len(members))
    index = pd.DataFrame([{"name": name, **outcomes[name]} for name in requests], columns=COLUMNS)
    index["feeder"] = [str(member.feeder) for member in members]
    index["meters"] = [";".join(map(str, member.meters)) for member in members]
    with writing(folder):
        write_csv(index, root / DRAFTS / INDEX)
        (root / DRAFTS / INDEX).replace(root / INDEX)
        shutil.rmtree(root / DRAFTS)
    return index


def _readers(scheduler: str) -> int:
    """Enough to keep the cluster's workers fed."""
    cluster = Cluster(scheduler)
    try:
        return min(cluster.size() + 2, MOST_READERS)
    finally:
        cluster.close()


def _outcomes(
    requests: dict[str, Request], options: Options, readers: int
) -> Iterator[tuple[str, Outcome]]:
    if readers:
        # Files are read and written here, and only the solving goes to the cluster.
        with ThreadPool(readers) as threads:
            yield from threads.imap_unordered(lambda x: (x, _attempt(requests[x])), requests)
        return
    # With fewer feeders than processes, each feeder's snapshots share the processes instead.
    with open_pool(options, len(requests) if len(requests) >= options.jobs else 1) as pool:
        if pool is None:
            yield from ((name, _attempt(request)) for name, request in requests.items())
            return
        alone = replace(options, jobs=1, progress=None)
        tasks = ((name, (_attempt, replace(r, options=alone))) for name, r in requests.items())
        for name, outcome in pool.map(tasks):
            yield name, outcome or _failure(requests[name], FAILED, CRASHED)


def _attempt(request: Request) -> Outcome:
    started = perf_counter()
    try:
        result = fulfil(request)
    except InputError as error:
        outcome = _failure(request, BAD_INPUT, str(error))
    except EstimationError as error:
        outcome = _failure(request, FAILED, str(error))
    except Exception as error:  # even a fault of ours spares the other feeders
        outcome = _failure(request, FAILED, f"{type(error).__name__}: {error}")
    else:
        summary = result.summary if isinstance(result, Result) else result
        failed = summary.get("failed_count", 0)
        outcome = {
            "status": PARTIAL if failed else OK,
            "snapshots": summary.get("snapshot_count", 1),
            "failed": failed,
            "warnings": len(summary["warnings"]),
            "reason": summary["warnings"][0] if failed else "",
        }
    return outcome | {"seconds": round(perf_counter() - started, 3)}


def _failure(request: Request, status: str, reason: str) -> Outcome:
    with suppress(InputError):  # raised if the folder is not ours, which is the reason already
        discard_result(Path(request.folder))
    return {"status": status, "reason": reason}
