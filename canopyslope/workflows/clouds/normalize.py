"""Copies of point clouds whose Z is the height, corrected for the slope as a run's is."""

from __future__ import annotations

import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from canopyslope.engine.progress import Progress
from canopyslope.engine.scheduler import scheduler as open_scheduler
from canopyslope.errors import log
from canopyslope.io.points.las import LasFile, Returns
from canopyslope.io.points.rewriting import write_heights
from canopyslope.io.points.spool import Spool
from canopyslope.io.storage.folder import Folder
from canopyslope.methods.points.gridding import Gridder
from canopyslope.results.folder import RunFolder
from canopyslope.results.run import folder_of
from canopyslope.workflows.clouds.copies import write_copies
from canopyslope.workflows.clouds.decoding import BYTES_PER_TASK, Stages
from canopyslope.workflows.clouds.point_heights import Normaliser, open_for_run


def normalize(
    source: Any,
    run: Any,
    folder: str | os.PathLike[str],
    *,
    crs: Any = None,
    z_unit: str | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
    quiet: bool = False,
) -> list[str]:
    """Copy each file of a point cloud into `folder` with heights for Z, and give the paths of the copies.

    Vegetation gets the correction of its cell in the finished `run`, so the highest point of a cell is at
    `chm_corrected`. With a crown-wise correction, the points of a crown are measured from the ground at its stem.
    All other points are measured from the ground below them. The extra dimensions `elevation` and `tree_id` hold
    the original Z and the crown.
    """
    run, progress = folder_of(run), Progress(quiet)
    plan = open_for_run(source, run, crs, z_unit, "SRC")
    gridder, lattice = plan.gridder, plan.gridder.lattice

    def find_ground(work: Folder) -> Callable[[LasFile], Callable[[Path], int]]:
        stages = Stages(plan, work, opened, progress)
        spools = stages.with_ground(stages.decode(with_surface=False))

        def writer_of(file: LasFile) -> Callable[[Path], int]:
            near = lattice.box(lattice.window(file.bounds).grown(gridder.halo, gridder.halo))
            return partial(_write_file, file, gridder, spools.meeting(near), run.files)

        return writer_of

    made_from = {key: run.summary[key] for key in ("settings", "inputs")}
    with open_scheduler(workers, scheduler, BYTES_PER_TASK) as opened:
        paths, lost = write_copies(
            "normalize",
            plan.cloud,
            Folder(folder),
            find_ground,
            opened,
            progress,
            overwrite,
            run.own_files,
            run=made_from,
        )
    if any(lost):
        reach = gridder.ground_reach / lattice.steps * lattice.resolution
        log.warning(f"{sum(lost):,} points have no ground point within {reach:g} m, and got a height of 0.")
    return paths


def _write_file(file: LasFile, gridder: Gridder, spools: list[Spool], run: Folder, path: Path) -> int:
    """Writes the copy, and gives the count of points that have no ground to be measured from."""
    normaliser, lost = Normaliser(gridder, spools, RunFolder.open(run.url), str(file)), 0

    def heights_of(returns: Returns) -> tuple[np.ndarray, np.ndarray]:
        nonlocal lost
        points = gridder.lattice.place(returns.raw, returns.scales, returns.offsets)
        gridder.lattice.move_inside(points)
        _, heights, ids = normaliser.heights(points, ~returns.is_ground & ~returns.is_void)
        lost += int(np.isnan(heights).sum())
        return np.nan_to_num(heights), ids

    write_heights(file, path, heights_of)
    return lost
