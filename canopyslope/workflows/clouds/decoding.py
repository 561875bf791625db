"""The stages that all jobs on points begin with: decode each slab once, and find the ground where it is not given."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence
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


def spool_slabs(
    plan: GridPlan, work: Folder, scheduler: Scheduler, progress: Progress, *, with_surface: bool = True
) -> Spools:
    """Decodes the slabs that have no spool yet."""
    slabs, folder = plan.slabs_near(plan.window), work / "spools"
    spools, there = [Spool(folder, str(index)) for index in range(len(slabs))], set(folder.names())
    todo = [pair for pair in zip(slabs, spools, strict=True) if pair[1].name not in there]
    jobs = [partial(_spool, plan.gridder, *pair, with_surface, work) for pair in todo]
    run_stage("Reading points", jobs, scheduler, progress, done=len(slabs) - len(jobs))
    return Spools(spools)


def spool_all(
    plan: GridPlan, work: Folder, scheduler: Scheduler, progress: Progress, *, with_surface: bool = True
) -> Spools:
    """The spools of the slabs, and one more for each block of the ground filter."""
    spools = spool_slabs(plan, work, scheduler, progress, with_surface=with_surface)
    folder, gridder = work / "ground", plan.gridder
    found = {block: Spool(folder, f"{block.north}_{block.west}") for block in plan.blocks_near(plan.window)}
    if not found:
        return spools
    there = set(folder.names())
    jobs = [
        partial(_find_ground, gridder, block, spools.meeting(with_margin(gridder.lattice, block)), spool)
        for block, spool in found.items()
        if spool.name not in there
    ]
    run_stage("Finding ground", jobs, scheduler, progress, done=len(found) - len(jobs))
    return Spools([*spools.all, *found.values()])


def note_counts(folder: Folder, name: str, counts: dict[str, int]) -> None:
    """Keeps the counts on disk, so that a job that resumes still knows what its first part removed."""
    if any(counts.values()):
        folder.write_json(name, counts)


def count_up(folders: Iterable[Folder]) -> Counter[str]:
    noted = (
        folder.read_json(name) for folder in folders for name in folder.names() if not name.startswith(".")
    )
    return sum(map(Counter, noted), Counter())


def _spool(gridder: Gridder, slab: Slab, spool: Spool, with_surface: bool, work: Folder) -> None:
    content, counts = spool_slab(gridder, slab, with_surface)
    note_counts(work / "left_out", spool.name, counts)
    spool.folder.write(spool.name, content)


def _find_ground(gridder: Gridder, block: Box, spools: list[Spool], spool: Spool) -> None:
    spool.folder.write(spool.name, spool_ground(gridder.lattice, block, spools))
