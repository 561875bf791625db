"""An orthophoto, as it was delivered, as one lazy raster of packed colours on the survey's grid."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from affine import Affine
from odc.geo.geobox import GeoBox

from canopyslope.errors import InputError
from canopyslope.grid import Window
from canopyslope.io.rasters.coverage import Raster
from canopyslope.io.rasters.delivery import Delivery, read_headers
from canopyslope.io.rasters.files.headers import Header
from canopyslope.io.rasters.files.tile import Coding, RasterFile, Tile
from canopyslope.io.rasters.grids import Grid
from canopyslope.io.rasters.survey import check_overlap
from canopyslope.methods.cells import colours

OPTION = "--ortho"
_DETAIL = 0.15  # m
_PROBES, _PROBE_SIDE = 16, 256  # the blocks of pixels that tell how bright a deep image is


@dataclass(frozen=True)
class Photo:
    delivery: Delivery
    grid: Grid
    #: How far the image is moved to meet the survey, along x and y and in their unit.
    shift: tuple[float, float] = (0.0, 0.0)

    @classmethod
    def open(cls, source: Any, geobox: GeoBox) -> Photo:
        grid = Grid.of(geobox)
        if isinstance(source, xr.DataArray):
            headers = read_headers(_packed_array(source), OPTION)
        else:
            headers = _as_pictures(read_headers(source, OPTION, photo=True), min(grid.cell_size))
        delivery = Delivery(OPTION, source, headers, [Coding()] * len(headers))
        check_overlap(delivery, [grid], "the survey", grid.crs)
        return cls(delivery, grid)

    @cached_property
    def _raster(self) -> Raster:
        moved = ~Affine.translation(*self.shift) @ self.grid.transform
        return self.delivery.raster_on(self.grid._replace(transform=moved), in_colour=True)

    def read(self, row_edges: Sequence[int], col_edges: Sequence[int]) -> da.Array:
        return self._raster.read(row_edges, col_edges)

    def has_data(self, window: Window) -> bool:
        return self._raster.has_data(window)

    def in_detail(self, window: Window) -> np.ndarray:
        """A small window for the eye, with each cell cut into several."""
        parts, grid = max(round(min(self.grid.cell_size) / _DETAIL), 1), self.grid.part(window)
        geobox = GeoBox(
            (parts * grid.shape[0], parts * grid.shape[1]), grid.transform @ Affine.scale(1 / parts), grid.crs
        )
        fine = replace(self, grid=Grid.of(geobox))
        with suppress(InputError):  # the image does not reach there
            fine = replace(Photo.open(self.delivery.source, geobox), shift=self.shift)
        return np.asarray(fine.read([0, geobox.height], [0, geobox.width]))


@dataclass(frozen=True)
class _Picture:
    """The first three bands of a file, or of one of its overviews."""

    file: RasterFile
    bands: tuple[int, ...]
    overview: int | None
    nodata: tuple[float, ...]
    #: The stored number that stands for 255.
    white: float = 255.0

    def stored(self, window: Window) -> tuple[np.ndarray, np.ndarray | None]:
        return self.file.read(window, self.bands, self.overview)

    def read(self, window: Window) -> tuple[np.ndarray, np.ndarray | None]:
        bands, mask = self.stored(window)
        return _packed(bands, self.nodata, self.white), mask


def _as_pictures(headers: list[Header], cell: float) -> list[Header]:
    pictures = [_as_picture(header, cell) for header in headers]
    if not (deep := [header for header in pictures if header.dtype != np.uint8]):
        return pictures
    samples, tiles = [], deep[:: -(-len(deep) // _PROBES)]
    for header in tiles:
        places = Window(0, header.shape[0], 0, header.shape[1]).scattered(_PROBE_SIDE, _PROBE_SIDE)
        for _, place in zip(range(_PROBES // len(tiles)), places, strict=False):
            bands = _store(header).stored(place)[0]
            samples.append(bands[:, ~_is_collar(bands, header.nodata)].ravel())
    white = _white(np.concatenate(samples))
    return [h if h.dtype == np.uint8 else _with_store(h, replace(_store(h), white=white)) for h in pictures]


def _as_picture(header: Header, cell: float) -> Header:
    """The header of the coarsest overview that is still as fine as the survey."""
    tile = header.cells
    if not isinstance(tile, Tile) or not isinstance(tile.store, RasterFile) or not header.colour_bands:
        raise InputError(
            f"{header.name} is no photo: it has neither three bands nor whole numbers of grey. Give {OPTION} an "
            "image in colour; for one with a palette, run gdal_translate -expand rgb first."
        )
    pixel = max(Grid(header.shape, header.transform, header.crs).cell_size)
    fine = [level for level, factor in enumerate(header.overviews) if factor * pixel <= 1.01 * cell]
    level = max(fine, key=header.overviews.__getitem__, default=None)
    if level is not None:
        with tile.store.open(overview=level) as overview:
            shape, block = overview.shape, overview.block_shapes[0]
        scale = Affine.scale(header.shape[1] / shape[1], header.shape[0] / shape[0])
        tile = replace(tile, shape=shape, block=block)
        header = replace(header, shape=shape, transform=header.transform @ scale, cells=tile)
    assert isinstance(tile.store, RasterFile)
    return _with_store(header, _Picture(tile.store, header.colour_bands, level, header.nodata))


def _store(header: Header) -> _Picture:
    assert isinstance(header.cells, Tile) and isinstance(header.cells.store, _Picture)
    return header.cells.store


def _with_store(header: Header, store: _Picture) -> Header:
    assert isinstance(header.cells, Tile)
    return replace(header, cells=replace(header.cells, store=store))


def _packed_array(image: xr.DataArray) -> xr.DataArray:
    axes = [dim for dim in image.dims if image.sizes[dim] in (3, 4)]
    if image.ndim != 3 or not axes:
        raise InputError(
            f"The array of {OPTION} has the sizes {dict(image.sizes)}. Give one with three bands."
        )
    image = image.transpose(axes[0], ...)
    nodata, white = tuple(np.ravel(image.attrs.get("_FillValue", ())).tolist()), 255.0
    if image.dtype != np.uint8:
        bands = image[:3, :: 1 + image.shape[1] // 1024, :: 1 + image.shape[2] // 1024].values
        white = _white(bands[:, ~_is_collar(bands, nodata)])
    bands, packing = image[:3].data, partial(_packed, nodata=nodata, white=white)
    if isinstance(bands, da.Array):
        cells = bands.rechunk({0: 3}).map_blocks(packing, drop_axis=0, meta=np.empty((0, 0), np.float32))
    else:
        cells = packing(bands)
    packed = image[0].copy(data=cells).drop_encoding()
    packed.attrs = {key: image.attrs[key] for key in ("crs", "grid_mapping") if key in image.attrs}
    return packed


def _packed(bands: np.ndarray, nodata: tuple[float, ...], white: float) -> np.ndarray:
    cells = colours.pack(
        bands if bands.dtype == np.uint8 else bands.astype(np.float32) * np.float32(255 / white)
    )
    np.copyto(cells, np.nan, where=_is_collar(bands, nodata))
    return cells


def _is_collar(bands: np.ndarray, nodata: tuple[float, ...]) -> np.ndarray:
    """Black or white in all bands, give or take what JPEG does; or the nodata value in all."""
    lowest, highest = bands.min(axis=0), bands.max(axis=0)
    if bands.dtype.kind == "f":
        collar = ~(highest > 0)
    else:
        slack = 2 if bands.dtype == np.uint8 else 0
        collar = (highest <= slack) | (lowest >= np.iinfo(bands.dtype).max - slack)
    for mark in nodata:
        collar |= (lowest == mark) & (highest == mark)
    return collar


def _white(values: np.ndarray) -> float:
    """Deep images seldom use all their bits."""
    return 1.2 * float(np.percentile(values, 99)) if values.size else 65535.0
