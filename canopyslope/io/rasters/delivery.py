"""The files, tiles or arrays of one input, joined into one raster on a given grid."""

from __future__ import annotations

import hashlib
import os
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import xarray as xr
from dask.base import tokenize
from rasterio.errors import NotGeoreferencedWarning

from canopyslope.errors import InputError, redact
from canopyslope.grid import Window
from canopyslope.io.rasters import grids
from canopyslope.io.rasters.checks.assumptions import Notices, check_datums, height_codings, settle_crs
from canopyslope.io.rasters.coverage import ArrayRaster, Raster
from canopyslope.io.rasters.files.headers import Header, read_header
from canopyslope.io.rasters.files.tile import Coding, Tile
from canopyslope.io.rasters.files.vrt import vrt_headers
from canopyslope.io.rasters.grids import AlignedTiles, Grid
from canopyslope.io.rasters.mosaic import Mosaic, Overlay, common
from canopyslope.io.rasters.region import Region
from canopyslope.io.rasters.units import parse_crs
from canopyslope.io.storage.archives import check_crc
from canopyslope.io.storage.network import is_url
from canopyslope.io.storage.sources import RASTER_SUFFIXES, expand_sources, is_zarr, listed

PHOTO_SUFFIXES = (".tif", ".tiff", ".vrt", ".img", ".jp2", ".jpg", ".jpeg", ".png")
MAX_GAP = 500_000  # m of nothing between tiles, from west to east or from south to north
_SOURCES_SHOWN = 10
_REQUESTS_AT_ONCE = 16


@contextmanager
def blaming_damage(paths: Iterable[str]) -> Iterator[None]:
    """If headers make no sense, a ZIP's checksums may tell why. Else they are checked when cells are read."""
    try:
        yield
    except Exception:
        for path in paths:
            check_crc(path)
        raise


def _split_arrays(source: Any, option: str) -> tuple[list[xr.DataArray], list[Any]]:
    """The DataArrays among what an option names, and the rest."""
    items = listed(source)
    if any(isinstance(item, np.ndarray | xr.Dataset) for item in items):
        raise InputError(
            f"{option} takes files, or a DataArray with x and y coordinates, such as ds['{_variable(option)}']."
        )
    arrays = [item for item in items if isinstance(item, xr.DataArray)]
    return arrays, [item for item in items if not isinstance(item, xr.DataArray)]


def _variable(option: str) -> str:
    return option.removeprefix("--").replace("-", "_")


def read_headers(
    source: Any,
    option: str,
    *,
    photo: bool | None = False,
    band: int | str | None = None,
    expanded: bool = False,
) -> list[Header]:
    """The headers of all that an option names, in an order that does not depend on how it was named.

    `photo` says whether they are photos, or is None if they may be. `expanded` paths are from `expand_sources`.
    """
    arrays, paths = _split_arrays(source, option)
    if not expanded and (paths or not arrays):
        paths = expand_sources(paths, PHOTO_SUFFIXES if photo else RASTER_SUFFIXES, option)

    def each(read: Callable[..., Any], files: Iterable[Any]) -> list[Any]:
        if not any(map(is_url, paths)):  # threads would only take turns at the GIL
            return list(map(read, files))
        pool = ThreadPoolExecutor(_REQUESTS_AT_ONCE)
        try:
            return list(pool.map(read, files))
        finally:
            pool.shutdown(cancel_futures=True)

    def headers_of(path: str) -> list[Header]:
        if is_zarr(path):
            from canopyslope.io.rasters.files.arrays import zarr_header

            return [zarr_header(path, _variable(option), band)]
        with blaming_damage([path]):
            header, xml = read_header(path, band)
        return [header] if xml is None else vrt_headers(path, header, xml, each)

    with warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning):  # it is refused instead
        headers = [header for found in each(headers_of, paths) for header in found]
    for header in headers:
        if header.is_photo and photo is False:
            raise InputError(
                f"{header.name} has colour bands, so it is a photo or a hillshade. Give the raster of heights itself."
            )
    # A folder may hold tiles and a VRT of them, which knows at least as much as they do.
    in_vrt = {header.name for header in headers if header.listed_in}
    headers = [header for header in headers if header.listed_in or header.name not in in_vrt]
    if arrays:
        from canopyslope.io.rasters.files.arrays import array_header

        found = [array_header(array, f"The array of {option}") for array in arrays]
        headers += sorted(found, key=lambda header: header.version)
    return headers


@dataclass(frozen=True)
class Delivery:
    """The tiles of one input: their headers, with the CRS filled in, and how their numbers are decoded."""

    option: str
    source: Any
    headers: list[Header]
    codings: list[Coding]

    @cached_property
    def grids(self) -> list[Grid]:
        return [Grid(h.shape, h.transform, h.crs and grids.horizontal(h.crs)) for h in self.headers]

    @cached_property
    def aligned_tiles(self) -> list[AlignedTiles]:
        self._refuse_distant_tiles()
        return grids.aligned_tiles(self.grids)

    @cached_property
    def fingerprint(self) -> str:
        digest = hashlib.sha256()
        for header, coding, grid in zip(self.headers, self.codings, self.grids, strict=True):
            name = header.name if isinstance(header.cells, Tile) else ""
            digest.update(ascii((name, header.version, *coding, _as_numbers(grid))).encode())
        return digest.hexdigest()[:32]

    @property
    def label(self) -> str:
        """The option and what it names, for messages."""
        first, *rest = self._sources()
        return f"{self.option} {first}{' ...' if rest else ''}"

    def _sources(self) -> list[str]:
        items = listed(self.source)
        return sorted({"(array)" if isinstance(i, xr.DataArray) else redact(os.fspath(i)) for i in items})

    def description(self) -> dict[str, Any]:
        """The entry for `inputs` in a summary."""
        sources = self._sources()
        if len(sources) > _SOURCES_SHOWN:
            sources[_SOURCES_SHOWN - 1 :] = [f"and {len(sources) - _SOURCES_SHOWN + 1} more"]
        files = sum(isinstance(header.cells, Tile) for header in self.headers)
        return {"sources": sources, "files": files, "fingerprint": self.fingerprint}

    def _refuse_distant_tiles(self) -> None:
        if len(self.grids) == 1:
            return
        west = sorted(self.grids, key=lambda grid: grid.transform.c)
        crs = grids.metric_crs(west[len(west) // 2])
        unit = grids.metres_per_unit(crs)
        # A tile that the survey's projection cannot show counts as 20,000 km away.
        boxes = np.nan_to_num(grids.footprints(self.grids, crs) * unit, nan=2e7, posinf=2e7, neginf=2e7)
        for axis in (0, 1):
            order = np.argsort(boxes[:, axis], kind="stable")
            gaps = boxes[order[1:], axis] - np.maximum.accumulate(boxes[order[:-1], axis + 2])
            if gaps[at := int(gaps.argmax())] > MAX_GAP:
                stray, other = order[at : at + 2] if at + 1 < len(order) / 2 else order[at : at + 2][::-1]
                raise InputError(
                    f"{self.headers[stray].name} lies {gaps[at] / 1000:,.0f} km from the other tiles of "
                    f"{self.option}, such as {self.headers[other].name}, and the limit is "
                    f"{MAX_GAP // 1000} km. Leave it out, or correct its georeferencing."
                )

    def raster_on(self, grid: Grid, *, in_colour: bool = False) -> Raster:
        """The cells on another grid. Those that need no resampling come first where tiles overlap."""
        exact: list[tuple[Raster, Window]] = []
        warped: list[tuple[Raster, Window]] = []
        token = tokenize(
            self.fingerprint, ascii([_as_numbers(grid), *(header.address for header in self.headers)])
        )
        for index, group in enumerate(self.aligned_tiles):
            if place := grids.place_on(group.grid, grid):
                moved = [window.relative_to(grid.whole.relative_to(place)) for window in group.places]
                exact.append((self._mosaic(group.members, moved, grid, f"{token} {index}"), grid.whole))
                continue
            box = grids.footprints([group.grid], grid.crs)[0]
            # A raster that reaches beyond what the grid's projection can show may lie anywhere in the grid.
            reach = grids.covering(grid.transform, box) if np.isfinite(box).all() else grid.whole
            if place := common(reach, grid.whole):
                from canopyslope.io.rasters.warp import Warp, Warped

                own = self._mosaic(group.members, group.places, group.grid, f"{token} {index}")
                warp = Warp(group.grid, grid.part(place), in_colour)
                warped.append((Warped(own, warp, f"{token} {index}"), place))
        return _overlaid(exact + warped, grid, token)

    def _mosaic(self, members: list[int], places: list[Window], grid: Grid, token: str) -> Raster:
        tiles, tile_places = [], []
        layers: list[tuple[Raster, Window]] = []
        for index, place in zip(members, places, strict=True):
            cells, coding = self.headers[index].cells, self.codings[index]
            if isinstance(cells, Tile):
                tiles.append(replace(cells, coding=coding))
                tile_places.append(place)
            elif isinstance(cells, np.ndarray):
                layers.append((ArrayRaster(coding.decode(cells)), place))
            else:
                decoded = cells.map_blocks(coding.decode, meta=np.empty((0, 0), np.float32))
                layers.append((ArrayRaster(decoded), place))
        if tiles:
            layers.insert(0, (Mosaic(tiles, tile_places, f"{token} tiles"), grid.whole))
        return _overlaid(layers, grid, token)


def open_deliveries(
    sources: Mapping[str, Any],
    options: dict[str, Any],
    region: Region,
    notices: Notices,
    crs: str | None = None,
) -> tuple[dict[str, Delivery], tuple[float, ...] | None]:
    """Each input's tiles near the region, and the extent of the last one's others. `crs` is that of the points."""
    headers, extents = {name: list[Header]() for name in sources}, []
    for name in reversed(headers):  # the surface comes first, since the grid is its own
        option, extent = f"--{name}", None
        arrays, paths = _split_arrays(sources[name], option)
        if paths or not arrays:
            paths, extent = region.tiles(paths, RASTER_SUFFIXES, option, partial(_crs_of, option))
        headers[name] = read_headers([*arrays, *paths], option, expanded=True)
        extents.append(extent)
        if (first := headers[name][0]).crs and region.is_part:
            region.settle(grids.metric_crs(Grid(first.shape, first.transform, grids.horizontal(first.crs))))
    _check_roles(headers)
    headers = settle_crs(headers, parse_crs(options.get("crs")), notices, crs and grids.parsed(crs).to_wkt())
    check_datums(headers, notices)
    codings = height_codings(headers, options.get("z_unit"), options.get("nodata"), notices)
    return {
        name: Delivery(f"--{name}", sources[name], headers[name], codings[name]) for name in sources
    }, extents[0]


def _crs_of(option: str, path: str) -> str | None:
    return read_headers([path], option, expanded=True)[0].crs


def _check_roles(inputs: Mapping[str, list[Header]]) -> None:
    """Refuses an 8-bit picture as elevations, and one file as two inputs."""
    roles: dict[str, str] = {}
    for name, headers in inputs.items():
        for header in headers:
            if not isinstance(header.cells, Tile):
                continue
            if header.dtype == np.uint8 and not header.is_scaled and name != "chm":
                raise InputError(
                    f"{header.name} holds 8-bit values, so it is a hillshade or another picture. "
                    f"Give --{name} the raster of heights itself."
                )
            if not os.path.isabs(header.name) and not is_url(header.name):
                continue
            # Links and other spellings of a path lead to the same file.
            file = header.address if is_url(header.name) else os.path.realpath(header.name)
            if roles.setdefault(file, name) != name:
                raise InputError(
                    f"The same file is given twice: {header.name} is in both --dtm and --{name}. "
                    "Give the ground as --dtm and the canopy surface as --dsm."
                )


def _overlaid(layers: list[tuple[Raster, Window]], grid: Grid, token: str) -> Raster:
    if len(layers) == 1 and layers[0][1] == grid.whole:
        return layers[0][0]
    return Overlay([raster for raster, _ in layers], [place for _, place in layers], token)


def _as_numbers(grid: Grid) -> tuple[Any, ...]:
    return *grid.shape, *map(float, grid.transform[:6]), grid.crs
