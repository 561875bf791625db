"""A survey, in whatever form it was delivered, as one lazy Dataset on one grid."""

from __future__ import annotations

import logging
import math
from collections.abc import Mapping
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import xarray as xr
from odc.geo.geobox import GeoBox

from canopyslope.errors import NO_DTM, InputError
from canopyslope.grid import DEFAULT_CHUNK_SIZE, Window
from canopyslope.io.rasters import grids
from canopyslope.io.rasters.checks.assumptions import (
    INPUTS,
    Notices,
    states_unit,
)
from canopyslope.io.rasters.coverage import Coverage, Raster
from canopyslope.io.rasters.delivery import (
    Delivery,
    blaming_damage,
    open_deliveries,
    read_headers,
)
from canopyslope.io.rasters.files.headers import MAX_SIDE, Header
from canopyslope.io.rasters.grids import Grid
from canopyslope.io.rasters.mosaic import Sum, common
from canopyslope.io.rasters.region import REACH, Region
from canopyslope.io.rasters.units import parse_crs, z_units

MAX_GRID_CELLS = 10**12
MAX_CHUNKS = 10**6
MAX_CHUNK_SIZE = 16384
COARSE_DTM = 5.5  # m
MAX_RESAMPLING = 1000  # times coarser
MAX_REFINING = 50  # times finer


def open_survey(
    dtm: Any,
    dsm: Any = None,
    *,
    chm: Any = None,
    crs: Any = None,
    z_unit: str | None = None,
    nodata: float | None = None,
    resolution: float | None = None,
    bounds: Any = None,
    within: Any = None,
    chunk_size: int | None = None,
) -> xr.Dataset:
    """Open a DTM and a DSM as one lazy Dataset, from their headers alone.

    The variables `dtm` and `dsm` lie on the DSM's grid, north up, in float32 metres, with NaN where missing.
    Whatever was assumed or converted is logged, and kept in `attrs["notices"]`.

    Parameters
    ----------
    dtm, dsm
        A file, a folder of tiles, a glob, a URL, a STAC catalog, a DataArray, or a list of these. The DSM may
        be left out. One Dataset with the variables `dtm` and `dsm` (or `chm`) stands for both.
    chm
        Heights above the ground, in place of the DSM, which is then DTM + CHM.
    crs
        The CRS of inputs that have none, such as "EPSG:2193".
    z_unit
        The unit of the heights, whatever the files say: "m", "ft", "us-ft", "dm" or "cm"; or that of one
        input, as in "chm=cm".
    nodata
        A stored value that marks missing cells, besides those that the files declare.
    resolution
        The cell size to resample to, in metres.
    bounds
        (xmin, ymin, xmax, ymax) of the part that is wanted, in the CRS of the grid.
    within
        The polygons that `run` will get. Of a catalog, only the tiles near them are opened. It masks nothing.
    chunk_size
        The side of a chunk in cells; by default that of a DataArray's own chunks, or 1024. It changes no result.
    """
    if isinstance(dtm, xr.Dataset) and "dtm" in dtm:
        layers = _layers_of(dtm)
        if dsm is None and chm is None:
            dsm, chm = layers.get("dsm"), layers.get("chm")
        dtm = layers["dtm"]
    if dtm is None:
        raise InputError(
            NO_DTM if chm is not None or dsm is not None else "There is no DTM. Give one with --dtm."
        )
    if dsm is not None and chm is not None:
        raise InputError("--dsm and --chm exclude each other. Give the DSM if you have one.")
    z_units(z_unit, ["dtm", "dsm", "chm"])
    options = {
        "crs": None if crs is None else parse_crs(crs).to_string(),  # type: ignore[union-attr]
        "z_unit": z_unit,
        "nodata": _nodata(nodata),
        "resolution": _resolution(resolution),
        "bounds": checked_bounds(bounds),
    }
    sources = {
        name: source for name, source in {"dtm": dtm, "dsm": dsm, "chm": chm}.items() if source is not None
    }
    given = {name: value for name, value in options.items() if value is not None}
    return _plan(sources, given, checked_chunk_size(chunk_size), {}, within).to_dataset()


def coverage_of(survey: xr.Dataset) -> Coverage:
    """The coverage behind a survey, or a new one if the Dataset was changed or made by other means."""
    if not isinstance(survey, xr.Dataset) or "dtm" not in survey:
        raise InputError("A survey is a Dataset with the variables dtm and dsm. Make one with open_survey.")
    if coverage := Coverage.behind(survey):
        return coverage
    return _plan(_layers_of(survey), {}, None, survey.attrs)


def _layers_of(survey: xr.Dataset) -> dict[str, xr.DataArray]:
    names = ["dtm", *[name for name in ("dsm", "chm") if name in survey][:1]]
    # Arithmetic may drop the units of heights that are in metres already, and their CRS may be in feet.
    units = {"units": "m"} if "inputs" in survey.attrs else {}
    shared = units | {key: survey.attrs[key] for key in ["crs"] if key in survey.attrs}
    return {name: survey[name].assign_attrs(shared | survey[name].attrs) for name in names}


def align_raster(
    source: Any, geobox: GeoBox, *, option: str, as_flags: bool = False
) -> tuple[Raster, dict[str, Any]]:
    """Any raster, lazily on the given grid with its values as they are, and its entry for the inputs."""
    headers = read_headers(source, option)
    delivery = Delivery(
        option, source, headers, [header.coding(1.0, None)._replace(as_flags=as_flags) for header in headers]
    )
    grid = Grid.of(geobox)
    check_overlap(delivery, [grid], "the survey", grid.crs)
    return delivery.raster_on(grid), delivery.description()


def _plan(
    sources: Mapping[str, Any],
    options: dict[str, Any],
    chunk_size: int | None,
    earlier: Mapping[str, Any],
    within: Any = None,
) -> Coverage:
    notices, region = Notices(), Region(options.get("bounds"), within, options.get("crs"))
    inputs, unopened = open_deliveries(sources, options, region, notices)
    *_, leading = inputs.values()
    with blaming_damage(header.name for delivery in inputs.values() for header in delivery.headers):
        grid = _grid_of(leading, options.get("resolution"))
        if len(inputs) > 1:
            check_overlap(inputs["dtm"], leading.grids, leading.label, grid.crs)
    grid = _with_unopened(grid, unopened, "bounds" in options)
    window = _crop(grid, options.get("bounds"))
    chunk_size = chunk_size or _own_chunk_size(leading.source)
    check_chunks(window, chunk_size or DEFAULT_CHUNK_SIZE)

    rasters = {name: delivery.raster_on(grid) for name, delivery in inputs.items()}
    if "chm" in rasters:
        rasters["dsm"] = Sum(rasters["dtm"], rasters.pop("chm"))
    for name, delivery in inputs.items():
        _note_layout(name, delivery, grid, notices)
    described = {name: _described(delivery, options) for name, delivery in inputs.items()}
    attrs: dict[str, Any] = {"inputs": described | {"options": options}, **notices.publish(earlier)}
    if region.left_out:
        attrs["reach"] = REACH
        attrs["notices"].append(
            f"{region.left_out:,} listed tiles lie outside the region, and were not opened."
        )
    return Coverage(grid.geobox, rasters, window, chunk_size, attrs)


def with_terrain(surface: Coverage, dtm: Any, nodata: float | None, within: Any) -> Coverage:
    """A surface from points, and on its grid the DTM of other files."""
    grid, notices, inputs = Grid.of(surface.geobox), Notices(), surface.attrs["inputs"]
    options = inputs["options"] | {"nodata": _nodata(nodata), "dtm_method": None}
    region = Region(options["bounds"], within, None)
    region.settle(grid.crs)
    delivery = open_deliveries({"dtm": dtm}, options, region, notices, grid.crs)[0]["dtm"]
    check_overlap(delivery, [grid], "the points", grid.crs)
    _note_layout("dtm", delivery, grid, notices)
    attrs = {"inputs": {"dtm": _described(delivery, options), **inputs, "options": options}}
    rasters = {"dtm": delivery.raster_on(grid), **surface.rasters}
    return replace(
        surface, rasters=rasters, attrs={**surface.attrs, **attrs, **notices.publish(surface.attrs)}
    )


def _described(delivery: Delivery, options: dict[str, Any]) -> dict[str, Any]:
    declared = bool(options.get("z_unit")) or states_unit(delivery.headers)
    return delivery.description() | {"unit_declared": declared}


def _with_unopened(grid: Grid, extent: tuple[float, ...] | None, is_cropped: bool) -> Grid:
    """The grid of the whole survey, from which the ids of trees follow; unless that is a whole country's."""
    if extent is None:
        return grid
    (left, top), (right, bottom) = (~grid.transform @ corner for corner in (extent[::3], extent[2:0:-1]))
    rows, cols = (0, grid.shape[0], round(top), round(bottom)), (0, grid.shape[1], round(left), round(right))
    whole = Window(min(rows), max(rows), min(cols), max(cols))
    fits = max(whole.shape) <= MAX_SIDE and math.prod(whole.shape) <= MAX_GRID_CELLS / (
        1 if is_cropped else 100
    )
    return grid.part(whole) if fits else grid


def _own_chunk_size(source: Any) -> int | None:
    """The side of a DataArray's Dask chunks; None if they are strips or too large to work on."""
    if not isinstance(source, xr.DataArray) or source.chunks is None:
        return None
    sides = sorted(source.data.chunksize)[-2:]
    suits = source.data.npartitions > 1 and sides[1] <= min(4 * sides[0], 2 * DEFAULT_CHUNK_SIZE)
    return sides[1] if suits else None


def _grid_of(leading: Delivery, resolution: float | None) -> Grid:
    sizes = leading.aligned_tiles[0].grid.cell_size
    if resolution and not min(sizes) / MAX_REFINING <= resolution <= min(sizes) * MAX_RESAMPLING:
        raise InputError(
            f"--resolution {resolution:g} does not suit the {min(sizes):.3g} m cells of {leading.label}. "
            f"Give metres, from {min(sizes) / MAX_REFINING:.3g} to {min(sizes) * MAX_RESAMPLING:.4g}."
        )
    grid = grids.choose_grid(leading.aligned_tiles, resolution)
    if max(grid.shape) > MAX_SIDE or math.prod(grid.shape) > MAX_GRID_CELLS:
        raise InputError(
            f"{leading.label} spans {grid.shape[1]:,} × {grid.shape[0]:,} cells, and the limit is "
            f"{MAX_SIDE:,} a side and {MAX_GRID_CELLS:,} in all. Give fewer tiles, or a coarser --resolution."
        )
    return grid


def check_overlap(delivery: Delivery, others: list[Grid], label: str, crs: str | None) -> None:
    assert delivery.aligned_tiles  # raises for a far-off tile, which is the likelier cause
    own, theirs = grids.footprints(delivery.grids, crs), grids.footprints(others, crs)
    if not any(((own[:, :2] < box[2:]) & (own[:, 2:] > box[:2])).all(axis=1).any() for box in theirs):
        extents = [grids.describe_extent(grids.envelope(boxes)) for boxes in (own, theirs)]
        raise InputError(
            f"{delivery.label} ({extents[0]}) and {label} ({extents[1]}) do not overlap. "
            "Check that both are of the same place, and that each has the right CRS."
        )


def _crop(grid: Grid, bounds: list[float] | None) -> Window:
    if bounds is None:
        return grid.whole
    if window := common(grids.covering(grid.transform, np.clip(bounds, -1e12, 1e12).tolist()), grid.whole):
        return window
    raise InputError(
        f"--bounds ({grids.describe_extent(bounds)}) and the survey ({grid.extent()}) do not overlap. "
        f"Give xmin, ymin, xmax and ymax in the survey's coordinates ({grids.crs_name(grid.crs)})."
    )


def check_chunks(window: Window, size: int) -> None:
    if (count := math.prod(math.ceil(side / size) for side in window.shape)) > MAX_CHUNKS:
        raise InputError(
            f"Chunks of {size} cells a side would number {count:,}, and the limit is {MAX_CHUNKS:,}. "
            "Give a larger --chunk-size, or a part of the survey with --bounds."
        )


def _note_layout(name: str, delivery: Delivery, grid: Grid, notices: Notices) -> None:
    if resampled := [group.grid for group in delivery.aligned_tiles if not grids.place_on(group.grid, grid)]:
        own = resampled[0]
        part = "" if len(resampled) == len(delivery.aligned_tiles) else "some tiles of "
        reason = " They do not line up with it." if _describe(own) == _describe(grid) else ""
        if grids.is_rotated(own):
            reason = " Their grid is rotated."
        elif grids.is_world_wide(own.crs):
            reason = " Slopes need a grid in metres on the ground."
        target = f"a grid of {_describe(grid)}"
        notices.add(f"Cells of {part}{INPUTS} ({_describe(own)}) are resampled to {target}.{reason}", name)
    if name == "dtm" and (cell := max(delivery.aligned_tiles[0].grid.cell_size)) > COARSE_DTM:
        text = (
            f"The DTM has cells of {cell:.3g} m, which miss the ground under single trees. Slopes, DV and the bias "
            "come out too small, and heights are wrong by the relief between its cells. Give a DTM from the LiDAR."
        )
        notices.add(text, name, logging.WARNING)
    seen: dict[Grid, Header] = {}
    for own, header in zip(delivery.grids, delivery.headers, strict=True):
        if (first := seen.setdefault(own, header)).name != header.name:
            text = (
                f"{first.name} and {header.name} cover the same cells, and the first counts where both are "
                f"valid. If they are not both tiles of {INPUTS}, choose the right ones with a glob."
            )
            notices.add(text, name, logging.WARNING)
            break


def _describe(grid: Grid) -> str:
    sizes = dict.fromkeys(f"{size:.3g}" for size in grid.cell_size[::-1])
    return f"{' × '.join(sizes)} m" + (f" in {grids.crs_name(grid.crs)}" if grid.crs else "")


def _as_number(value: Any) -> float:
    try:
        return float(value)
    except (TypeError, ValueError):
        return math.inf


def _nodata(value: Any) -> float | None:
    if value is None or str(value).lower().lstrip("+-") in ("nan", "inf"):  # these are missing anyway
        return None
    if math.isinf(number := _as_number(value)):
        raise InputError(f"--nodata cannot be '{value}'. Give the number that marks missing cells.")
    return number


def _resolution(value: Any) -> float | None:
    if value is not None and not 0 < _as_number(value) < math.inf:
        raise InputError(f"--resolution cannot be {value}. Give the cell size in metres, above 0.")
    return None if value is None else float(value)


def checked_bounds(value: Any) -> list[float] | None:
    if value is None:
        return None
    parts = value.replace(",", " ").split() if isinstance(value, str) else value
    box = [_as_number(part) for part in parts] if np.iterable(parts) else []
    if len(box) != 4 or not all(map(math.isfinite, box)) or box[0] >= box[2] or box[1] >= box[3]:
        raise InputError(
            f"--bounds cannot be {value}. Give xmin, ymin, xmax and ymax, each minimum below its maximum."
        )
    return box


def checked_chunk_size(value: Any) -> int | None:
    if value is not None and not (isinstance(value, Integral) and 1 <= int(value) <= MAX_CHUNK_SIZE):
        raise InputError(f"--chunk-size cannot be {value}. Give a whole number from 1 to {MAX_CHUNK_SIZE}.")
    return None if value is None else int(value)
