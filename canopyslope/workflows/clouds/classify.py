"""Copies of point clouds in which the ground and the noise have their classes."""

from __future__ import annotations

import os
from collections.abc import Callable
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from canopyslope.engine.progress import Progress
from canopyslope.engine.scheduler import scheduler as open_scheduler
from canopyslope.errors import log
from canopyslope.grid import DEFAULT_CHUNK_SIZE
from canopyslope.io.points.classes import SURFACES
from canopyslope.io.points.cloud import open_cloud
from canopyslope.io.points.las import GROUND, NOISE, LasFile, Returns
from canopyslope.io.points.rewriting import write_classes
from canopyslope.io.points.spool import Spool, gather
from canopyslope.io.points.survey import GridPlan
from canopyslope.io.storage.folder import Folder
from canopyslope.io.writers.parquet import read_arrays, write_arrays
from canopyslope.methods.points.gridding import Gridder
from canopyslope.methods.points.ground import BLOCK, FINEST, blocks_in
from canopyslope.methods.points.labels import Label, block_rasters, label_returns
from canopyslope.methods.points.lattice import Box, Lattice
from canopyslope.workflows.clouds.copies import write_copies
from canopyslope.workflows.clouds.decoding import BYTES_PER_TASK, Stages, block_name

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
    point of class 2 that is not found to be ground becomes class 1. All else stays as it was, and so do the
    points of water, roads, roofs and other structures.
    """
    cloud = open_cloud(source, crs=crs, z_unit=z_unit, ground="filter", option="SRC", keeps_all=True)
    lattice, progress = cloud.lattice(FINEST), Progress(quiet)
    plan = GridPlan(cloud, Gridder(lattice), lattice.whole, DEFAULT_CHUNK_SIZE, {})

    def find_ground(work: Folder) -> Callable[[LasFile], Callable[[Path], np.ndarray]]:
        stages = Stages(plan, work, opened, progress)
        stages.filter(_filter_block, stages.decode())
        return lambda file: partial(_write_file, file, lattice, work / "blocks", plan.token)

    with open_scheduler(workers, scheduler, BYTES_PER_TASK) as opened:
        paths, counts = write_copies(
            "classify", cloud, Folder(folder), find_ground, opened, progress, overwrite
        )
    _read_block.cache_clear()
    if counts:
        other, ground, low, high = np.sum(counts, axis=0)
        total = other + ground + low + high
        log.info(f"Of {total:,} points, {ground:,} are ground, {low:,} low noise and {high:,} high noise.")
    return paths


def _filter_block(gridder: Gridder, block: Box, spools: list[Spool], folder: Folder, name: str) -> None:
    write_arrays(folder, name, block_rasters(gridder, block, partial(gather, spools)))


@lru_cache(16)  # small tiles share a block, and one takes 5 MB
def _read_block(folder: str, block: Box, token: str) -> dict[str, np.ndarray]:
    """The token keeps another cloud's block, once in the same folder, from being taken for this one's."""
    return read_arrays(Folder(folder), block_name(block))


def _write_file(file: LasFile, lattice: Lattice, blocks: Folder, token: str, path: Path) -> np.ndarray:
    """Writes the copy, and gives the count of each `Label`."""
    counts = np.zeros(len(Label), int)
    codes = np.array([0, GROUND, NOISE[0], NOISE[file.point_format >= 6]], np.uint8)

    def classes_of(returns: Returns) -> np.ndarray:
        points, strays = returns.on_lattice(lattice, file)
        labels = np.where(strays & ~returns.is_void, Label.low_noise, Label.other).astype(np.uint8)
        is_open = ~(strays | returns.is_void)
        for rows in lattice.groups(points, BLOCK):
            if len(rows := rows[is_open[rows]]):
                here = points.take(rows, axis=0)
                (block,) = blocks_in(lattice, Box.around(here[:1]))
                rasters = _read_block(blocks.url, block, token)
                labels[rows] = label_returns(lattice, block, rasters, here, returns.is_last[rows])
        labels[np.isin(returns.classes, SURFACES)] = Label.other
        counts[:] += np.bincount(labels, minlength=len(Label))
        others = np.where(is_open & (returns.classes == GROUND), _UNCLASSIFIED, returns.classes)
        return np.where(labels == Label.other, others, codes.take(labels))

    write_classes(file, path, classes_of)
    return counts
