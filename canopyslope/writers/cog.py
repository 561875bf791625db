"""Layers of a Zarr store as a cloud-optimised GeoTIFF, in one pass and a few tiles' worth of memory."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache, partial
from itertools import product
from typing import Any

import dask
import numpy as np
import xarray as xr
from affine import Affine

from canopyslope.errors import InputError
from canopyslope.storage.folder import Folder
from canopyslope.writers.tiff import TILE, Pyramid, Tag, read_tags
from canopyslope.writers.zarr_store import MapStore, missing_cells, write_maps

_DIRECTIONS = {"aspect"}  # the mean of 359° and 1° is not 180°


def to_cog(
    layer: xr.DataArray | xr.Dataset, path: str | os.PathLike[str], *, overwrite: bool = False
) -> None:
    """Computes a layer and writes it as a cloud-optimised GeoTIFF. A Dataset gives one band per variable.

    `path` may be an fsspec URL. The file appears there only when it is whole. Until then its chunks wait in a
    hidden Zarr store beside it, which lets any number of workers write at once.
    """
    folder, filename = Folder.holding(path)
    with folder.expecting_to_write():
        if folder.exists(filename):
            if not folder.is_file(filename):
                raise InputError(f"{folder / filename} is a folder. Give the name of a file.")
            if not overwrite:
                raise InputError(
                    f"{folder / filename} exists. Pass overwrite=True to replace it, or choose another path."
                )
    with folder.scratch(f"{filename}.chunks") as scratch:
        store = write_maps(layer, scratch / "maps.zarr")
        write = partial(store_to_cog, store, list(store.dtypes), folder, filename)
        if dask.is_dask_collection(layer):
            dask.delayed(write, pure=False)().compute()
        else:
            write()


def store_to_cog(store: MapStore, name: str | Sequence[str], folder: Folder, filename: str) -> None:
    """Writes one layer, or several as bands. Chunks that were never written cost next to nothing."""
    names = [name] if isinstance(name, str) else list(name)
    dtype = np.result_type(*(store.dtypes[name] for name in names))
    averaged = [store.dtypes[name].kind == "f" and name not in _DIRECTIONS for name in names]
    blank = missing_cells((TILE, TILE, len(names)), dtype)
    written = [store.written(name) for name in names]
    read_tile = _tile_reader(store, names, written, blank)
    description, nodata = _describe(store, names, dtype)
    blank_is_nodata = dtype.kind == "f" or not nodata

    with folder.publish(filename) as path, open(f"{path}.tiles", "w+b") as spool:
        pyramid = Pyramid(store.shape, None if blank_is_nodata else blank, spool)
        occupied = [_tiles_under(store, set().union(*written))]
        for _ in pyramid.shapes[1:]:
            occupied.append({(row // 2, col // 2) for row, col in occupied[-1]})

        def build(level: int, row: int, col: int) -> np.ndarray:
            """Depth first, so that only one tile of each level is in memory."""
            tile = read_tile(row, col) if level == 0 else blank.copy()
            for down, right in product((0, 1), repeat=2) if level else ():
                if (finer := (2 * row + down, 2 * col + right)) in occupied[level - 1]:
                    quarter = tile[down * TILE // 2 :, right * TILE // 2 :][: TILE // 2, : TILE // 2]
                    _halve(build(level - 1, *finer), averaged, quarter)
            pyramid.add(level, row, col, tile)
            return tile

        build(len(occupied) - 1, 0, 0)
        pyramid.save(path, description)


def _overlapping(start: int, stop: int, size: int) -> range:
    return range(start // size, -(-stop // size))


def _tiles_under(store: MapStore, chunks: set[tuple[int, int]]) -> set[tuple[int, int]]:
    windows = (store.chunk_window(*chunk) for chunk in chunks)
    return {
        tile
        for top, bottom, left, right in windows
        for tile in product(_overlapping(top, bottom, TILE), _overlapping(left, right, TILE))
    }


def _tile_reader(
    store: MapStore, names: list[str], written: list[set[tuple[int, int]]], blank: np.ndarray
) -> Callable[[int, int], np.ndarray]:
    height, width = store.chunk_shape
    read_chunk = lru_cache(4 * len(names))(store.read)

    def read_tile(row: int, col: int) -> np.ndarray:
        tile, top, left = blank.copy(), row * TILE, col * TILE
        for chunk in product(_overlapping(top, top + TILE, height), _overlapping(left, left + TILE, width)):
            down, right = chunk[0] * height - top, chunk[1] * width - left
            for band, name in enumerate(names):
                if chunk in written[band]:
                    cells = read_chunk(name, *chunk)[
                        max(-down, 0) : TILE - down, max(-right, 0) : TILE - right
                    ]
                    tile[max(down, 0) :, max(right, 0) :, band][: cells.shape[0], : cells.shape[1]] = cells
        return tile

    return read_tile


def _halve(tile: np.ndarray, averaged: list[bool], out: np.ndarray) -> None:
    """Each block of 2 × 2 cells as the mean of those that are not missing, or as its first."""
    for band, average in enumerate(averaged):
        cells = tile[..., band]
        if not average:
            out[..., band] = cells[::2, ::2]
            continue
        with np.errstate(invalid="ignore", over="ignore"):
            mean = _block_sums(cells) / 4
            if np.isnan(mean).any():
                valid = ~np.isnan(cells)
                mean = _block_sums(np.where(valid, cells, 0)) / _block_sums(valid.view(np.uint8))
        out[..., band] = mean


def _block_sums(cells: np.ndarray) -> np.ndarray:
    rows = cells[::2] + cells[1::2]
    return rows[:, ::2] + rows[:, 1::2]


def _nodata(dtype: np.dtype, attrs: Mapping[str, Any]) -> float | None:
    if dtype.kind == "f":
        return np.nan
    flags_and_ids = {"uint8": 255, "uint32": 0, "int64": 0}
    return attrs.get("_FillValue", flags_and_ids.get(dtype.name))


def _describe(store: MapStore, names: list[str], dtype: np.dtype) -> tuple[dict[int, Tag], float | None]:
    """The tags that GDAL gives one cell of this map: its place, CRS, names and units. And its nodata."""
    from rasterio.errors import NotGeoreferencedWarning
    from rasterio.io import MemoryFile

    metadata = store.folder.read_json(".zmetadata")["metadata"]
    grid, bands = metadata["spatial_ref/.zattrs"], [metadata[f"{name}/.zattrs"] for name in names]
    wanted = {_nodata(dtype, attrs) for attrs in bands}
    nodata = wanted.pop() if len(wanted) == 1 else None  # a TIFF has one for all bands
    profile = {
        "count": len(names),
        "dtype": dtype.name,
        "crs": grid.get("crs_wkt"),
        "transform": Affine.from_gdal(*map(float, grid["GeoTransform"].split())),
        "nodata": nodata,
    }
    layout = {"photometric": "minisblack", "interleave": "pixel", "endianness": "little"}
    with MemoryFile() as file, warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning):
        with file.open(driver="GTiff", width=1, height=1, **profile, **layout) as cell:
            cell.descriptions = names
            cell.units = [str(attrs.get("units", "")) for attrs in bands]
            cell.scales = [attrs.get("scale_factor", 1) for attrs in bands]
            cell.offsets = [attrs.get("add_offset", 0) for attrs in bands]
            for band, attrs in enumerate(bands, 1):
                if isinstance(attrs.get("long_name"), str):
                    cell.update_tags(band, long_name=attrs["long_name"])
        return read_tags(file.read()), nodata
