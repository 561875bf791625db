"""Point clouds as a lazy survey, planned from their headers."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from numbers import Real
from operator import getitem
from typing import Any, cast

import dask.array as da
import numpy as np
import xarray as xr
from affine import Affine
from dask.base import tokenize
from dask.task_spec import Task, TaskRef
from odc.geo.geobox import GeoBox

from canopyslope.coverage import DEFAULT_CHUNK_SIZE, Coverage, Window
from canopyslope.errors import InputError, log, redact
from canopyslope.points.cloud import Cloud, open_cloud
from canopyslope.points.gridder import DSM_METHODS, DTM_METHODS, Gridder
from canopyslope.points.las import LasFile, Slab
from canopyslope.points.lattice import Lattice
from canopyslope.points.shelves import Shelf, TemporaryShelf
from canopyslope.rasters.survey import checked_bounds, checked_chunk_size
from canopyslope.settings import PRESETS, check_choice
from canopyslope.storage.sources import listed

_RESOLUTIONS = (0.25, 0.5, 1.0, 2.0, 5.0, 10.0, 20.0, 50.0, 100.0)  # m
_PULSES_PER_CELL = 1.4  # at random, these leave a quarter of the cells to be filled
_POINTS_PER_CHUNK = 6_000_000


@dataclass(frozen=True)
class GridPlan:
    """What is to be gridded, and how."""

    cloud: Cloud
    gridder: Gridder
    window: Window
    chunk_size: int
    #: "inputs" identifies the points and the methods, and "notices" says what was assumed.
    attrs: dict[str, Any]

    @property
    def geobox(self) -> GeoBox:
        """The grid of the whole cloud."""
        grid = self.gridder.lattice
        transform = Affine(grid.cell, 0, grid.west * grid.cell, 0, -grid.cell, grid.north * grid.cell)
        return GeoBox(grid.shape, transform, self.cloud.crs)

    @cached_property
    def _footprints(self) -> np.ndarray:
        lattice, halo = self.gridder.lattice, self.gridder.halo
        return np.array([lattice.window(file.bounds).grown(halo, halo) for file in self.cloud.files])

    def files_near(self, window: Window) -> list[LasFile]:
        top, bottom, left, right = self._footprints.T
        near = (top < window.bottom) & (window.top < bottom) & (left < window.right) & (window.left < right)
        return [self.cloud.files[index] for index in np.flatnonzero(near)]

    def slabs_near(self, window: Window) -> list[Slab]:
        return [slab for file in self.files_near(window) for slab in file.slabs()]


def plan_gridding(
    source: Any,
    *,
    resolution: float | None = None,
    dtm_method: str | None = None,
    dsm_method: str | None = None,
    preset: str | None = None,
    crs: Any = None,
    z_unit: str | None = None,
    bounds: Any = None,
    chunk_size: int | None = None,
    option: str = "--points",
) -> GridPlan:
    """Checks the options and the files, and decodes only a sample of the points."""
    if preset is not None:
        check_choice("--preset", preset, list(PRESETS))
    paper = PRESETS[preset].gridding if preset else {}
    dtm_method = dtm_method or paper.get("dtm_method", Gridder.dtm_method)
    dsm_method = dsm_method or paper.get("dsm_method", Gridder.dsm_method)
    resolution = paper.get("resolution") if resolution is None else resolution
    check_choice("--dtm-method", dtm_method, list(DTM_METHODS))
    check_choice("--dsm-method", dsm_method, list(DSM_METHODS))
    if resolution is not None and not (isinstance(resolution, Real) and 0.01 <= float(resolution) <= 1000):
        raise InputError(f"--resolution cannot be {resolution}. Give metres, from 0.01 to 1000.")
    bounds, chunk_size = checked_bounds(bounds), checked_chunk_size(chunk_size)

    cloud = open_cloud(source, crs=crs, z_unit=z_unit, option=option)
    area, count = cloud.area, sum(file.count for file in cloud.files)
    resolution, notices = _resolution(resolution, cloud.pulse_density)
    lattice = cloud.lattice(resolution)
    window = _crop(lattice, bounds, cloud)
    for notice in notices:
        log.info(notice)
    fitting = 2 ** math.floor(math.log2(math.sqrt(_POINTS_PER_CHUNK * area / count) / resolution))
    inputs = {
        "points": {
            "sources": [redact(name) for name in listed(source)],
            "files": len(cloud.files),
            "points": count,
            "fingerprint": cloud.fingerprint,
        },
        "options": {
            "resolution": resolution,
            "dtm_method": dtm_method,
            "dsm_method": dsm_method,
            "crs": None if crs is None else str(crs),
            "z_unit": z_unit,
            "bounds": bounds,
        },
    }
    return GridPlan(
        cloud,
        Gridder(lattice, dtm_method, dsm_method),
        window,
        int(chunk_size or min(max(fitting, 32), DEFAULT_CHUNK_SIZE)),
        {"inputs": inputs, "notices": [*cloud.notices, *notices]},
    )


def suitable_resolution(pulses_per_m2: float) -> float:
    fitting = (size for size in _RESOLUTIONS if size**2 * pulses_per_m2 >= _PULSES_PER_CELL)
    return next(fitting, _RESOLUTIONS[-1])


def _resolution(given: float | None, density: float) -> tuple[float, list[str]]:
    suitable, pulses = suitable_resolution(density), f"{density:.3g} pulses per m²"
    if given is None:
        return suitable, [f"Cells of {suitable:g} m suit the {pulses}. Change them with --resolution."]
    if suitable > 2 * max(given, 1):
        return float(given), [
            f"{pulses} will leave many cells of {given:g} m empty; {suitable:g} m suits them."
        ]
    return float(given), []


def _crop(lattice: Lattice, bounds: list[float] | None, cloud: Cloud) -> Window:
    if bounds is None:
        return lattice.whole
    window = lattice.window(tuple(np.clip(bounds, -1e12, 1e12).tolist()))
    if min(window.shape) <= 0:
        given, extent = (",".join(f"{edge:.0f}" for edge in edges) for edges in (bounds, cloud.bounds))
        raise InputError(f"--bounds {given} and {cloud} do not overlap. Give bounds within {extent}.")
    return window


def open_points(
    source: Any,
    *,
    resolution: float | None = None,
    dtm_method: str | None = None,
    dsm_method: str | None = None,
    preset: str | None = None,
    crs: Any = None,
    z_unit: str | None = None,
    bounds: Any = None,
    chunk_size: int | None = None,
) -> xr.Dataset:
    """Classified LAS, LAZ or COPC files as a lazy survey with a `dtm` and a `dsm`.

    `source` is a file, a folder, a glob or a URL, or a list of them. `resolution` is in metres, and by
    default follows from the density of the points. `dtm_method` is "tin" (the default) or "mean".
    `dsm_method` is "max" (the default), "p95", "idw" or "pitfree". A `preset` chooses those three as its
    paper did, unless they are given. `crs`, `z_unit`, `bounds` and `chunk_size` are as for `open_survey`.

    Each computation decodes the points that it needs anew, so save a survey that is used more than once.
    `run` does that by itself, in the folder `grid` of its output.
    """
    plan = plan_gridding(
        source,
        resolution=resolution,
        dtm_method=dtm_method,
        dsm_method=dsm_method,
        preset=preset,
        crs=crs,
        z_unit=z_unit,
        bounds=bounds,
        chunk_size=chunk_size,
    )
    rasters = {name: _GriddedRaster(plan, name) for name in ("dtm", "dsm")}
    chunk_size = plan.chunk_size if plan.chunk_size < DEFAULT_CHUNK_SIZE else chunk_size
    return Coverage(plan.geobox, rasters, plan.window, chunk_size, plan.attrs).to_dataset()


def gridding_behind(coverage: Coverage) -> GridPlan:
    """The plan of a coverage whose inputs are points."""
    return cast(_GriddedRaster, coverage.rasters["dtm"]).plan


@dataclass(frozen=True)
class _GriddedRaster:
    plan: GridPlan
    name: str

    def has_data(self, window: Window) -> bool:
        return bool(self.plan.files_near(window))

    def read(self, row_edges: Sequence[int], col_edges: Sequence[int]) -> da.Array:
        """Keys name slabs and windows, so that the DTM, the DSM and neighbouring chunks share their tasks."""
        gridder = self.plan.gridder
        token = tokenize(self.plan.cloud.fingerprint, repr(gridder))
        name = f"{self.name}-{tokenize(token, list(row_edges), list(col_edges))}"
        graph: dict[Any, Task] = {}
        for row, rows in enumerate(pairwise(map(int, row_edges))):
            for col, cols in enumerate(pairwise(map(int, col_edges))):
                window, shelves = Window(*rows, *cols), []
                for slab in self.plan.slabs_near(window):
                    key = f"decode-{token}", str(slab.file), slab.start
                    if key not in graph:
                        graph[key] = Task(key, _shelve, gridder, slab)
                    shelves.append(TaskRef(key))
                both = f"grid-{token}", *window
                graph[both] = Task(both, _grid, gridder, window, *shelves)
                graph[name, row, col] = Task((name, row, col), getitem, TaskRef(both), self.name)
        chunks = tuple(np.diff(row_edges).tolist()), tuple(np.diff(col_edges).tolist())
        return da.Array(graph, name, chunks, meta=np.empty((0, 0), np.float32))


def _shelve(gridder: Gridder, slab: Slab) -> Shelf:
    return TemporaryShelf(gridder.shelve(slab))


def _grid(gridder: Gridder, window: Window, *shelves: Shelf) -> dict[str, np.ndarray]:
    return gridder.rasters(window, shelves)
