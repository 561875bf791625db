"""Point clouds to dtm.tif and dsm.tif, resumably: decode each slab once, grid each chunk, join the chunks."""

from __future__ import annotations

import math
import os
from collections import Counter
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import shapely

from canopyslope import __version__
from canopyslope.engine.ledger import Ledger, claim
from canopyslope.engine.progress import Progress
from canopyslope.engine.scheduler import Scheduler
from canopyslope.engine.scheduler import scheduler as open_scheduler
from canopyslope.engine.stage import run_stage
from canopyslope.grid import Window
from canopyslope.io.points.cloud import listing, log_notes
from canopyslope.io.points.las import Role
from canopyslope.io.points.spool import Spool, gather
from canopyslope.io.points.survey import GridPlan, gridding_behind, plan_gridding
from canopyslope.io.rasters.coverage import Saved
from canopyslope.io.rasters.survey import align_raster
from canopyslope.io.storage.folder import Folder
from canopyslope.io.writers.cog import Cog, write_cogs
from canopyslope.io.writers.zarr_store import MapStore
from canopyslope.methods.points.gridding import GROUND, Gridder
from canopyslope.results.folder import RunFolder
from canopyslope.workflows.clouds.decoding import BYTES_PER_TASK, Spools, Stages, count_up, note_counts

if TYPE_CHECKING:
    from canopyslope.workflows.runs.plan import Plan

_LONG_NAMES = {"dtm": "Terrain elevation", "dsm": "Surface elevation"}
_RECORD = "grid.json"
_MUCH_NOISE = 0.05  # of the returns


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
        write_grids(plan, Folder(folder), opened, Progress(quiet), overwrite)
    return plan


def with_grids(plan: Plan, ledger: Ledger, scheduler: Scheduler, progress: Progress, overwrite: bool) -> Plan:
    """The same run, reading from grids in its folder in place of points.

    Grids that are there already are kept if they are the right ones, even when the run is overwritten.
    Others are replaced in the run's own commit.
    """
    study, coverage = plan.study, plan.study.coverage
    gridding = gridding_behind(coverage)
    with_halo = coverage.window.grown(*study.halo(plan.needs)).clipped_to(gridding.gridder.lattice.whole)
    gridding = replace(gridding, window=with_halo)
    folder, same = ledger.home / RunFolder.GRID, False
    with suppress(OSError, ValueError, LookupError, TypeError):
        same = folder.read_json(_RECORD)["manifest"] == _manifest(gridding)
    folder = folder if same else ledger.folder / RunFolder.GRID
    overwrite = overwrite and not same
    notes = write_grids(gridding, folder, scheduler, progress, overwrite, coverage.attrs["inputs"])
    grids = {
        name: Saved(
            coverage.rasters[name],
            align_raster(folder.locate(f"{name}.tif"), coverage.geobox, option="--points")[0],
            with_halo,
        )
        for name in gridding.layers
    }
    coverage = replace(coverage.noting(**notes), rasters={**coverage.rasters, **grids})
    return replace(plan, study=replace(study, coverage=coverage))


def _manifest(plan: GridPlan) -> dict[str, Any]:
    inputs = plan.attrs["inputs"]
    facts = {"points": inputs["points"]["fingerprint"], **inputs["options"]}
    return facts | {"layers": list(plan.layers), "window": list(plan.window), "version": __version__}


def write_grids(
    plan: GridPlan,
    folder: Folder,
    scheduler: Scheduler,
    progress: Progress,
    overwrite: bool,
    inputs: Any = None,
) -> dict[str, list[str]]:
    """Gives the notices and warnings of the work. It carries on from an earlier attempt with the same plan."""
    products = [f"{name}.tif" for name in plan.layers]
    inputs = [*(file.path for file in plan.cloud.files), inputs]
    scheduler.check_visible(folder)
    with claim(
        folder,
        _manifest(plan),
        products,
        overwrite=overwrite,
        manifest_name=_RECORD,
        last=products[-1],
        inputs=inputs,
    ) as ledger:
        if not all(map(ledger.folder.exists, products)):
            stages = Stages(plan, ledger.work, scheduler, progress)
            spools = stages.with_ground(stages.decode())
            store = _grid_chunks(stages, spools)
            counts = count_up([ledger.work / "left_out", ledger.work / f"noise_{plan.chunk_size}"])
            warnings = _groundless(plan, spools) if "dtm" in plan.layers else []
            warnings += _clouded(plan, counts["high"])
            ledger.note(notes={"notices": _removals(counts), "warnings": warnings})
            cogs = [
                Cog(store, [name], ledger.work / name, ledger.folder, f"{name}.tif") for name in plan.layers
            ]
            write_cogs(cogs, lambda title, jobs: run_stage(title, jobs, scheduler, progress))
        ledger.clean_up()
    notes = folder.read_json(_RECORD)["notes"]
    log_notes(**notes)
    return notes


def _removals(counts: Counter[str]) -> list[str]:
    kinds = {"high": "high above the canopy", "low": "far below the ground", "strays": "far from all others"}
    noise = [f"{counts[kind]:,} {words}" for kind, words in kinds.items() if counts[kind]]
    classes = [f"{counts[kind]:,} of {kind}" for n in range(256) if (kind := f"class {n}") in counts]
    sentences = (
        ("Returns removed as noise", noise),
        ("Returns left out, which --drop-classes changes", classes),
    )
    return [f"{words}: {', '.join(parts)}." for words, parts in sentences if parts]


def _clouded(plan: GridPlan, removed: int) -> list[str]:
    """A warning if more was taken from above the canopy than birds account for."""
    cloud = plan.cloud
    area = min(math.prod(plan.window.shape) * plan.gridder.lattice.resolution**2, cloud.area)
    share = removed / sum(file.count for file in cloud.files) * cloud.area / area
    if share < _MUCH_NOISE:
        return []
    return [
        f"About {min(share, 1):.0%} of the returns of {cloud} hang far above all others, and were removed as "
        "cloud or fog. Look at the DSM: the canopy under a cloud may be missing. If they are crowns, check --z-unit."
    ]


def _groundless(plan: GridPlan, spools: Spools) -> list[str]:
    """A warning of the files under which no file has ground."""
    lattice, bare = plan.gridder.lattice, []
    grounds = [
        shapely.box(b.west, b.north, b.east, b.south) for spool in spools.all if (b := spool.boxes()[GROUND])
    ]
    index = shapely.STRtree(grounds)
    for file in plan.files_in(plan.window.grown(-1, -1)):
        north, south, west, east = lattice.box(lattice.window(file.bounds))
        box = shapely.box(west, north, east, south)
        grounded = sum((box & grounds[near]).area for near in index.query(box))
        if grounded < box.area / 10 and file.role is not Role.unclassified:
            bare.append(file)
    if not bare:
        return []
    return [
        f"There are no ground points (class 2) in {listing(bare)}, so the terrain there is missing, apart from a "
        "margin that neighbouring files reach. Give --ground filter to find it."
    ]


def _grid_chunks(stages: Stages, spools: Spools) -> MapStore:
    plan, work = stages.plan, stages.work
    gridder, size, (top, _, left, _) = plan.gridder, plan.chunk_size, plan.window
    layers = {name: ("float32", {"units": "m", "long_name": text}) for name, text in _LONG_NAMES.items()}
    # A store to each chunk size, because the size may change between attempts.
    store = MapStore.create(work / f"{size}.zarr", plan.geobox[plan.window.slices], layers, size)
    finished, jobs = store.written("dtm") & store.written("dsm"), []
    for chunk in sorted(plan.window.occupied(size, plan.has_data)):
        if ((chunk.top - top) // size, (chunk.left - left) // size) not in finished:
            window = chunk.trimmed(plan.has_data)
            near = spools.meeting(gridder.lattice.box(window.grown(gridder.halo, gridder.halo)))
            place, noise = window.relative_to(plan.window), work / f"noise_{size}"
            jobs.append(partial(_grid_chunk, gridder, window, near, store, place, noise))
    run_stage("Gridding", jobs, stages.scheduler, stages.progress, done=len(finished))
    return store


def _grid_chunk(
    gridder: Gridder, window: Window, spools: list[Spool], store: MapStore, place: Window, noise: Folder
) -> None:
    rasters, counts = gridder.rasters(window, partial(gather, spools))
    note_counts(noise, f"{window.top}_{window.left}", counts)
    for name, cells in rasters.items():
        store.write(name, place, cells)
