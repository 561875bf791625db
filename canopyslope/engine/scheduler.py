"""Where the work is done: on this machine's threads, or on a Dask cluster."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from numbers import Integral
from pathlib import Path
from typing import Any, Protocol

import dask
import dask.threaded
from dask.delayed import Delayed
from dask.system import cpu_count

from canopyslope.errors import InputError
from canopyslope.io.storage.folder import Folder

_MEMORY_SHARE = 0.7  # of the free memory, for the tasks that run at one time


class Scheduler(Protocol):
    @property
    def threads(self) -> int:
        """How many tasks run at one time."""

    def run(self, batches: Iterable[list[Delayed]], on_done: Callable[[Any], None]) -> None:
        """Computes the batches, a few at a time, and hands each result to `on_done` in this thread.

        When this returns or raises, none of its tasks is running.
        """

    def call(self, function: Callable[..., Any], *args: Any) -> Any:
        """The result of one function, run on a worker."""

    def check_visible(self, folder: Folder) -> None:
        """Raises InputError unless the workers see this very folder."""


@contextmanager
def scheduler(
    workers: int | None = None, address: str | None = None, bytes_per_task: int = 0
) -> Iterator[Scheduler]:
    """The cluster at `address`, or `workers` threads, or the active Client, or else all cores.

    While it is open, `dask.compute` uses it too.
    """
    if workers is not None and address is not None:
        raise InputError("--workers counts local threads and --scheduler names a cluster. Give one of them.")
    if workers is not None and (not isinstance(workers, Integral) or workers < 1):
        raise InputError(f"--workers cannot be {workers}. Give a whole number of 1 or more.")
    client = _active_client() if workers is None and address is None else None
    if address is not None or client is not None:
        from canopyslope.engine.cluster import Cluster, connect

        if client is not None:
            yield Cluster(client)
        else:
            with connect(str(address)) as client:
                yield Cluster(client)
        return
    count = int(workers or dask.config.get("num_workers", None) or _threads_that_fit(bytes_per_task))

    def get(graph: Any, keys: Any, **options: Any) -> Any:
        return dask.threaded.get(graph, keys, **{"num_workers": count} | options)

    # A function, not "threads": to look that name up, Dask imports `distributed`.
    with _Pool(count) as pool, dask.config.set(scheduler=get):
        yield Threads(pool, count)


def _active_client() -> Any:
    if "distributed" not in sys.modules:
        return None
    owner = getattr(dask.base.get_scheduler(), "__self__", None)
    return owner if isinstance(owner, sys.modules["distributed"].Client) else None


def _threads_that_fit(bytes_per_task: int) -> int:
    if not bytes_per_task:
        return cpu_count()
    return max(1, min(cpu_count(), int(_MEMORY_SHARE * _free_memory() / bytes_per_task)))


def _free_memory() -> int:
    import psutil

    free = psutil.virtual_memory().available
    for limit in ("memory.max", "memory/memory.limit_in_bytes"):  # a container's, which psutil does not see
        with suppress(OSError, ValueError):
            free = min(free, int(Path("/sys/fs/cgroup", limit).read_text()))
    return free


class _Pool(ThreadPoolExecutor):
    """Knows its running tasks, because Dask walks away from them after an error."""

    def __init__(self, threads: int) -> None:
        super().__init__(threads, thread_name_prefix="canopyslope")
        self.unfinished: set[Future[Any]] = set()

    def submit(self, function: Callable[..., Any], /, *args: Any, **options: Any) -> Future[Any]:
        future = super().submit(function, *args, **options)
        self.unfinished.add(future)
        future.add_done_callback(self.unfinished.discard)
        return future


class Threads:
    """Dask's threaded scheduler, one batch at a time."""

    def __init__(self, pool: _Pool, threads: int) -> None:
        self._pool, self.threads = pool, threads

    def run(self, batches: Iterable[list[Delayed]], on_done: Callable[[Any], None]) -> None:
        try:
            for batch in batches:
                self._compute(batch, on_done)
        finally:
            wait(self._pool.unfinished.copy())

    def _compute(self, batch: list[Delayed], on_done: Callable[[Any], None]) -> None:
        waiting = {task.key for task in batch}

        def finished(key: Any, result: Any, *_: Any) -> None:
            if key in waiting:
                waiting.remove(key)
                on_done(result)

        callbacks = [(None, None, None, finished, None)]
        results = dask.compute(*batch, scheduler=dask.threaded.get, pool=self._pool, callbacks=callbacks)
        for task, result in zip(batch, results, strict=True):  # plain values, which Dask does not run
            finished(task.key, result)

    def call(self, function: Callable[..., Any], *args: Any) -> Any:
        return function(*args)

    def check_visible(self, folder: Folder) -> None:
        pass
