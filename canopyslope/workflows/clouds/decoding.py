"""The stages that all jobs on points begin with: decode each slab once, and find the ground where it is not given."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from canopyslope.engine.progress import Progress
from canopyslope.engine.scheduler import Scheduler
from canopyslope.engine.stage import run_stage
from canopyslope.io.points.las import Slab
from canopyslope.io.points.spool import Spool, spool_ground, spool_slab
from canopyslope.io.points.survey import GridPlan
from canopyslope.io.storage.folder import Folder
from canopyslope.methods.points.gridding import Gridder
from canopyslope.methods.points.ground import with_margin
from canopyslope.methods.points.lattice import Box

BYTES_PER_TASK = 700_000_000


class Spools:
    """The spools of a survey, by where their points are."""

    def __init__(self, spools: Sequence[Spool]) -> None:
        self.all = list(spools)
        boxes = [(number, *box) for number, spool in enumerate(spools) for box in spool.boxes() if box]
        self._boxes = np.array(boxes, np.int64).reshape(-1, 5)

    def meeting(self, box: Box) -> list[Spool]:
        number, north, south, west, east = self._boxes.T
        meets = (north < box.south) & (box.north < south) & (west < box.east) & (box.west < east)
        return [self.all[index] for index in np.unique(number[meets])]


@dataclass(frozen=True)
class Stages:
    """Each stage keeps its files in `work`, and skips those that an earlier attempt has written."""

    plan: GridPlan
    work: Folder
    scheduler: Scheduler
    progress: Progress

    def decode(self, *, with_surface: bool = True) -> Spools:
        """A spool for each slab that the plan needs."""
        slabs, spool = self.plan.slabs_near(self.plan.window), partial(_spool, self.plan.gridder, self.work)
        jobs = {str(number): partial(spool, slab, with_surface) for number, slab in enumerate(slabs)}
        return Spools(self._write("Reading points", "spools", jobs))

    def with_ground(self, spools: Spools) -> Spools:
        """Those spools, and one more for each block of the ground filter."""
        found = self.filter(_find_ground, spools)
        return Spools([*spools.all, *found]) if found else spools

    def filter(self, job: Callable[..., None], spools: Spools) -> list[Spool]:
        """Has `job` write a file for each block of the ground filter, in the folder "blocks"."""
        gridder, jobs = self.plan.gridder, {}
        for block in self.plan.blocks_near(self.plan.window):
            near = spools.meeting(with_margin(gridder.lattice, block))
            jobs[block_name(block)] = partial(job, gridder, block, near)
        return self._write("Finding ground", "blocks", jobs) if jobs else []

    def _write(self, title: str, subfolder: str, jobs: dict[str, partial[None]]) -> list[Spool]:
        folder = self.work / subfolder
        there = set(folder.names())
        todo = [partial(job, folder, name) for name, job in jobs.items() if name not in there]
        run_stage(title, todo, self.scheduler, self.progress, done=len(jobs) - len(todo))
        return [Spool(folder, name) for name in jobs]


def block_name(block: Box) -> str:
    return f"{block.north}_{block.west}"


def note_counts(folder: Folder, name: str, counts: dict[str, int]) -> None:
    """Keeps the counts on disk, so that a job that resumes still knows what its first part removed."""
    if any(counts.values()):
        folder.write_json(name, counts)


def count_up(folders: Iterable[Folder]) -> Counter[str]:
    noted = (
        folder.read_json(name) for folder in folders for name in folder.names() if not name.startswith(".")
    )
    return sum(map(Counter, noted), Counter())


def _spool(gridder: Gridder, work: Folder, slab: Slab, with_surface: bool, folder: Folder, name: str) -> None:
    content, counts = spool_slab(gridder, slab, with_surface)
    note_counts(work / "left_out", name, counts)
    folder.write(name, content)


def _find_ground(gridder: Gridder, block: Box, spools: list[Spool], folder: Folder, name: str) -> None:
    folder.write(name, spool_ground(gridder, block, spools))
