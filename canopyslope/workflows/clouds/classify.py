"""Copies of point clouds in which the ground and the noise have their classes."""

from __future__ import annotations

import os
from collections import Counter
from functools import lru_cache, partial
from typing import Any

import numpy as np
import pandas as pd

from canopyslope import __version__
from canopyslope.engine.ledger import claim
from canopyslope.engine.progress import Progress
from canopyslope.engine.scheduler import scheduler as open_scheduler
from canopyslope.engine.stage import run_stage
from canopyslope.errors import log
from canopyslope.grid import DEFAULT_CHUNK_SIZE
from canopyslope.io.points.cloud import open_cloud
from canopyslope.io.points.gridder import Gridder
from canopyslope.io.points.labels import Kind, judge, survey_block
from canopyslope.io.points.las import GROUND, NOISE, LasFile, Returns
from canopyslope.io.points.rewriting import write_classes
from canopyslope.io.points.spool import Spool
from canopyslope.io.points.survey import GridPlan
from canopyslope.io.storage.folder import Folder
from canopyslope.io.writers.parquet import read_arrays, write_arrays
from canopyslope.methods.points.ground import BLOCK, FINEST
from canopyslope.methods.points.lattice import Box
from canopyslope.workflows.clouds.copies import output_names
from canopyslope.workflows.clouds.decoding import BYTES_PER_TASK, spool_slabs

_UNCLASSIFIED = 1


def classify(
    source: Any,
    folder: str | os.PathLike[str],
    *,
    crs: Any = None,
    z_unit: str | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
    quiet: bool = False,
) -> list[str]:
    """Copy each file of a point cloud into `folder` with its ground found anew, and give the paths of the copies.

    Ground becomes class 2, low noise 7, and high noise 18, or 7 in the point formats that have no such class. A
    point of class 2 that is not found to be ground becomes class 1. All else stays as it was.
    """
    cloud = open_cloud(source, crs=crs, z_unit=z_unit, ground="filter", drop_classes="none", option="SRC")
    output, progress, gridder = Folder(folder), Progress(quiet), Gridder(cloud.lattice(FINEST))
    names = output_names(cloud.files, output)
    plan = GridPlan(cloud, gridder, gridder.lattice.whole, DEFAULT_CHUNK_SIZE, {})
    manifest = {"version": __version__, "points": cloud.fingerprint}
    with open_scheduler(workers, scheduler, BYTES_PER_TASK) as opened:
        opened.check_visible(output)
        with claim(
            output, manifest, names, overwrite=overwrite, manifest_name="classify.json", last=names[-1]
        ) as ledger:
            if todo := [pair for pair in zip(cloud.files, names, strict=True) if not output.exists(pair[1])]:
                spools, blocks = spool_slabs(plan, ledger.work, opened, progress), ledger.work / "blocks"
                there, wanted = set(blocks.names()), plan.blocks_near(plan.window)
                jobs: list[partial[Any]] = [
                    partial(_survey, gridder, block, spools.meeting(gridder.filter_box(block)), blocks)
                    for block in wanted
                    if _name(block) not in there
                ]
                run_stage("Finding ground", jobs, opened, progress, done=len(wanted) - len(jobs))
                jobs = [partial(_write_file, file, gridder, blocks, output, name) for file, name in todo]
                counts = sum(
                    run_stage("Writing", jobs, opened, progress, done=len(names) - len(todo)), Counter[Kind]()
                )
                found = f"{counts[Kind.ground]:,} are ground, {counts[Kind.low]:,} low noise and {counts[Kind.high]:,}"
                log.info(f"Of {counts.total():,} points, {found} high noise.")
            ledger.clean_up()
    return [output.locate(name) for name in names]


def _name(block: Box) -> str:
    return f"{block.north}_{block.west}"


def _survey(gridder: Gridder, block: Box, spools: list[Spool], blocks: Folder) -> None:
    write_arrays(blocks, _name(block), survey_block(gridder, block, spools))


def _write_file(file: LasFile, gridder: Gridder, blocks: Folder, output: Folder, name: str) -> Counter[Kind]:
    lattice, counts = gridder.lattice, Counter[Kind]()
    read = lru_cache(32)(lambda block: read_arrays(blocks, _name(block)))
    codes = np.array([0, GROUND, NOISE[0], NOISE[file.point_format >= 6]], np.uint8)

    def classes_of(returns: Returns) -> np.ndarray:
        points, strays = gridder.place(returns, file)
        kinds = np.where(strays & ~returns.is_void, Kind.low, Kind.other).astype(np.uint8)
        open_ = ~(strays | returns.is_void)
        size, (east, south) = lattice.length(BLOCK), lattice.shift
        keys = (points[:, 1] + np.int32(south % size)) // size * 2**14 + (
            points[:, 0] + np.int32(east % size)
        ) // size
        for key in pd.unique(keys[open_]):
            rows = np.flatnonzero((keys == key) & open_)
            (block,) = gridder.filter.blocks(lattice, Box.around(points[rows[:1]]))
            kinds[rows] = judge(gridder, block, read(block), points.take(rows, axis=0), returns.is_last[rows])
        counts.update(dict(zip(Kind, np.bincount(kinds, minlength=len(Kind)).tolist(), strict=True)))
        others = np.where(open_ & (returns.classes == GROUND), _UNCLASSIFIED, returns.classes)
        return np.where(kinds == Kind.other, others, codes.take(kinds))

    with output.publish(name) as path:
        write_classes(file, path, classes_of)
    return counts
