"""The scheduler of a `distributed` cluster. Only runs that use one import this module."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, suppress
from typing import Any
from uuid import uuid4

import dask
from dask.delayed import Delayed
from distributed import Client, Future, KilledWorker, WorkerPlugin, as_completed, rejoin, secede

from canopyslope import __version__
from canopyslope.engine.memory import keep_freed_memory, release_freed_memory
from canopyslope.engine.routing import computing_on
from canopyslope.errors import InputError, log, redact
from canopyslope.io.storage.folder import PROBE, Folder, draft_name

CONNECT_TIMEOUT = 5  # s
_TASKS_PER_THREAD = 3  # in flight, so that no worker waits while the next batch is built


@contextmanager
def on_cluster(where: Client | str, from_task: bool) -> Iterator[Cluster]:
    """The cluster of a client, or that at an address."""
    with ExitStack() as stack:
        client = stack.enter_context(_connect(where)) if isinstance(where, str) else where
        if from_task:  # its worker may have no other thread for our tasks
            secede()
            stack.callback(rejoin)
        stack.enter_context(computing_on(client.get))
        yield Cluster(client, stack)


def _connect(address: str) -> Client:
    try:
        # A client that failed to connect would stay Dask's default, and hang all later work in the process.
        return Client(address, timeout=CONNECT_TIMEOUT, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(
            f"No Dask scheduler answers at {redact(address)}. Give the address that `dask scheduler` prints, "
            "such as tcp://host:8786, or leave --scheduler out to work on this machine."
        ) from error


class _Tuning(WorkerPlugin):
    """For as long as a command runs. Dask's profiler, which wakes every 10 ms, would slow the chunks by a tenth."""

    def setup(self, worker: Any) -> None:
        keep_freed_memory()
        self.profiler = worker.periodic_callbacks.get("profile")  # a test fails if it is renamed
        if self.profiler:
            self.profiler.stop()

    def teardown(self, worker: Any) -> None:
        release_freed_memory()
        if self.profiler and not self.profiler.is_running():
            self.profiler.start()


class Cluster:
    def __init__(self, client: Client, at_exit: ExitStack) -> None:
        self._client, self._at_exit = client, at_exit

    @property
    def threads(self) -> int:
        return max(1, sum(self._client.nthreads().values()))

    def run(self, batches: Iterable[list[Delayed]], on_done: Callable[[Any], None]) -> None:
        finishing = as_completed(loop=self._client.loop)
        in_flight: list[tuple[list[Delayed], set[Future[Any]]]] = []

        def collect_one() -> None:
            future = next(finishing)
            on_done(_result(future))
            for _, futures in in_flight:
                futures.discard(future)
            in_flight[:] = [(batch, futures) for batch, futures in in_flight if futures]

        try:
            for batch in filter(None, batches):
                futures = set(self._client.compute(batch))
                in_flight.append((batch, futures))
                finishing.update(futures)
                enough = _TASKS_PER_THREAD * self.threads  # asked anew, because clusters grow
                while finishing.count() > max(enough, len(batch)):
                    collect_one()
            while not finishing.is_empty():
                collect_one()
        except BaseException:
            with suppress(Exception):  # the cluster may be gone, and the first error says more
                self._stop(in_flight)
            raise

    def _stop(self, in_flight: list[tuple[list[Delayed], set[Future[Any]]]]) -> None:
        """Cancels what has not started and waits for the rest, since a thread cannot be stopped."""
        futures = [future for _, unfinished in in_flight for future in unfinished]
        self._client.cancel(futures)
        keys = {future.key for future in futures}
        for batch, _ in in_flight:
            keys.update(dask.delayed(batch).dask)
        quiet_polls = 0
        while quiet_polls < 2:  # a task may be on its way to a worker during the first
            time.sleep(0.05)
            busy = self._client.run(_has_work, keys, on_error="ignore")
            quiet_polls = 0 if any(busy.values()) else quiet_polls + 1

    def check_visible(self, folder: Folder) -> None:
        def version() -> str | None:  # a local function travels whole, and so needs only Python
            try:
                return __import__("canopyslope").__version__
            except ImportError:
                return None

        # The scheduler unpickles each graph, and so needs the package too.
        if self._client.run_on_scheduler(version) != __version__:
            raise InputError(
                f"The Dask scheduler does not have canopyslope {__version__}, and needs it as the workers do. "
                "Install the same version there, and start it again."
            )
        if not self._client.nthreads():
            log.info("The cluster has no workers yet. Waiting for the first.")
        # A task, unlike `Client.run`, makes an adaptive cluster start a worker. These two need only Python.
        self._client.submit(int, pure=False).result()
        for worker, found in self._client.run(version, on_error="return").items():
            if found != __version__ and not isinstance(found, OSError):
                raise InputError(
                    f"The worker at {worker} does not have canopyslope {__version__}. "
                    "Install the same version on all workers."
                )
        name = f"canopyslope-{uuid4().hex}"
        self._client.register_plugin(_Tuning(), name)
        self._at_exit.callback(self._unregister, name)
        probe = draft_name(PROBE)
        with folder.expecting_to_write():
            folder.write(probe, b"")
        try:
            for worker, problem in self._client.run(_try_folder, folder, probe, on_error="ignore").items():
                if problem:
                    raise InputError(
                        f"The worker at {worker} cannot {problem}. Workers write for themselves, so give "
                        "an output path on a disk that they all share, or on object storage."
                    )
        finally:
            folder.remove(probe)

    def _unregister(self, plugin: str) -> None:
        with suppress(Exception):  # the cluster may be gone
            if self._client.status == "running":
                self._client.unregister_worker_plugin(plugin)


def _result(future: Future[Any]) -> Any:
    try:
        return future.result()
    except CancelledError as error:
        raise ConnectionError(
            "The cluster was lost or restarted. The same command resumes the run."
        ) from error
    except KilledWorker as error:
        raise OSError(
            "One task killed several workers in turn, most likely for lack of memory. Give the workers more "
            "memory or fewer threads, and the same command resumes the run."
        ) from error


def _has_work(keys: set[Any], dask_worker: Any) -> bool:
    """By `Worker.state`, which distributed documents. A test fails if tasks outlive an error."""
    at_rest = ("memory", "error", "released", "forgotten")
    return any(key in keys and task.state not in at_rest for key, task in dask_worker.state.tasks.items())


def _try_folder(folder: Folder, probe: str) -> str | None:
    """What this worker cannot do with the folder."""
    try:
        if not folder.exists(probe):
            return f"see {folder}"
        own = draft_name(PROBE)
        folder.write(own, b"")
        folder.remove(own)
    except Exception as error:
        return f"write to {folder} ({redact(error)})"
    return None
