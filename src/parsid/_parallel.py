"""Parallel maps for batches, Monte Carlo runs and scenarios: joblib's processes or a Dask cluster."""

import os
import signal
import threading
import time
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, CancelledError, Future, wait
from contextlib import closing, suppress
from functools import partial
from itertools import islice
from typing import Any, NoReturn, TypeVar

from parsid import _checks
from parsid._errors import ParsidError, missing_extra

Item = TypeVar("Item")
Result = TypeVar("Result")

_CONNECT_SECONDS = 10
_NO_WORKER_SECONDS = 120  # a cluster that grows on demand needs time to start its first worker
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def parallel_map(
    function: Callable[[Item], Result],
    items: Iterable[Item],
    *,
    jobs: int | None = None,
    scheduler: str | None = None,
) -> Iterator[Result]:
    """Yield ``function(item)`` in order, from ``jobs`` processes (None: every core) or a Dask scheduler.

    Local processes are kept for the next call, and ``jobs=1`` starts none.
    """
    if scheduler is None:
        import joblib

        workers = -1 if jobs is None else _checks.integer(jobs, "jobs")
        try:
            yield from joblib.Parallel(workers, return_as="generator")(map(joblib.delayed(function), items))
        except BrokenExecutor as error:
            _give_up(error)
        return
    early, due = {}, 0
    numbered = partial(_numbered, function)
    with closing(as_finished(numbered, enumerate(items), jobs=jobs, scheduler=scheduler)) as results:
        for index, result in results:
            early[index] = result
            while due in early:
                yield early.pop(due)
                due += 1


def _numbered(function: Callable[[Item], Result], pair: tuple[int, Item]) -> tuple[int, Result]:
    return pair[0], function(pair[1])


def _give_up(cause: object) -> NoReturn:
    raise ParsidError(
        "A worker process died: it crashed or ran out of memory. Try fewer jobs; jobs=1 shows a crash."
    ) from (cause if isinstance(cause, Exception) else None)


def as_finished(
    function: Callable[[Item], Result],
    items: Iterable[Item],
    *,
    jobs: int | None = None,
    scheduler: str | None = None,
    lost: Callable[[Item], Result] = _give_up,
) -> Generator[Result, None, None]:
    """Yield each ``function(item)`` as it finishes, drawing items only as workers become free.

    The work never runs in the calling process. An item whose worker dies is tried again alone, since another
    may have taken the memory; if that worker dies too, its result is ``lost(item)``.
    """
    jobs = None if jobs is None else _checks.integer(jobs, "jobs")
    with closing(_Processes(jobs) if scheduler is None else _Cluster(scheduler, jobs)) as workers:
        for suspect in (yield from _stream(workers, function, iter(items))):
            if (yield from _stream(workers, function, iter([suspect]))):
                yield lost(suspect)


def _stream(
    workers: "_Processes | _Cluster", function: Callable[[Item], Result], items: Iterator[Item]
) -> Generator[Result, None, list[Item]]:
    """Yield results as they come, and return the items whose worker died."""
    running: dict[Future[Result], Item] = {}
    results: list[Result] = []
    suspects: list[Item] = []
    while True:
        # Workers get new items before the caller gets results, so they do not wait for it.
        for item in islice(items, max(0, workers.capacity() - len(running))):
            running[workers.submit(partial(function, item))] = item
        yield from results
        if not running:
            return suspects
        results = []
        for future in wait(running, timeout=1, return_when=FIRST_COMPLETED).done:
            item = running.pop(future)
            if workers.survived(future):
                results.append(future.result())
            else:
                suspects.append(item)


class _Processes:
    """A joblib (loky) pool for each worker: in a shared pool, one death would take every running item."""

    def __init__(self, jobs: int | None) -> None:
        from multiprocessing import Pipe

        import joblib

        self._jobs = jobs or joblib.cpu_count()
        self._lifeline = Pipe(duplex=False)
        self._idle: list[Any] = []
        self._busy: dict[Future[Any], Any] = {}

    def capacity(self) -> int:
        return self._jobs

    def submit(self, call: Callable[[], Result]) -> Future[Result]:
        from joblib.externals.loky import ProcessPoolExecutor

        start = {"initializer": _follow_parent, "initargs": self._lifeline[:1], "env": _ONE_THREAD}
        pool = self._idle.pop() if self._idle else ProcessPoolExecutor(1, **start)
        try:
            future = pool.submit(call)
        except BrokenExecutor as error:  # the worker died between two items
            future = Future()
            future.set_exception(error)
        self._busy[future] = pool
        return future

    def survived(self, future: Future[Any]) -> bool:
        pool = self._busy.pop(future)
        if isinstance(future.exception(), BrokenExecutor):
            pool.shutdown()
            return False
        self._idle.append(pool)
        return True

    def close(self) -> None:
        for pool in [*self._idle, *self._busy.values()]:
            pool.shutdown(kill_workers=True)
        for end in self._lifeline:
            end.close()


def _follow_parent(lifeline: Any) -> None:
    """End this worker when the parent ends, even by SIGKILL, which closes the other end of ``lifeline``."""

    def watch() -> None:
        with suppress(EOFError, OSError):
            lifeline.recv_bytes()
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent to handle
    threading.Thread(target=watch, daemon=True).start()


class _Cluster:
    """A Dask client. joblib's own Dask backend is not used, as it does not report a killed worker."""

    def __init__(self, address: str, jobs: int | None) -> None:
        if not isinstance(address, str) or not address.strip():
            raise ParsidError(f"scheduler must be an address such as tcp://host:8786, not {address!r}.")
        try:
            from distributed import Client
        except ImportError:
            raise missing_extra("A scheduler", "cluster", "dask[distributed]") from None
        try:
            self._client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError, TypeError, RuntimeError) as error:
            raise ParsidError(
                f"No Dask scheduler answers at {address} ({error}). "
                "Check that it is running, and give its address as tcp://host:port."
            ) from None
        self._address, self._jobs = address, jobs
        self._executor = self._client.get_executor(pure=False)
        self._last_staffed = time.monotonic()

    def capacity(self) -> int:
        try:
            threads = sum(self._client.nthreads().values())
        except Exception as error:  # a client that has lost its scheduler raises many kinds
            raise self._disconnected() from error
        if threads:
            self._last_staffed = time.monotonic()
        elif time.monotonic() - self._last_staffed > _NO_WORKER_SECONDS:
            raise ParsidError(f"The Dask scheduler at {self._address} has no workers. Start some.")
        return self._jobs or 2 * max(threads, 1)  # a second item travels while the first runs

    def submit(self, call: Callable[[], Result]) -> Future[Result]:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")  # each item is sent only once
            return self._executor.submit(call)

    def survived(self, future: Future[Any]) -> bool:
        from distributed import KilledWorker

        if future.cancelled() or isinstance(error := future.exception(), CancelledError):
            raise self._disconnected()
        if isinstance(error, ImportError) or "deserialization of the task graph" in str(error):
            raise ParsidError(
                f"The cluster at {self._address} cannot load the work. Install the same parsid, and any "
                "module of your own that it needs, on the scheduler and on every worker."
            ) from error
        return not isinstance(error, KilledWorker)

    def close(self) -> None:
        self._client.close()

    def _disconnected(self) -> ParsidError:
        return ParsidError(f"Lost the Dask scheduler at {self._address}. Check it, then run again.")
