"""The stages that all jobs on points begin with: decode each slab once, and find the ground where it is not given."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence
from functools import partial

import numpy as np

from canopyslope.engine.progress import Progress
from canopyslope.engine.scheduler import Scheduler
from canopyslope.engine.stage import run_stage
from canopyslope.points.gridder import Gridder
from canopyslope.points.las import Slab
from canopyslope.points.lattice import Box
from canopyslope.points.shelves import Shelf
from canopyslope.points.survey import GridPlan
from canopyslope.storage.folder import Folder

BYTES_PER_TASK = 700_000_000


class Shelves:
    """The shelves of a survey, by where their points are."""

    def __init__(self, shelves: Sequence[Shelf]) -> None:
        self.all = list(shelves)
        boxes = [(number, *box) for number, shelf in enumerate(shelves) for box in shelf.boxes() if box]
        self._boxes = np.array(boxes, np.int64).reshape(-1, 5)

    def meeting(self, box: Box) -> list[Shelf]:
        number, north, south, west, east = self._boxes.T
        meets = (north < box.south) & (box.north < south) & (west < box.east) & (box.west < east)
        return [self.all[index] for index in np.unique(number[meets])]


def shelve_slabs(
    plan: GridPlan, work: Folder, scheduler: Scheduler, progress: Progress, *, with_surface: bool = True
) -> Shelves:
    """Decodes the slabs that have no shelf yet."""
    slabs, folder = plan.slabs_near(plan.window), work / "shelves"
    shelves, there = [Shelf(folder, str(index)) for index in range(len(slabs))], set(folder.names())
    todo = [pair for pair in zip(slabs, shelves, strict=True) if pair[1].name not in there]
    jobs = [partial(_shelve, plan.gridder, *pair, with_surface, work) for pair in todo]
    run_stage("Reading points", jobs, scheduler, progress, done=len(slabs) - len(jobs))
    return Shelves(shelves)


def with_ground(
    plan: GridPlan, shelves: Shelves, work: Folder, scheduler: Scheduler, progress: Progress
) -> Shelves:
    """The same shelves, and one more for each block of the ground filter."""
    folder, gridder = work / "ground", plan.gridder
    found = {block: Shelf(folder, f"{block.north}_{block.west}") for block in plan.blocks_near(plan.window)}
    if not found:
        return shelves
    there = set(folder.names())
    jobs = [
        partial(_find_ground, gridder, block, shelves.meeting(gridder.filter_box(block)), shelf)
        for block, shelf in found.items()
        if shelf.name not in there
    ]
    run_stage("Finding ground", jobs, scheduler, progress, done=len(found) - len(jobs))
    return Shelves([*shelves.all, *found.values()])


def note_counts(folder: Folder, name: str, counts: dict[str, int]) -> None:
    """On disk, so that a job that resumes still knows what its first part removed."""
    if any(counts.values()):
        folder.write_json(name, counts)


def noted_counts(folders: Iterable[Folder]) -> Counter[str]:
    noted = (
        folder.read_json(name) for folder in folders for name in folder.names() if not name.startswith(".")
    )
    return sum(map(Counter, noted), Counter())


def _shelve(gridder: Gridder, slab: Slab, shelf: Shelf, with_surface: bool, work: Folder) -> None:
    content, counts = gridder.shelve(slab, with_surface)
    note_counts(work / "left_out", shelf.name, counts)
    shelf.folder.write(shelf.name, content)


def _find_ground(gridder: Gridder, block: Box, shelves: list[Shelf], shelf: Shelf) -> None:
    shelf.folder.write(shelf.name, gridder.find_ground(block, shelves))
