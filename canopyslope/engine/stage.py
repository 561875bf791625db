"""Independent jobs side by side on the workers, under one line of progress."""

from collections.abc import Sequence
from functools import partial
from typing import TypeVar
from uuid import uuid4

from dask.delayed import delayed

from canopyslope.engine.progress import Progress
from canopyslope.engine.scheduler import Scheduler

T = TypeVar("T")
_BATCH = 512  # tasks


def run_stage(
    title: str, jobs: Sequence[partial[T]], scheduler: Scheduler, progress: Progress, *, done: int = 0
) -> list[T]:
    """The results, in any order, of independent jobs."""
    results = []
    batches = (
        [delayed(job, name=f"{job.func.__name__}-{uuid4().hex}")() for job in jobs[first : first + _BATCH]]
        for first in range(0, len(jobs), _BATCH)
    )
    with progress.stage(title, done + len(jobs), done) as advance:

        def collect(result: T) -> None:
            results.append(result)
            advance()

        scheduler.run(batches, collect)
    return results
