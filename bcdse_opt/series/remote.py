"""What a worker runs. A task carries the feeder itself, so that no disk need be shared."""

from __future__ import annotations

import pickle
import threading
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache

from bcdse_opt import __version__
from bcdse_opt.errors import InputError
from bcdse_opt.estimation.estimator import Estimator
from bcdse_opt.hints import Made
from bcdse_opt.io.calibration_file import calibrated
from bcdse_opt.measurements.table import MeterTable
from bcdse_opt.network.network import Network
from bcdse_opt.options import Options
from bcdse_opt.results.result import Result
from bcdse_opt.series.chunks import Chunk, Piece, solve_chunk

_TURN = threading.Lock()  # a Dask worker may have threads, and MUMPS is not safe in them


def pack_job(network: Network, options: Options) -> bytes:
    """Pickled once for all chunks. Workers keep their set-up for as long as it is the same."""
    try:
        from cloudpickle import dumps  # takes lambdas and a notebook's functions too
    except ImportError:
        from pickle import dumps
    try:
        job = dumps((network, replace(calibrated(options), progress=None, jobs=1, scheduler=None)))
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise InputError(
            f"the model edit cannot be sent to other processes ({error}); define it at the top "
            "level of a module, or install cloudpickle"
        ) from None
    return pickle.dumps((__version__, job))


def run_chunk(job: bytes, chunk: Chunk, finish: Callable[[Piece], Made]) -> Made:
    with _TURN:
        return finish(solve_chunk(_estimator(job), chunk))


def run_with_estimator(job: bytes, function: Callable[..., Made], *arguments: object) -> Made:
    with _TURN:
        return function(_estimator(job), *arguments)


def run_snapshot(job: bytes, table: MeterTable) -> Result:
    with _TURN:
        estimator = _estimator(job)
        estimator.backend = None
        return replace(estimator.run_once(table), network=None)


@lru_cache(maxsize=2)
def _estimator(job: bytes) -> Estimator:
    version, packed = pickle.loads(job)
    if version != __version__:
        raise InputError(f"a worker has bcdse-opt {__version__}, and this machine has {version}")
    return Estimator(*pickle.loads(packed))
