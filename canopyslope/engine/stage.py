"""Independent jobs side by side on the workers, under one line of progress."""

from collections.abc import Sequence
from functools import partial
from typing import TypeVar
from uuid import uuid4

from dask.delayed import Delayed, delayed

from canopyslope.engine.progress import Progress
from canopyslope.engine.scheduler import Scheduler

T = TypeVar("T")
_BATCH = 512  # tasks


def run_stage(
    title: str, jobs: Sequence[partial[T]], scheduler: Scheduler, progress: Progress, *, done: int = 0
) -> list[T]:
    """The results of independent jobs, in their order."""
    results: dict[int, T] = {}
    token = uuid4().hex

    def task(number: int, job: partial[T]) -> Delayed:
        # Dask starts with the last key by name, and callers put their longest jobs first.
        key = f"{job.func.__name__}-{token}-{len(jobs) - number:09}"
        return delayed(partial(_numbered, number, job), name=key)(dask_key_name=key)

    batches = (
        [task(*numbered) for numbered in enumerate(jobs[first : first + _BATCH], first)]
        for first in range(0, len(jobs), _BATCH)
    )
    with progress.stage(title, done + len(jobs), done) as advance:

        def collect(result: dict[int, T]) -> None:
            results.update(result)
            advance()

        scheduler.run(batches, collect)
    return [results[number] for number in range(len(jobs))]


def _numbered(number: int, job: partial[T]) -> dict[int, T]:
    return {number: job()}
