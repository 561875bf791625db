"""Where the work is done: on this machine's threads, or on a Dask cluster."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from functools import partial
from numbers import Integral
from typing import Any, Protocol

import dask
import dask.local
import dask.threaded
from dask.delayed import Delayed
from dask.system import cpu_count

from canopyslope.engine.memory import free_memory, keep_freed_memory, release_freed_memory
from canopyslope.engine.routing import computing_on, own_scheduler, users_scheduler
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

    def check_visible(self, folder: Folder) -> None:
        """Raises InputError unless the workers see this very folder."""


@contextmanager
def scheduler(
    workers: int | None = None, address: str | None = None, bytes_per_task: int = 0
) -> Iterator[Scheduler]:
    """The cluster at `address`, or `workers` threads, or the active Client, or else all cores.

    While it is open, `dask.compute` in this thread uses it too. Inside a task of a cluster the default is one
    thread, since the task holds one and may hold the last.
    """
    if workers is not None and address is not None:
        raise InputError("--workers counts local threads and --scheduler names a cluster. Give one of them.")
    if workers is not None and (not isinstance(workers, Integral) or workers < 1):
        raise InputError(f"--workers cannot be {workers}. Give a whole number of 1 or more.")
    client = _active_client() if workers is None and address is None and not _is_task() else None
    if address is not None or client is not None:
        from canopyslope.engine.cluster import on_cluster

        with on_cluster(client or str(address), _is_task()) as cluster:
            yield cluster
        return
    count = int(workers or _usual_threads(bytes_per_task))
    with _Pool(count) as pool:

        def get(graph: Any, keys: Any, **options: Any) -> Any:
            return dask.threaded.get(graph, keys, **options | {"pool": pool})

        keep_freed_memory()
        try:
            with computing_on(get):
                yield Threads(pool, count)
        finally:
            release_freed_memory()


def _active_client() -> Any:
    owner, distributed = getattr(users_scheduler(), "__self__", None), sys.modules.get("distributed")
    return owner if distributed and isinstance(owner, distributed.Client) else None


def _is_task() -> bool:
    """Whether this thread is running a task of a Dask worker."""
    with suppress(KeyError, ValueError):
        return sys.modules["distributed"].get_worker() is not None
    return False


def _usual_threads(bytes_per_task: int) -> int:
    if _is_task():
        return 1
    fitting = int(_MEMORY_SHARE * free_memory() / bytes_per_task) if bytes_per_task else cpu_count()
    return dask.config.get("num_workers", None) or max(1, min(cpu_count(), fitting))


class _Pool(ThreadPoolExecutor):
    """Knows its running tasks, because Dask walks away from them after an error."""

    def __init__(self, threads: int) -> None:
        # A task that computes something does so in its own thread.
        super().__init__(threads, "canopyslope", partial(own_scheduler.set, dask.local.get_sync))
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

    def check_visible(self, folder: Folder) -> None:
        pass
