"""Point clouds to dtm.tif and dsm.tif, resumably: decode each slab once, grid each chunk, join the chunks."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from canopyslope import __version__
from canopyslope.coverage import Sparse, Window
from canopyslope.engine.ledger import Ledger, claim
from canopyslope.engine.progress import Progress
from canopyslope.engine.scheduler import Scheduler
from canopyslope.engine.scheduler import scheduler as open_scheduler
from canopyslope.engine.stage import run_stage
from canopyslope.errors import log
from canopyslope.points.cloud import listing
from canopyslope.points.gridder import Gridder
from canopyslope.points.las import Slab
from canopyslope.points.lattice import Box
from canopyslope.points.shelves import GROUND, Shelf
from canopyslope.points.survey import GridPlan, gridding_behind, plan_gridding
from canopyslope.rasters.survey import align_raster
from canopyslope.storage.folder import Folder
from canopyslope.writers.cog import Cog, write_cogs
from canopyslope.writers.zarr_store import MapStore

if TYPE_CHECKING:
    from canopyslope.jobs.plan import Plan

BYTES_PER_TASK = 700_000_000
_LONG_NAMES = {"dtm": "Terrain elevation", "dsm": "Surface elevation"}
_RECORD = "grid.json"


def grid_points(
    source: Any,
    folder: str | os.PathLike[str],
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
    quiet: bool = False,
    **options: Any,
) -> GridPlan:
    """Writes dtm.tif and dsm.tif. The `options` are those of `open_points`."""
    plan = plan_gridding(source, option="SRC", **options)
    with open_scheduler(workers, scheduler, BYTES_PER_TASK) as opened:
        write_grids(plan, Folder(folder), opened, Progress(quiet), overwrite=overwrite)
    return plan


def with_grids(plan: Plan, folder: Folder, scheduler: Scheduler, progress: Progress, overwrite: bool) -> Plan:
    """The same run, reading from grids in `folder` in place of points.

    Grids that are there already are kept if they are the right ones, even when the run is overwritten.
    """
    study, coverage = plan.study, plan.study.coverage
    gridding = gridding_behind(coverage)
    with_halo = coverage.window.grown(*study.halo(plan.needs)).clipped_to(gridding.gridder.lattice.whole)
    gridding = replace(gridding, window=with_halo)
    with suppress(OSError, ValueError, LookupError, TypeError):
        overwrite = overwrite and folder.read_json(_RECORD)["manifest"] != _manifest(gridding)
    write_grids(gridding, folder, scheduler, progress, overwrite=overwrite)
    grids = {
        name: Sparse(
            align_raster(folder.locate(f"{name}.tif"), coverage.geobox, option="--points")[0],
            coverage.rasters[name].has_data,
        )
        for name in _LONG_NAMES
    }
    return replace(
        plan, study=replace(study, coverage=replace(coverage, rasters={**coverage.rasters, **grids}))
    )


def _manifest(plan: GridPlan) -> dict[str, Any]:
    inputs = plan.attrs["inputs"]
    facts = {"points": inputs["points"]["fingerprint"], **inputs["options"]}
    return facts | {"window": list(plan.window), "version": __version__}


def write_grids(
    plan: GridPlan, folder: Folder, scheduler: Scheduler, progress: Progress, *, overwrite: bool = False
) -> None:
    """Carries on from an earlier attempt with the same plan, and does nothing if that one finished."""
    products = [f"{name}.tif" for name in _LONG_NAMES]
    scheduler.check_visible(folder)
    with claim(
        folder, _manifest(plan), products, overwrite=overwrite, manifest_name=_RECORD, last=products[-1]
    ) as ledger:
        if not all(map(folder.exists, products)):
            slabs = plan.slabs_near(plan.window)
            shelves = shelve_slabs(slabs, plan.gridder.shelve, ledger.work, scheduler, progress)
            store = _grid_chunks(plan, shelves, ledger, scheduler, progress)
            cogs = [Cog(store, [name], ledger.work / name, folder, f"{name}.tif") for name in _LONG_NAMES]
            write_cogs(cogs, lambda title, jobs: run_stage(title, jobs, scheduler, progress))
        ledger.clean_up()


class Shelves:
    """The shelves of a survey, by where their points are."""

    def __init__(self, boxes: Sequence[tuple[Shelf, Box]]) -> None:
        self._shelves = [shelf for shelf, _ in boxes]
        self._boxes = np.array([box for _, box in boxes], np.int64).reshape(-1, 4)

    def meeting(self, box: Box) -> list[Shelf]:
        north, south, west, east = self._boxes.T
        meets = (north < box.south) & (box.north < south) & (west < box.east) & (box.west < east)
        return list(dict.fromkeys(self._shelves[index] for index in np.flatnonzero(meets)))


def shelve_slabs(
    slabs: Sequence[Slab],
    shelve: Callable[[Slab], bytes],
    work: Folder,
    scheduler: Scheduler,
    progress: Progress,
) -> Shelves:
    """Decodes the slabs that have no shelf yet."""
    folder = work / "shelves"
    shelves, there = [Shelf(folder, str(index)) for index in range(len(slabs))], set(folder.names())
    jobs = [
        partial(_shelve, shelve, *pair)
        for pair in zip(slabs, shelves, strict=True)
        if pair[1].name not in there
    ]
    run_stage("Reading points", jobs, scheduler, progress, done=len(slabs) - len(jobs))

    boxes = [shelf.boxes() for shelf in shelves]
    grounded = {slab.file.path for slab, layers in zip(slabs, boxes, strict=True) if layers[GROUND]}
    if bare := dict.fromkeys(str(slab.file) for slab in slabs if slab.file.path not in grounded):
        log.warning(
            f"There are no ground points (class 2) in {listing(bare)}, so the terrain there is missing, "
            "apart from a margin that neighbouring files reach."
        )
    return Shelves(
        [(shelf, box) for shelf, layers in zip(shelves, boxes, strict=True) for box in layers if box]
    )


def _shelve(shelve: Callable[[Slab], bytes], slab: Slab, shelf: Shelf) -> None:
    shelf.folder.write(shelf.name, shelve(slab))


def _grid_chunks(
    plan: GridPlan, shelves: Shelves, ledger: Ledger, scheduler: Scheduler, progress: Progress
) -> MapStore:
    gridder, size, (top, _, left, _) = plan.gridder, plan.chunk_size, plan.window
    layers = {name: ("float32", {"units": "m", "long_name": text}) for name, text in _LONG_NAMES.items()}
    # A store to each chunk size, because the size may change between attempts.
    store = MapStore.create(ledger.work / f"{size}.zarr", plan.geobox[plan.window.slices], layers, size)
    finished, jobs = store.written("dtm") & store.written("dsm"), []
    for window in plan.window.tiles(size):
        if ((window.top - top) // size, (window.left - left) // size) in finished:
            continue
        if near := shelves.meeting(gridder.lattice.box(window.grown(gridder.halo, gridder.halo))):
            jobs.append(partial(_grid_chunk, gridder, window, near, store, window.relative_to(plan.window)))
    run_stage("Gridding", jobs, scheduler, progress, done=len(finished))
    return store


def _grid_chunk(
    gridder: Gridder, window: Window, shelves: list[Shelf], store: MapStore, place: Window
) -> None:
    for name, cells in gridder.rasters(window, shelves).items():
        store.write(name, place, cells)
