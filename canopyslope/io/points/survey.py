"""Point clouds as a lazy survey, planned from their headers."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import chain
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

from canopyslope.errors import InputError, redact
from canopyslope.grid import DEFAULT_CHUNK_SIZE, Window
from canopyslope.io.points.classes import parse_classes
from canopyslope.io.points.cloud import Cloud, log_notes, open_cloud
from canopyslope.io.points.las import LasFile, Role, Slab
from canopyslope.io.points.spool import Spool, TemporarySpool, gather, spool_ground, spool_slab
from canopyslope.io.rasters.coverage import Coverage
from canopyslope.io.rasters.mosaic import chunk_windows, common
from canopyslope.io.rasters.region import Region
from canopyslope.io.rasters.survey import check_chunks, checked_bounds, checked_chunk_size, with_terrain
from canopyslope.io.storage.sources import listed
from canopyslope.methods.points.gridding import DSM_METHODS, DTM_METHODS, Gridder
from canopyslope.methods.points.ground import blocks_in, with_margin
from canopyslope.methods.points.lattice import Box, Lattice
from canopyslope.settings import PRESETS, check_choice

_RESOLUTIONS = (0.25, 0.5, 1.0, 2.0, 5.0, 10.0, 20.0, 50.0, 100.0)  # m
_PULSES_PER_CELL = 1.4  # at random, these leave a quarter of the cells to be filled
_MOST_CELLS_PER_POINT = 200
_FEWEST_PULSES = 2.0  # per m²
_SPARSE = (
    "With {:.2g} pulses per m², most apexes and small crowns are missed. Tree counts, tree heights, DV and the biomass "
    "of trees are unreliable; slopes and mean canopy heights suffer less."
)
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
    #: Those that the survey takes from the points.
    layers: tuple[str, ...] = ("dtm", "dsm")

    @property
    def geobox(self) -> GeoBox:
        """The grid of the whole cloud."""
        grid = self.gridder.lattice
        transform = Affine(grid.cell, 0, grid.west * grid.cell, 0, -grid.cell, grid.north * grid.cell)
        return GeoBox(grid.shape, transform, self.cloud.crs)

    @cached_property
    def _footprints(self) -> np.ndarray:
        """Of each part of each file: its window, and the file's number."""
        files, lattice = enumerate(self.cloud.files), self.gridder.lattice
        return np.array(
            [(*lattice.window(box), n) for n, file in files for box in file.parts or [file.bounds]]
        )

    def files_in(self, window: Window) -> list[LasFile]:
        top, bottom, left, right, number = self._footprints.T
        near = (
            (top <= window.bottom) & (window.top <= bottom) & (left <= window.right) & (window.left <= right)
        )
        return [self.cloud.files[index] for index in np.unique(number[near])]

    def has_data(self, window: Window) -> bool:
        """Whether a file lies in the window, or so near that the terrain may span the gap."""
        cells = self.gridder.ground_reach // self.gridder.lattice.steps // 2 + 2
        return bool(self.files_in(window.grown(cells, cells)))

    def blocks_near(self, window: Window) -> dict[Box, list[LasFile]]:
        """The blocks of the ground filter that a window needs, each with its unclassified files."""
        lattice, halo = self.gridder.lattice, self.gridder.halo
        wide, blocks = window.grown(halo, halo), set[Box]()

        def unclassified(cells: Window) -> list[LasFile]:
            return [file for file in self.files_in(cells) if file.role is Role.unclassified]

        for bounds in (bounds for file in unclassified(wide) for bounds in file.parts or [file.bounds]):
            if part := common(lattice.window(bounds).grown(1, 1), wide):
                blocks.update(blocks_in(lattice, lattice.box(part)))
        cells = {b: Window(*(edge // lattice.steps for edge in with_margin(lattice, b))) for b in blocks}
        return {block: unclassified(cells[block].grown(1, 1)) for block in sorted(blocks)}

    def files_near(self, window: Window) -> list[LasFile]:
        return self.files_in(window.grown(self.gridder.halo, self.gridder.halo))

    def slabs_near(self, window: Window) -> list[Slab]:
        """The slabs that a window needs, also for the blocks of the ground filter."""
        files = chain(self.files_near(window), *self.blocks_near(window).values())
        return [slab for file in dict.fromkeys(files) for slab in file.slabs()]

    def lazy_spools(self, window: Window, graph: dict[Any, Task]) -> list[TaskRef]:
        """Adds the tasks that give a window's spools. Keys name slabs and blocks, so that windows share them."""

        def spools(files: list[LasFile]) -> list[TaskRef]:
            slabs = {(f"decode-{self.token}", str(f), slab.start): slab for f in files for slab in f.slabs()}
            for key in slabs.keys() - graph.keys():
                graph[key] = Task(key, _spool, self.gridder, slabs[key])
            return [TaskRef(key) for key in slabs]

        needed = spools(self.files_near(window))
        for block, files in self.blocks_near(window).items():
            key = f"filter-{self.token}", *block
            graph[key] = Task(key, _find_ground, self.gridder, block, *spools(files))
            needed.append(TaskRef(key))
        return needed

    @cached_property
    def token(self) -> str:
        return tokenize(self.cloud.fingerprint, repr(self.gridder))


def plan_gridding(source: Any, option: str = "--points", **given: Any) -> GridPlan:
    """Checks the files and the options, which are those of `open_points`. It decodes only a sample."""
    if (preset := given.pop("preset", None)) is not None:
        check_choice("--preset", preset, list(PRESETS))
    given = {name: value for name, value in given.items() if value is not None}
    given = {**(PRESETS[preset].gridding if preset else {}), **given}
    resolution: Any = given.pop("resolution", None)
    check_choice("--dtm-method", dtm_method := given.pop("dtm_method", "tin"), list(DTM_METHODS))
    check_choice("--dsm-method", dsm_method := given.pop("dsm_method", "max"), list(DSM_METHODS))
    if resolution is not None and not (isinstance(resolution, Real) and 0.01 <= float(resolution) <= 1000):
        raise InputError(f"--resolution cannot be {resolution}. Give metres, from 0.01 to 1000.")
    bounds = checked_bounds(given.pop("bounds", None))
    chunk_size = checked_chunk_size(given.pop("chunk_size", None))

    region = Region(bounds, given.pop("within", None), given.get("crs"))
    cloud = open_cloud(source, option=option, region=region, **given)
    area, count = cloud.area, sum(file.count for file in cloud.files)
    resolution, notices = _resolution(resolution, cloud.pulse_density)
    fitting = 2 ** math.floor(math.log2(math.sqrt(_POINTS_PER_CHUNK * area / count) / resolution))
    chunk_size = int(chunk_size or min(max(fitting, 32), DEFAULT_CHUNK_SIZE))
    lattice, window = _grid_of(cloud, resolution, bounds, chunk_size)
    cells = min(area / resolution**2, math.prod(window.shape))
    if cells > max(_MOST_CELLS_PER_POINT * count, 10**7):
        raise InputError(
            f"--resolution {resolution:g} gives {cells:,.0f} cells for the {count:,} points of {cloud}, and the "
            f"limit is {_MOST_CELLS_PER_POINT} to a point. Give a coarser one, such as "
            f"{suitable_resolution(cloud.pulse_density):g}."
        )
    warnings = [_SPARSE.format(cloud.pulse_density)] if cloud.pulse_density < _FEWEST_PULSES else []
    log_notes(notices, warnings)
    crs, dropped = given.get("crs"), parse_classes(given.get("drop_classes"))
    options = {"resolution": resolution, "dtm_method": dtm_method, "dsm_method": dsm_method}
    options |= {"crs": None if crs is None else str(crs), "z_unit": given.get("z_unit"), "bounds": bounds}
    options |= {
        "ground": given.get("ground"),
        "drop_classes": None if dropped is None else list(dropped or ["none"]),
    }

    def described(names: Any, **facts: Any) -> dict[str, Any]:
        return {"sources": list(map(redact, listed(names))), **facts, "fingerprint": cloud.fingerprint}

    facts = {"pulse_density": round(cloud.pulse_density, 2), "unit_declared": cloud.unit_declared}
    inputs = {"points": described(source, files=len(cloud.files), points=count, **facts), "options": options}
    if "ground_points" in given:
        inputs["ground_points"] = described(given["ground_points"])
    warnings = [*cloud.warnings, *warnings]
    attrs: dict[str, Any] = {
        "inputs": inputs,
        "notices": [*cloud.notices, *notices, *warnings],
        "warnings": warnings,
    }
    gridder = Gridder(lattice, dtm_method, dsm_method)
    attrs |= {"reach": region.reach - gridder.halo * resolution} if region.left_out else {}
    layers = ("dsm",) if given.get("has_dtm") else GridPlan.layers
    return GridPlan(cloud, gridder, window, chunk_size, attrs, layers)


def suitable_resolution(pulses_per_m2: float) -> float:
    fitting = (size for size in _RESOLUTIONS if size**2 * pulses_per_m2 >= _PULSES_PER_CELL)
    return next(fitting, _RESOLUTIONS[-1])


def _resolution(given: Any, density: float) -> tuple[float, list[str]]:
    suitable, pulses = suitable_resolution(density), f"{density:.3g} pulses per m²"
    if given is None:
        return suitable, [f"Cells of {suitable:g} m suit the {pulses}. Change them with --resolution."]
    if suitable > 2 * max(given, 1):
        return float(given), [
            f"{pulses} will leave many cells of {given:g} m empty; {suitable:g} m suits them."
        ]
    return float(given), []


def _grid_of(
    cloud: Cloud, resolution: float, bounds: list[float] | None, chunk_size: int
) -> tuple[Lattice, Window]:
    """The grid of the whole survey and the part that is wanted. A whole country's catalog counts as its open tiles."""
    try:
        window = _crop(lattice := cloud.lattice(resolution), bounds, cloud)
        check_chunks(window, chunk_size)
    except InputError:
        if cloud.unopened is None:
            raise
        return _grid_of(replace(cloud, unopened=None), resolution, bounds, chunk_size)
    return lattice, window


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
    ground: str | None = None,
    ground_points: Any = None,
    dtm: Any = None,
    nodata: float | None = None,
    drop_classes: Any = None,
    within: Any = None,
) -> xr.Dataset:
    """LAS, LAZ or COPC files as a lazy survey with a `dtm` and a `dsm`.

    `source` is a file, a folder, a glob, a URL or a catalog, or a list of them. `resolution` is in metres, and by
    default follows from the density of the points. `dtm_method` is "tin" (the default) or "mean".
    `dsm_method` is "max" (the default), "p95", "idw" or "pitfree". A `preset` chooses those three as its
    paper did, unless they are given. `crs`, `z_unit`, `bounds`, `within` and `chunk_size` are as for `open_survey`.

    `ground` is "classes" for class 2, "filter" to find the ground anew, or by default "auto", which filters only
    the files without class 2. `ground_points` names files that hold nothing but ground. `drop_classes`, such as
    "6,13-17" or "none", are left out; by default those are roofs, wires, bridges and other structures.

    A `dtm` and its `nodata`, as for `open_survey`, replace the points' own ground, as image matching needs.

    Each computation decodes the points that it needs anew, so save a survey that is used more than once.
    `run` does that by itself, in the folder `grid` of its output.
    """
    options = {name: value for name, value in locals().items() if name not in ("dtm", "nodata")}
    if dtm is not None and (ground_points is not None or dtm_method is not None):
        raise InputError(
            "--dtm is the ground, so --ground-points and --dtm-method have no use. Give one of them."
        )
    plan = plan_gridding(**options, has_dtm=dtm is not None)
    rasters = {name: _GriddedRaster(plan, name) for name in plan.layers}
    chunk_size = plan.chunk_size if plan.chunk_size < DEFAULT_CHUNK_SIZE else chunk_size
    coverage = Coverage(plan.geobox, rasters, plan.window, chunk_size, plan.attrs)
    return (coverage if dtm is None else with_terrain(coverage, dtm, nodata, within)).to_dataset()


def gridding_behind(coverage: Coverage) -> GridPlan:
    """The plan of a coverage whose inputs are points."""
    return cast(_GriddedRaster, coverage.rasters["dsm"]).plan


@dataclass(frozen=True)
class _GriddedRaster:
    plan: GridPlan
    name: str

    def has_data(self, window: Window) -> bool:
        return self.plan.has_data(window)

    def read(self, row_edges: Sequence[int], col_edges: Sequence[int]) -> da.Array:
        """A lazy array with these chunk edges. The DTM and the DSM share their tasks."""
        plan, graph = self.plan, dict[Any, Task]()
        name = f"{self.name}-{tokenize(plan.token, list(row_edges), list(col_edges))}"
        for (row, col), window in chunk_windows(list(map(int, row_edges)), list(map(int, col_edges))):
            key, both = (name, row, col), (f"grid-{plan.token}", *window)
            if plan.has_data(window):
                graph[both] = Task(both, _grid, plan.gridder, window, *plan.lazy_spools(window, graph))
                graph[key] = Task(key, getitem, TaskRef(both), self.name)
            else:
                graph[key] = Task(key, np.full, window.shape, np.nan, np.float32)
        chunks = tuple(np.diff(row_edges).tolist()), tuple(np.diff(col_edges).tolist())
        return da.Array(graph, name, chunks, meta=np.empty((0, 0), np.float32))


def _spool(gridder: Gridder, slab: Slab) -> Spool:
    return TemporarySpool(spool_slab(gridder, slab)[0])


def _find_ground(gridder: Gridder, block: Box, *spools: Spool) -> Spool:
    return TemporarySpool(spool_ground(gridder, block, spools))


def _grid(gridder: Gridder, window: Window, *spools: Spool) -> dict[str, np.ndarray]:
    return gridder.rasters(window, partial(gather, spools))[0]
