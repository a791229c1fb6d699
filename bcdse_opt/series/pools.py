"""Workers: processes on this machine, or a Dask cluster."""

from __future__ import annotations

import logging
import multiprocessing
import os
import signal
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from itertools import islice
from multiprocessing import util
from multiprocessing.connection import Connection
from typing import TYPE_CHECKING, Any

from bcdse_opt.errors import EstimationError, InputError
from bcdse_opt.options import Options

if TYPE_CHECKING:
    from distributed import as_completed

CONNECT_SECONDS = 15
PATIENCE_SECONDS = 2.0  # before a cluster is asked whether it has any workers
CRASHED = "the worker process died; it may have run out of memory"
_ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)

Task = tuple[Any, tuple[Any, ...]]  # a key, and a function followed by its arguments


class Processes:
    """Spawned, since neither MUMPS nor a BLAS thread pool survives threads or forks."""

    def __init__(self, count: int) -> None:
        self._count = count
        self._start()
        # A worker that dies as it starts would otherwise be blamed on each task in turn.
        greetings = [self._submit(int) for _ in range(count)]
        if any(map(_broken, greetings)):
            self.close()
            raise InputError(
                "worker processes cannot start; a script that gives jobs= must make the call "
                'under `if __name__ == "__main__":`'
            )

    def map(self, tasks: Iterable[Task]) -> Iterator[tuple[Any, Any]]:
        """Each key with its result, as they finish; None for a task that kills its worker."""
        tasks = iter(tasks)
        running: dict[Future[object], Task] = {}
        while True:
            for task in islice(tasks, 2 * self._count - len(running)):
                running[self._submit(*task[1])] = task
            if not running:
                return
            done = wait(running, return_when=FIRST_COMPLETED).done
            if any(map(_broken, done)):
                yield from self._recover(running)
                running.clear()
                continue
            for future in done:
                yield running.pop(future)[0], future.result()

    def close(self) -> None:
        self._lifeline.close()
        self._pool.shutdown(cancel_futures=True)
        self._far_end.close()

    def _recover(self, running: dict[Future[object], Task]) -> Iterator[tuple[Any, Any]]:
        """One death breaks the whole pool, so each lost task is tried alone to find the cause."""
        wait(running)
        self._restart()
        for future, (key, call) in running.items():
            if _broken(future) and _broken(future := self._submit(*call)):
                self._restart()
                yield key, None
            else:
                yield key, future.result()

    def _start(self) -> None:
        context = multiprocessing.get_context("spawn")
        self._far_end, self._lifeline = context.Pipe(duplex=False)
        self._pool = ProcessPoolExecutor(self._count, context, _follow, (self._far_end,))

    def _restart(self) -> None:
        self.close()
        self._start()

    def _submit(self, function: Callable[..., object], *arguments: object) -> Future[object]:
        try:
            with _as_worker():  # the pool starts a process whenever it finds one lacking
                return self._pool.submit(function, *arguments)
        except BrokenProcessPool as error:
            future: Future[object] = Future()
            future.set_exception(error)
            return future


class Cluster:
    """Dask gives the tasks of a lost worker to another."""

    def __init__(self, address: str) -> None:
        try:
            import distributed
        except ImportError:
            raise InputError("a scheduler needs Dask: pip install 'dask[distributed]'") from None
        self._address = address
        try:
            self._client = distributed.Client(
                address, timeout=CONNECT_SECONDS, set_as_default=False
            )
        except (OSError, ValueError) as error:
            raise InputError(f"no Dask scheduler answers at {address}: {error}") from None

    def size(self) -> int:
        return len(self._client.nthreads())

    def map(self, tasks: Iterable[Task]) -> Iterator[tuple[Any, Any]]:
        """Each key with its result, as they finish; None for a task that kills its workers."""
        from distributed import KilledWorker, as_completed

        tasks, running = iter(tasks), as_completed(loop=self._client.loop)
        keys: dict[object, object] = {}
        while True:
            with self._connected():
                room = max(2 * self.size(), 8) - len(keys)
                for key, call in islice(tasks, max(room, 0)):
                    future = self._client.submit(*call, pure=False)
                    keys[future.key] = key
                    running.add(future)
                if not keys:
                    return
                self._wait_for(running)
                future = next(running)
                try:
                    result = future.result()
                except KilledWorker:
                    result = None
            yield keys.pop(future.key), result

    def close(self) -> None:
        self._client.close()

    def _wait_for(self, running: as_completed) -> None:
        """Dask waits for workers for ever and in silence, so say when there are none."""
        asked, told = time.monotonic(), False
        while not running.has_ready() and self._client.status == "running":
            time.sleep(0.01)
            if time.monotonic() - asked > PATIENCE_SECONDS:
                asked, idle = time.monotonic(), not self.size()
                if idle and not told:
                    logging.getLogger("bcdse_opt").warning(
                        "waiting for workers: the Dask scheduler at %s has none; start one with "
                        "'dask worker %s'",
                        *[self._address] * 2,
                    )
                told = idle

    @contextmanager
    def _connected(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if isinstance(error, CancelledError | OSError) or self._client.status != "running":
                raise EstimationError(f"the Dask scheduler at {self._address} was lost") from error
            raise


Pool = Processes | Cluster


@contextmanager
def open_pool(options: Options, tasks: int) -> Iterator[Pool | None]:
    """None where the work is best done in this process."""
    if options.scheduler is None and min(options.jobs, tasks) <= 1:
        yield None
        return
    pool = Cluster(options.scheduler) if options.scheduler else Processes(min(options.jobs, tasks))
    try:
        yield pool
    finally:
        pool.close()


def _broken(future: Future[object]) -> bool:
    return isinstance(future.exception(), BrokenProcessPool)


@contextmanager
def _as_worker() -> Iterator[None]:
    """What a new process inherits: one BLAS thread, and Ctrl-C left to its parent."""
    before = {name: os.environ[name] for name in _ONE_THREAD if name in os.environ}
    os.environ.update(_ONE_THREAD)
    masks = hasattr(signal, "pthread_sigmask")
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT}) if masks else set()
    try:
        yield
    finally:
        for name in _ONE_THREAD:
            del os.environ[name]
        os.environ.update(before)
        if masks:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)


def _follow(lifeline: Connection) -> None:
    """End this worker when the pipe closes, as it does even if the parent is killed."""

    def watch() -> None:
        try:
            lifeline.recv()
        finally:
            util._run_finalizers()  # type: ignore[attr-defined]  # or semaphores are said to leak
            os._exit(0)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()
