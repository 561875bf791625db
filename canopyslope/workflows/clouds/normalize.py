"""Copies of point clouds whose Z is the height, measured crown by crown."""

from __future__ import annotations

import os
from functools import partial
from typing import Any

import numpy as np

from canopyslope import __version__
from canopyslope.engine.ledger import claim
from canopyslope.engine.progress import Progress
from canopyslope.engine.scheduler import scheduler as open_scheduler
from canopyslope.engine.stage import run_stage
from canopyslope.errors import log
from canopyslope.io.points.gridder import Gridder
from canopyslope.io.points.las import LasFile, Returns
from canopyslope.io.points.rewriting import write_heights
from canopyslope.io.points.spool import Spool
from canopyslope.io.storage.folder import Folder
from canopyslope.results.folder import RunFolder
from canopyslope.results.run import folder_of
from canopyslope.workflows.clouds.copies import output_names
from canopyslope.workflows.clouds.decoding import BYTES_PER_TASK, spool_slabs, with_ground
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

    Vegetation in a crown of the finished `run` is measured from the ground at that crown's stem, so the crown
    keeps its shape. Vegetation between crowns gets the correction of its cell, and all other points are
    measured from the ground below them. The extra dimensions `elevation`
    and `tree_id` hold the original Z and the crown.
    """
    run, output = folder_of(run), Folder(folder)
    plan = open_for_run(source, run, crs, z_unit, "SRC")
    cloud, gridder = plan.cloud, plan.gridder
    names, progress = output_names(cloud.files, output), Progress(quiet)
    manifest = {
        "version": __version__,
        "points": cloud.fingerprint,
        "run": {key: run.summary[key] for key in ("settings", "inputs")},
    }
    with open_scheduler(workers, scheduler, BYTES_PER_TASK) as opened:
        opened.check_visible(output)
        with claim(
            output, manifest, names, overwrite=overwrite, manifest_name="normalize.json", last=names[-1]
        ) as ledger:
            if todo := [pair for pair in zip(cloud.files, names, strict=True) if not output.exists(pair[1])]:
                spools = spool_slabs(plan, ledger.work, opened, progress, with_surface=False)
                spools = with_ground(plan, spools, ledger.work, opened, progress)
                lattice, jobs = gridder.lattice, []
                for file, name in todo:
                    near = lattice.box(lattice.window(file.bounds).grown(gridder.halo, gridder.halo))
                    jobs.append(
                        partial(_write_file, file, gridder, spools.meeting(near), run.files, output, name)
                    )
                if lost := sum(run_stage("Normalising", jobs, opened, progress, done=len(names) - len(todo))):
                    reach = gridder.ground_reach / lattice.steps * lattice.resolution
                    log.warning(
                        f"{lost:,} points have no ground point within {reach:g} m, and got a height of 0."
                    )
            ledger.clean_up()
    return [output.locate(name) for name in names]


def _write_file(
    file: LasFile, gridder: Gridder, spools: list[Spool], run: Folder, output: Folder, name: str
) -> int:
    """The number of points that have no ground to be measured from."""
    normaliser, lost = Normaliser(gridder, spools, RunFolder.open(run.url), str(file)), 0

    def heights_of(returns: Returns) -> tuple[np.ndarray, np.ndarray]:
        nonlocal lost
        points = gridder.lattice.place(returns.raw, returns.scales, returns.offsets)
        gridder.lattice.move_inside(points)
        _, heights, ids = normaliser.heights(points, ~returns.is_ground & ~returns.is_void)
        lost += int(np.isnan(heights).sum())
        return np.nan_to_num(heights), ids

    with output.publish(name) as path:
        write_heights(file, path, heights_of)
    return lost
