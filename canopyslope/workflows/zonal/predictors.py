"""A run's slopes, errors, heights and trees on the user's grid or footprints, for a model of their own."""

from __future__ import annotations

import os
from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from itertools import islice
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from dask.base import tokenize
from dask.delayed import Delayed, delayed
from odc.geo.geobox import GeoBox

from canopyslope.engine.stage import run_stage
from canopyslope.errors import InputError, log
from canopyslope.io.rasters.maps import open_grid
from canopyslope.io.storage.output import Output
from canopyslope.io.writers.cog import Cog, write_cogs
from canopyslope.io.writers.zarr_store import MapStore
from canopyslope.results.blocks import Chunks
from canopyslope.results.folder import RunFolder
from canopyslope.results.run import RunLike, folder_of
from canopyslope.workflows.zonal.metrics import PREDICTORS, Measured, Metrics
from canopyslope.workflows.zonal.other_grid import CHUNK, GridZones, Overlay, Place, on_grid
from canopyslope.workflows.zonal.tables import Zonal, open_zonal
from canopyslope.workflows.zonal.walk import strips, walk
from canopyslope.workflows.zonal.zones import Zones

if TYPE_CHECKING:
    import geopandas as gpd

    from canopyslope.io.tables.footprints import Footprints

_BATCH = 64  # chunks of the user's grid


def predictors(
    run: RunLike,
    *,
    like: Any = None,
    at: Any = None,
    radius: float | None = None,
    side: float | None = None,
    at_columns: Any = None,
    at_crs: Any = None,
    output: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    quiet: bool = False,
) -> Any:
    """A run's slopes, errors, heights and biomass on a grid, as a lazy Dataset, or at footprints, as a GeoDataFrame.

    A cell of the run counts where its centre lies, and a tree where its apex does. Nothing is written into the run.

    Parameters
    ----------
    run
        A `Run`, or its folder.
    like
        A raster, DataArray or Dataset whose grid to fill, in any CRS, cell size and rotation.
    at
        A vector file, table or DataFrame of polygons or points, in any CRS. Its rows and columns are kept.
    radius, side
        Of the circles or squares around points, in metres. By default, from a column radius, side or area.
    at_columns, at_crs
        The columns of x, y, radius, side or area, as in "x=E,y=N"; and the CRS, by default the file's or the run's.
    output
        A file to write too: .tif or .zarr with `like`, and .parquet, .csv or .gpkg with `at`.
    overwrite
        Replace that file.
    workers, scheduler, quiet
        As for `run`. A lazy Dataset is computed wherever Dask's own settings say.
    """
    run = folder_of(run)
    if (like is None) == (at is None):
        raise InputError("Give either --like, a raster whose grid to fill, or --at, polygons or points.")
    if at is None and any(option is not None for option in (radius, side, at_columns, at_crs)):
        raise InputError("--radius, --side, --at-columns and --at-crs describe footprints. Leave them out.")
    suffixes = [".tif", ".tiff", ".zarr"] if at is None else [".parquet", ".csv", ".gpkg"]
    file = None if output is None else Output(output, suffixes, overwrite, [like, at, run.own_files])
    metrics = Metrics.of(run)
    if at is None:
        grid = _Grid(run, metrics, open_grid(like, "--like"))
        if file is not None:
            with open_zonal(run, workers, scheduler, quiet) as zonal:
                grid.write(file, zonal)
        return grid.lazy(like)

    from canopyslope.io.tables.footprints import read_footprints

    footprints = read_footprints(run.geobox, at, radius, side, at_columns, at_crs)
    zones = Zones.of(footprints.shapes, run.geobox.transform, footprints.radii).with_a_cell_each()
    with open_zonal(run, workers, scheduler, quiet) as zonal:
        values = metrics.joined(zonal.measure("Summing", zones, metrics.measure), zones, len(zones))
    return _table(run, at, footprints, dict(zip(metrics.names, values, strict=True)), file)


def _table(
    run: RunFolder, at: Any, footprints: Footprints, values: dict[str, np.ndarray], file: Output | None
) -> gpd.GeoDataFrame:
    import geopandas as gpd
    import pandas as pd

    from canopyslope.io.tables.footprints import as_typed, own_columns
    from canopyslope.io.writers.table import write_table
    from canopyslope.workflows.field.sites import nothing_inside

    given, is_empty = footprints.table, values["surveyed_fraction"] == 0
    if is_empty.all():
        raise nothing_inside(run, given, "--at")
    is_shapeless = pd.isna(footprints.shapes)
    for rows, why, tell in (
        (is_shapeless, "have no polygon and no point", log.warning),
        (is_empty & ~is_shapeless, "lie outside the survey", log.info),
    ):
        if rows.any():
            tell(f"{given.name}: {rows.sum():,} of {len(rows):,} rows {why}, so their predictors are empty.")
    own, ours = own_columns(given.own, values), pd.DataFrame(values, given.own.index)
    if renamed := [name for name in own if name not in set(map(str, given.own.columns))]:
        log.info(f"{given.name} has columns whose names are taken, and which are now {', '.join(renamed)}.")
    table = own_columns(as_typed(own, at), ["geometry"]).join(ours)
    table = gpd.GeoDataFrame(table, geometry=footprints.geometry).reset_index(drop=True)
    if file is not None:
        with file.file() as path:  # a CSV keeps the very text of a CSV
            write_table(path, own.join(ours) if file.suffix == ".csv" else table, "predictors")
    return table.set_axis(at.index) if isinstance(at, pd.DataFrame) and not any(at.index.names) else table


class _Grid:
    """The jobs for each chunk of the user's grid that lies over some of the run's data."""

    def __init__(self, run: RunFolder, metrics: Metrics, geobox: GeoBox) -> None:
        self.metrics, self.geobox, self.overlay = metrics, geobox, Overlay.of(run.geobox, geobox)
        self.name = f"predictors-{tokenize(run.files.url, run.summary, self.overlay)}"
        chunks, under = Chunks.of(run), defaultdict(list)
        for chunk in chunks.occupied(run):
            for place in self.overlay.under(chunk):
                under[place].append(chunk)
        if not under:
            raise InputError(
                f"The grid of --like does not overlap the survey in {run}. Check it, and its CRS."
            )
        self.jobs: dict[Place, list[partial[list[Measured]]]] = {}
        for place, own in under.items():
            zones = GridZones(self.overlay, place)
            self.jobs[place] = [
                partial(walk, chunks, row, zones, metrics.measure) for row in strips(own).values()
            ]

    def lazy(self, like: Any) -> xr.Dataset:
        parts = {place: [(job,) for job in jobs] for place, jobs in self.jobs.items()}
        join, names = partial(_bands, self.metrics, self.overlay), self.metrics.names
        bands = self.overlay.lazy(self.name, parts, join, len(names), [])
        layers = {name: (bands[n], PREDICTORS[name].attrs) for n, name in enumerate(names)}
        return on_grid(layers, self.geobox, like)

    def write(self, file: Output, zonal: Zonal) -> None:
        """Only the chunks over the survey are made, so a map of a continent costs no more than its part of it."""
        layers = {name: ("float32", PREDICTORS[name].attrs) for name in self.metrics.names}
        tasks = sum(len(jobs) + 1 for jobs in self.jobs.values())
        with file.writing() as drafts, drafts.scratch("chunks") as scratch:
            zonal.scheduler.check_visible(drafts)
            folder = drafts / file.name if file.suffix == ".zarr" else scratch / "maps.zarr"
            store = MapStore.create(folder, self.geobox, layers, CHUNK)
            with zonal.progress.stage("Summing", tasks) as advance:
                zonal.scheduler.run(self._batches(store), lambda _: advance())
            if file.suffix != ".zarr":
                cog = Cog(store, list(layers), scratch / "tiles", drafts, file.name)
                write_cogs([cog], partial(run_stage, scheduler=zonal.scheduler, progress=zonal.progress))

    def _batches(self, store: MapStore) -> Iterator[list[Delayed]]:
        """The sums stay with the workers. All that comes back is that each job is done."""
        places = iter(self.jobs)
        while batch := list(islice(places, _BATCH)):
            tasks = []
            for place in batch:
                parts = [delayed(job, pure=False)() for job in self.jobs[place]]
                write = delayed(partial(_write, store, self.metrics, self.overlay, place), pure=False)
                tasks += [*map(delayed(len), parts), write(parts)]
            yield tasks


def _bands(metrics: Metrics, overlay: Overlay, place: Place, parts: list[list[Measured]]) -> np.ndarray:
    rows, cols = overlay.chunk(place).shape
    bands = metrics.joined([each for part in parts for each in part], GridZones(overlay, place), rows * cols)
    bands[0, bands[0] == 0] = np.nan  # as in the chunks that are never written
    return bands.reshape(-1, rows, cols)


def _write(
    store: MapStore, metrics: Metrics, overlay: Overlay, place: Place, parts: list[list[Measured]]
) -> None:
    for name, band in zip(metrics.names, _bands(metrics, overlay, place, parts), strict=True):
        store.write(name, overlay.chunk(place), band)
